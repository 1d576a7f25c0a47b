//! Time as the protocols see it: supplied by the caller, real or simulated.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment, counted from an origin that the caller chooses. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time {
    nanoseconds: u64,
}

impl Time {
    /// The origin.
    pub const ZERO: Self = Self { nanoseconds: 0 };
    /// Later than every other moment.
    pub const NEVER: Self = Self { nanoseconds: u64::MAX };
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let span = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self { nanoseconds: self.nanoseconds.saturating_add(span) }
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanoseconds.saturating_sub(earlier.nanoseconds))
    }
}
