//! What the data plane needs of the machine, checked before anything is touched.

use std::fs;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::Error;

const CAP_SYS_ADMIN: u32 = 21;

/// Each capability's name, and the bits of which any one grants it.
const CAPABILITIES: [(&str, u64); 4] = [
    ("CAP_NET_ADMIN", 1 << 12),
    ("CAP_NET_RAW", 1 << 13),
    ("CAP_BPF", 1 << 39 | 1 << CAP_SYS_ADMIN),
    ("CAP_PERFMON", 1 << 38 | 1 << CAP_SYS_ADMIN),
];

/// Names the capabilities that are missing, and raises the soft limits to the hard ones.
pub fn prepare() -> Result<(), Error> {
    for resource in [Resource::RLIMIT_MEMLOCK, Resource::RLIMIT_NOFILE] {
        // If a limit stays too low, whatever runs into it says so.
        let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
    // Without /proc there is no telling, and the kernel will refuse what it must.
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = held.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(u64::MAX);
    let missing: Vec<_> =
        CAPABILITIES.iter().filter(|(_, bits)| held & bits == 0).map(|(name, _)| *name).collect();
    if missing.is_empty() { Ok(()) } else { Err(Error::Privileges(missing.join(", "))) }
}

/// The CPUs that this process may use.
pub fn cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// The bytes that this user may lock.
pub fn lockable() -> u64 {
    getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft)
}
