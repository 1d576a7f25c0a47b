//! How long the control plane has been away, and whether the entries have outlived their time.

use std::time::{Duration, Instant};

use pith_ipc::Update;

#[derive(Debug, Default)]
pub struct Absence {
    stale_time: Option<Duration>,
    /// When a control plane that had stated everything was first missed.
    since: Option<Instant>,
    present: bool,
    /// A control plane that dies again and again before it has stated everything has not returned.
    resynchronising: bool,
    /// Whether there has been one at all.
    pub has_been_told: bool,
}

impl Absence {
    pub fn follow(&mut self, update: &Update) {
        match update {
            Update::SyncBegin => (self.resynchronising, self.has_been_told) = (true, true),
            Update::SyncEnd => (self.resynchronising, self.since) = (false, None),
            Update::StaleTime(time) => self.stale_time = *time,
            _ => {}
        }
    }

    /// Takes note of whether a control plane is at work.
    pub fn observe(&mut self, present: bool, now: Instant) {
        self.present = present;
        if !present {
            self.since.get_or_insert(now);
        } else if !self.resynchronising {
            self.since = None;
        }
    }

    pub fn length(&self, now: Instant) -> Option<Duration> {
        self.since.filter(|_| !self.present).map(|since| now - since)
    }

    /// The stale time, if it has passed.
    pub fn overdue(&self, now: Instant) -> Option<Duration> {
        self.stale_time.filter(|time| self.length(now) >= Some(*time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_finished_resynchronisation_ends_an_absence() {
        let (start, mut absence) = (Instant::now(), Absence::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        absence.observe(false, at(0));
        assert_eq!(absence.overdue(at(1000)), None);
        absence.follow(&Update::StaleTime(Some(Duration::from_secs(10))));
        assert_eq!(absence.overdue(at(9)), None);

        absence.follow(&Update::SyncBegin);
        absence.observe(true, at(9));
        assert_eq!(absence.overdue(at(11)), None);
        absence.observe(false, at(12));
        assert!(absence.overdue(at(12)).is_some());

        absence.follow(&Update::SyncEnd);
        absence.observe(false, at(13));
        assert_eq!(absence.overdue(at(22)), None);
        assert!(absence.overdue(at(23)).is_some());
    }
}
