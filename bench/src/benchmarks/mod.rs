//! The benchmarks behind `pith bench`. docs/performance.md gives their method.
//!
//! A suite is a function from [`Options`] to [`Section`]s. Those that compare contenders do so in
//! [`interleave`]d rounds.

mod chain;
mod forwarding;
mod lossless;
mod options;
mod progress;
mod report;
mod rig;
mod rounds;
mod worker;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::traffic::{Addresses, Generator, Load, Sent};
pub use options::{Cable, Contender, Options, Suite};
pub use progress::Progress;
pub use report::{Column, Machine, Report, Row, Section, Style, Target};
pub use rounds::{Sample, interleave};

/// The group of the benchmarks that need only one, and the first of those that need many.
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 0, 0);

impl Suite {
    /// Measures, with `pith` as the routers' binary.
    pub fn run(self, pith: &Path, options: &Options, progress: &Progress) -> Result<Vec<Section>> {
        match self {
            Self::Forwarding => forwarding::run(pith, options, progress),
            Self::Vxlan => rig::vxlan::run(pith, options, progress),
            Self::Worker => worker::run(options, progress),
            Self::Lossless => lossless::run(pith, options, progress),
            Self::Join => chain::join::run(pith, options, progress),
            Self::Scale => chain::scale::run(pith, options, progress),
            Self::Overload => chain::overload::run(pith, options, progress),
        }
    }
}

fn group() -> Result<Addresses> {
    Addresses::groups(GROUP, 1)
}

/// Confines a thread to one CPU. Thread 0 is the caller.
fn pin(thread: Pid, cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    let pinned = only.set(cpu).and_then(|()| sched_setaffinity(thread, &only));
    pinned.with_context(|| format!("cannot run on CPU {cpu}"))
}

/// Runs a generator on its CPU while the caller does something else. If that fails, it is stopped.
fn generate<T>(
    generator: &mut Generator,
    options: &Options,
    load: &Load,
    stop: &AtomicBool,
    meanwhile: impl FnOnce() -> Result<T>,
) -> Result<(Sent, T)> {
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            pin(Pid::from_raw(0), options.generator_cpu)?;
            generator.run(load, stop)
        });
        let outcome = meanwhile().inspect_err(|_| stop.store(true, Ordering::Relaxed));
        Ok((sender.join().map_err(|_| anyhow!("the generator panicked"))??, outcome?))
    })
}
