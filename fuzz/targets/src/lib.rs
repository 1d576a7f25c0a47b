//! What must hold of every parser, whatever bytes it is given.
//!
//! A [`Target`] panics on an input that breaks its rules. libFuzzer searches for one by coverage,
//! and the tests here by damaging the seeds at random, so both run the same code. Checksums are
//! mended on the way in: otherwise hardly any input would get past them.

// A panic is how a target reports a finding.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod input;
mod memory;
mod messages;
mod rig;
mod router;
#[cfg(test)]
mod tests;
mod wire;

use pith_controlplane::settings::Version::{V2, V3};
use pith_dataplane::worker;

/// One thing to fuzz.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Checks one input, and says whether the parser took it.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs from which to start.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub static TARGETS: &[Target] = &[
    Target { name: "cbt2", run: |input| wire::cbt(V2, input), seeds: || messages::cbt(V2) },
    Target { name: "cbt3", run: |input| wire::cbt(V3, input), seeds: || messages::cbt(V3) },
    Target { name: "igmp", run: wire::igmp, seeds: messages::igmp },
    Target { name: "pim", run: wire::pim, seeds: messages::pim },
    Target { name: "bfd", run: wire::bfd, seeds: messages::bfd },
    Target { name: "bootstrap", run: wire::bootstrap, seeds: messages::bootstrap },
    Target { name: "border", run: router::border, seeds: router::border_seeds },
    Target { name: "router", run: router::script, seeds: router::script_seeds },
    Target { name: "journal", run: router::journal, seeds: router::journal_seeds },
    Target { name: "frames", run: frames, seeds: worker::exercise_seeds },
    Target { name: "updates", run: memory::updates, seeds: memory::update_seeds },
    Target { name: "ring", run: memory::ring, seeds: memory::ring_seeds },
];

/// The worker has checks of its own, and takes any input as a script.
fn frames(input: &[u8]) -> bool {
    worker::exercise(input).unwrap();
    true
}
