//! Signals, taken through a descriptor so that a loop can poll for them.

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// Blocks `signals` and returns a descriptor that is readable while one is pending. Threads and
/// children inherit the blocking, so this comes before any is started.
pub fn descriptor(signals: &[Signal]) -> Result<SignalFd> {
    let set: SigSet = signals.iter().copied().collect();
    set.thread_block()
        .and_then(|()| SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK))
        .context("cannot take signals")
}
