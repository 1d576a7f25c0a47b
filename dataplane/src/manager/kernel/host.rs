//! What the machine allows this process: CPUs, locked memory and huge pages.

use std::{fs, thread};

use caps::Capability::CAP_IPC_LOCK;
use core_affinity::CoreId;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use crate::{Error, privileges};

pub const HUGE_PAGE: u32 = 2 << 20;

/// Raises the soft limits to the hard ones.
pub fn raise_limits() {
    for resource in [Resource::RLIMIT_MEMLOCK, Resource::RLIMIT_NOFILE] {
        // If a limit stays too low, whatever runs into it says so.
        let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
}

/// The kernel's release, and the first two numbers of that.
pub fn release() -> (String, (u32, u32)) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).flat_map(str::parse);
    (release.trim().into(), (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)))
}

/// The CPUs that this process may use.
pub fn cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// Keeps this thread on one CPU. An isolated one is not among [`cpus`], and works all the same.
pub fn pin(cpu: usize) -> Result<(), Error> {
    let pinned = core_affinity::set_for_current(CoreId { id: cpu });
    pinned.then_some(()).ok_or_else(|| Error::Cpu { cpu, allowed: cpus() })
}

/// Does some work on a new thread, which begins with this one's CPUs and capabilities.
pub fn on_thread<T: Send>(work: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Error> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work);
        let ended = thread.map_err(Error::doing("start a thread"))?.join();
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// The limit on the bytes that this user's processes lock.
pub fn memlock_limit() -> u64 {
    getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(_, hard)| hard)
}

/// That limit, if it binds this thread.
pub fn lockable() -> Option<u64> {
    Some(memlock_limit()).filter(|most| *most != RLIM_INFINITY && !privileges::holds(CAP_IPC_LOCK))
}

/// The huge pages that are reserved, in use or not.
pub fn huge_pages() -> u64 {
    let count = fs::read_to_string("/proc/sys/vm/nr_hugepages").unwrap_or_default();
    count.trim().parse().unwrap_or(0)
}
