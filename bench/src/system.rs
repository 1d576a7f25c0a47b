//! What both the traffic and the XDP programs ask of the system.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;

/// The index of an interface in this thread's namespace.
pub fn ifindex(interface: &str) -> Result<u32> {
    if_nametoindex(interface).ok().with_context(|| format!("there is no interface {interface}"))
}

/// Nanoseconds since 1970, the clock that PTP can keep equal on two machines.
pub fn wall_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}
