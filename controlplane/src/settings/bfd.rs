//! The settings of BFD.

use std::time::Duration;

/// What holds for every session on one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The shortest time between packets, in either direction. The slower end decides.
    pub interval: Duration,
    /// How many of our packets in a row the peer may miss before it gives us up. At least 1.
    pub multiplier: u8,
}

impl Default for Settings {
    fn default() -> Self {
        Self { interval: Duration::from_millis(100), multiplier: 3 }
    }
}
