//! The machine that a run measured.

use std::time::Duration;
use std::{fmt, fs};

use serde::Serialize;

/// Other work up to this many CPUs is not worth a warning.
const IDLE: f64 = 0.25;

/// The hardware and software under a run.
#[derive(Clone, Debug, Serialize)]
pub struct Machine {
    /// The processor's model.
    pub processor: String,
    /// The CPUs that are online.
    pub cpus: usize,
    /// Whether it runs under a hypervisor.
    pub virtual_machine: bool,
    /// The kernel's version.
    pub kernel: String,
    /// Whether pith was built for release.
    pub release_build: bool,
    /// The CPUs' worth of other work that it was doing at the start.
    pub other_work: f64,
}

impl Machine {
    /// Describes this machine.
    pub fn detect() -> Self {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let values = |key: &'static str| {
            let pairs = cpuinfo.lines().filter_map(|line| line.split_once(':'));
            pairs.filter(move |(name, _)| name.trim() == key).map(|(_, value)| value.trim())
        };
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        Self {
            processor: values("model name").next().unwrap_or("unknown processor").into(),
            cpus: values("processor").count(),
            virtual_machine: values("flags").any(|flags| flags.contains("hypervisor")),
            kernel: release.trim().split('-').next().unwrap_or_default().into(),
            release_build: !cfg!(debug_assertions),
            other_work: busy_share().unwrap_or(0.0) * values("processor").count() as f64,
        }
    }
}

/// The share of all CPU time that is not idle, over a moment.
fn busy_share() -> Option<f64> {
    let read = || {
        let stat = fs::read_to_string("/proc/stat").ok()?;
        let fields = stat.lines().next()?.split_whitespace().skip(1).take(8);
        let ticks: Vec<f64> = fields.filter_map(|field| field.parse().ok()).collect();
        Some((ticks.iter().sum::<f64>(), ticks.get(3)? + ticks.get(4)?))
    };
    let (all_before, idle_before) = read()?;
    std::thread::sleep(Duration::from_millis(200));
    let (all, idle) = read()?;
    (all > all_before).then(|| 1.0 - (idle - idle_before) / (all - all_before))
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processor, cpus, kernel, .. } = self;
        let kind = if self.virtual_machine { "virtual CPUs" } else { "CPUs" };
        let build = if self.release_build { "" } else { "; DEBUG BUILD, not representative" };
        write!(out, "{processor}, {cpus} {kind}, Linux {kernel}{build}")?;
        if self.other_work > IDLE {
            write!(out, "; NOT IDLE, {:.1} CPUs were busy", self.other_work)?;
        }
        Ok(())
    }
}
