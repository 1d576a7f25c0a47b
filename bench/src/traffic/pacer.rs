//! When the next frames are due.

use std::time::Duration;

/// A steady rate. After a stall it makes up for at most one burst, and lets the schedule slip for
/// the rest: catching up flat out would overrun the very rings that are being measured.
#[derive(Debug)]
pub(super) struct Pacer {
    rate: f64,
    burst: u64,
    /// The frames that the schedule has slipped by.
    slipped: u64,
}

impl Pacer {
    pub(super) fn new(rate: u64, burst: usize) -> Self {
        Self { rate: rate as f64, burst: burst as u64, slipped: 0 }
    }

    /// The frames that may go now, or else the time until one may.
    pub(super) fn due(&mut self, elapsed: Duration, sent: u64) -> Result<usize, Duration> {
        let place = elapsed.as_secs_f64() * self.rate - (sent + self.slipped) as f64;
        if place < 0.0 {
            return Err(Duration::from_secs_f64(-place / self.rate));
        }
        let owed = (place as u64).saturating_add(1);
        self.slipped = self.slipped.saturating_add(owed.saturating_sub(self.burst));
        Ok(owed.min(self.burst) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_fall_due_evenly_and_a_stall_is_not_made_up() {
        let (mut pacer, ms) = (Pacer::new(4, 8), Duration::from_millis);
        assert_eq!(pacer.due(ms(0), 0), Ok(1));
        assert_eq!(pacer.due(ms(125), 1), Err(ms(125)));
        assert_eq!(pacer.due(ms(750), 1), Ok(3));
        assert_eq!(pacer.due(ms(60_000), 4), Ok(8));
        assert_eq!(pacer.due(ms(60_000), 12), Err(ms(250)));
    }
}
