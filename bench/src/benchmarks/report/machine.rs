//! The machine that a run measured.

use std::{fmt, fs};

use serde::Serialize;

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
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processor, cpus, kernel, .. } = self;
        let kind = if self.virtual_machine { "virtual CPUs" } else { "CPUs" };
        let build = if self.release_build { "" } else { "; DEBUG BUILD, not representative" };
        write!(out, "{processor}, {cpus} {kind}, Linux {kernel}{build}")
    }
}
