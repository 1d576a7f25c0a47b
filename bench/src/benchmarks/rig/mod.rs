//! One contender at a time, between a generator and counting sinks.
//!
//! ```text
//!      tester             router                tester
//!   generator ──► ingress ─ contender ─ outputs ──► a counting XDP program on each
//! ```
//!
//! The cables are veth pairs, or real ones. A veth would run the ingress driver and XDP on the
//! generator's CPU, so the rig makes that work a kernel thread on the contender's CPU, for every
//! contender alike. On veth the sinks run there too, inside the contender's transmit calls.

mod bare;
mod comparison;
mod contenders;
mod nics;
mod saturation;
pub mod vxlan;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::unistd::Pid;

use super::{Cable, Contender, Options, generate, group, pin};
use crate::lab::{Lab, Node, Wire, wait_until};
use crate::traffic::{Generator, Load, Sent};
use crate::xdp::CountingSink;
pub use comparison::{Case, Comparison};
use contenders::Running;
pub use nics::Priority;
pub use saturation::Throughput;

/// The namespaces, cables and instruments for one fan-out.
pub struct Rig<'a> {
    generator: Generator,
    /// One for each output.
    pub sinks: Vec<CountingSink>,
    /// The settings of the run.
    pub options: &'a Options,
    /// The ingress, then the outputs.
    cables: Vec<Cable>,
    /// The VXLAN peers behind the outputs, if the copies are for those.
    peers: Vec<String>,
    _loans: Vec<nics::Loan>,
    tester: Node,
    router: Node,
    lab: Lab,
}

/// A shell script that is run in a node when this is dropped.
struct Undo(Node, String);

impl Drop for Undo {
    fn drop(&mut self) {
        if let Err(error) = self.0.sh(&self.1) {
            eprintln!("warning: could not clean up: {error:#}");
        }
    }
}

impl<'a> Rig<'a> {
    /// Builds the rig, on the options' NICs if they name any.
    fn new(pith: &Path, options: &'a Options, fanout: usize) -> Result<Self> {
        let lab = Lab::new(pith)?;
        let (tester, router) = (lab.host("tester")?, lab.host("router")?);
        let (mut cables, mut loans) = (Vec::new(), Vec::new());
        for index in 0..=fanout {
            let cable = options.nics.get(index).cloned().unwrap_or_else(|| Cable {
                tester: format!("t{index}"),
                // Kernel threads are found by this name, which must be no other run's.
                router: format!("r{index}-{}", std::process::id()),
            });
            if options.nics.is_empty() {
                tester.add_veth(&cable.tester, &router, &cable.router, Wire::default())?;
            } else {
                loans.push(nics::Loan::take(&cable.tester, &tester)?);
                loans.push(nics::Loan::take(&cable.router, &router)?);
            }
            tester.ip(&format!("link set dev {} up", cable.tester))?;
            router.ip(&format!("link set dev {} up", cable.router))?;
            router.ip(&format!("address add 198.18.{index}.1/24 dev {}", cable.router))?;
            cables.push(cable);
        }
        cables.iter().try_for_each(|cable| tester.wait_for_carrier(&cable.tester))?;
        nics::require_one_queue(&router, &cables[0].router)?;
        let (generator, sinks) = tester.run(|| {
            let sinks = cables[1..].iter().map(|cable| CountingSink::attach(&cable.tester));
            let generator = Generator::open(&cables[0].tester, 0, !options.nics.is_empty())?;
            Ok((generator, sinks.collect::<Result<_>>()?))
        })?;
        Ok(Self {
            generator,
            sinks,
            options,
            cables,
            peers: Vec::new(),
            _loans: loans,
            tester,
            router,
            lab,
        })
    }

    /// Says what the rig is made of.
    fn describe(&self) -> String {
        let Options { cpu, generator_cpu, nics, .. } = self.options;
        let wires = if nics.is_empty() { "veth" } else { "the named NICs" };
        let mode = if self.generator.is_zero_copy() { "zero-copy" } else { "copy-mode" };
        format!(
            "On {wires}: a {mode} generator on CPU {generator_cpu}, each contender on CPU {cpu}."
        )
    }

    /// Starts a contender, and waits until it forwards to every output.
    fn start(&mut self, contender: Contender, priority: Priority) -> Result<Running> {
        let running = Running::start(self, contender, priority)?;
        let probe = Load { count: Some(1), ..Load::new(group()?) };
        let before = self.counts()?;
        wait_until(&format!("{} to forward to every output", contender.name()), || {
            // Attaching XDP takes some NICs' links down for a while.
            self.tester.wait_for_carrier(&self.cables[0].tester)?;
            let since = self.offer(&probe)?.1;
            ensure!(
                since.iter().all(|frames| *frames <= self.copies_per_sink()),
                "duplicates: {since:?}"
            );
            Ok(self.counts()?.iter().zip(&before).all(|(now, before)| now > before))
        })?;
        Ok(running)
    }

    /// Keeps the contender busy with frames of `size`, and measures for the options' duration.
    pub fn saturate(&mut self, size: usize) -> Result<Throughput> {
        let copies = self.copies_per_sink();
        let Self { generator, sinks, options, tester, .. } = self;
        tester.run(|| {
            pin(Pid::from_raw(0), options.generator_cpu)?;
            let window = options.nics.is_empty().then_some(saturation::VETH_WINDOW);
            saturation::measure(generator, (sinks, copies), size, options.duration, window)
        })
    }

    /// Offers a load to its end, and returns it with the frames that each sink then has.
    pub fn offer(&mut self, load: &Load) -> Result<(Sent, Vec<u64>)> {
        let before = self.counts()?;
        let stop = AtomicBool::new(false);
        let (sent, ()) = generate(&mut self.generator, self.options, load, &stop, || Ok(()))?;
        let mut after = self.counts()?;
        loop {
            sleep(Duration::from_millis(10));
            if std::mem::replace(&mut after, self.counts()?) == after {
                return Ok((sent, after.iter().zip(before).map(|(a, b)| a - b).collect()));
            }
        }
    }

    fn copies_per_sink(&self) -> u64 {
        (self.peers.len() / self.sinks.len()).max(1) as u64
    }

    fn counts(&self) -> Result<Vec<u64>> {
        counts(&self.sinks)
    }

    fn ingress(&self) -> &str {
        &self.cables[0].router
    }

    fn outputs(&self) -> Vec<&str> {
        match self.peers.is_empty() {
            true => self.cables[1..].iter().map(|cable| cable.router.as_str()).collect(),
            false => vec![vxlan::DEVICE],
        }
    }
}

fn counts(sinks: &[CountingSink]) -> Result<Vec<u64>> {
    sinks.iter().map(CountingSink::frames).collect()
}
