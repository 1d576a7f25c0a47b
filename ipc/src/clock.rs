//! The clock by which one process reads the times that another has published.

use std::time::Duration;

use nix::time::ClockId;

/// The time since the machine started.
pub(crate) fn uptime() -> Duration {
    // Linux always has this clock.
    ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default()
}

/// The same in milliseconds.
pub(crate) fn millis() -> u64 {
    uptime().as_millis() as u64
}
