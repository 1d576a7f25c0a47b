//! What the control plane needs of the system, asked for before anything else can fail obscurely.

use std::fs;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Error;

/// Each capability's number in linux/capability.h, and what it is for.
const NEEDED: [(u32, &str); 2] =
    [(13, "CAP_NET_RAW (to send IGMP and CBT)"), (12, "CAP_NET_ADMIN (to resolve next hops)")];

/// Names any capability that is missing, and makes room for two sockets on each of 1,024 ports.
pub fn acquire() -> Result<(), Error> {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If the limit stays too low, the port whose socket does not fit says so.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    // Without /proc, the first system call that needs a capability reports it.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let is_missing = |(bit, _): &(u32, _)| held.is_some_and(|held| held & 1 << bit == 0);
    let missing: Vec<_> = NEEDED.into_iter().filter(is_missing).map(|(_, name)| name).collect();
    if missing.is_empty() { Ok(()) } else { Err(Error::Privilege(missing.join(" and "))) }
}
