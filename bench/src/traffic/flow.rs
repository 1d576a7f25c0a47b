//! What has arrived of one flow.
//!
//! Every sequence number below `next` has either arrived or lies in a gap. So a flow in order
//! takes no memory beyond its counters, and a late datagram is told from a duplicate exactly, as
//! far back as the gaps are remembered.

use std::collections::VecDeque;
use std::ops::{AddAssign, Range};

use serde::Serialize;

use super::Stamp;

/// The gaps that one flow remembers.
const MAX_GAPS: usize = 4096;

/// The fate of some datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    /// Distinct datagrams that arrived.
    pub received: u64,
    /// Those known to have been sent that did not. It includes the next two.
    pub lost: u64,
    /// Those before the first that arrived.
    pub lost_at_head: u64,
    /// Those after the last that arrived.
    pub lost_at_tail: u64,
    /// Further copies of a datagram.
    pub duplicates: u64,
    /// Datagrams that arrived after a later one.
    pub reordered: u64,
    /// Datagrams so late that they may be either duplicates or among the lost.
    pub stale: u64,
    /// Flows whose length is unknown, so that more may have been lost at the tail.
    pub open_flows: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.lost = self.lost.saturating_add(other.lost);
        self.lost_at_head = self.lost_at_head.saturating_add(other.lost_at_head);
        self.lost_at_tail = self.lost_at_tail.saturating_add(other.lost_at_tail);
        self.duplicates += other.duplicates;
        self.reordered += other.reordered;
        self.stale += other.stale;
        self.open_flows += other.open_flows;
    }
}

#[derive(Debug, Default)]
pub(super) struct Flow {
    /// One more than the highest sequence number that has arrived.
    next: u64,
    lowest: Option<u64>,
    /// Sorted, disjoint and never empty ranges.
    gaps: VecDeque<Range<u64>>,
    /// Gaps below this have been forgotten.
    horizon: u64,
    /// Its length as its datagrams announce it, and as its end marker gives it.
    planned: Option<u64>,
    actual: Option<u64>,
    arrivals: Counts,
}

impl Flow {
    /// Notes an arrival, and says whether it is data that had not arrived before.
    pub(super) fn record(&mut self, stamp: &Stamp) -> bool {
        let sequence = stamp.sequence;
        if stamp.end {
            self.actual = Some(sequence);
            return false;
        }
        if let Some(remaining) = stamp.remaining {
            self.planned = Some(sequence + 1 + u64::from(remaining));
        }
        if sequence >= self.next {
            self.add_gap(self.gaps.len(), self.next..sequence);
            self.next = sequence + 1;
        } else if self.fill_gap(sequence) {
            self.arrivals.reordered += 1;
        } else {
            let Counts { stale, duplicates, .. } = &mut self.arrivals;
            *if sequence < self.horizon { stale } else { duplicates } += 1;
            return false;
        }
        while self.gaps.len() > MAX_GAPS {
            self.horizon = self.gaps.pop_front().map_or(0, |gap| gap.end);
        }
        self.lowest = Some(self.lowest.unwrap_or(sequence).min(sequence));
        self.arrivals.received += 1;
        true
    }

    fn add_gap(&mut self, index: usize, gap: Range<u64>) {
        if !gap.is_empty() {
            self.gaps.insert(index, gap);
        }
    }

    fn fill_gap(&mut self, sequence: u64) -> bool {
        let index = self.gaps.partition_point(|gap| gap.end <= sequence);
        let found = self.gaps.get(index).filter(|gap| gap.contains(&sequence));
        let Some(gap) = found.cloned() else { return false };
        self.gaps.remove(index);
        self.add_gap(index, sequence + 1..gap.end);
        self.add_gap(index, gap.start..sequence);
        true
    }

    pub(super) fn counts(&self) -> Counts {
        let length = self.actual.or(self.planned);
        let sent = length.unwrap_or(0).max(self.next);
        Counts {
            lost: sent - self.arrivals.received,
            lost_at_head: self.lowest.unwrap_or(0),
            lost_at_tail: sent - self.next,
            open_flows: length.is_none().into(),
            ..self.arrivals
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(sequence: u64, length: Option<u64>) -> Stamp {
        let remaining = length.map(|length| (length - sequence - 1) as u32);
        Stamp { end: false, run: 1, sequence, remaining, sent: 0 }
    }

    fn flow(length: Option<u64>, arrivals: impl IntoIterator<Item = u64>) -> Flow {
        let mut flow = Flow::default();
        for sequence in arrivals {
            flow.record(&stamp(sequence, length));
        }
        flow
    }

    #[test]
    fn a_whole_flow_has_no_faults_and_no_gaps() {
        let flow = flow(Some(100), 0..100);
        assert_eq!(flow.counts(), Counts { received: 100, ..Counts::default() });
        assert_eq!(flow.gaps.capacity(), 0);
    }

    #[test]
    fn loss_shows_at_the_head_in_the_middle_and_at_the_tail() {
        let counts = flow(Some(10), [2, 3, 5, 6]).counts();
        assert_eq!((counts.lost, counts.lost_at_head, counts.lost_at_tail), (6, 2, 3));
    }

    #[test]
    fn a_late_datagram_is_not_lost_and_a_duplicate_hides_no_loss() {
        let counts = flow(Some(6), [5, 2, 2, 0, 5, 1, 4]).counts();
        let expected =
            Counts { received: 5, lost: 1, duplicates: 2, reordered: 4, ..Counts::default() };
        assert_eq!(counts, expected);
    }

    #[test]
    fn an_end_marker_closes_an_open_flow_and_overrules_the_plan() {
        for length in [None, Some(1000)] {
            let mut flow = flow(length, 0..3);
            assert_eq!(flow.counts().open_flows, u64::from(length.is_none()));
            assert!(!flow.record(&Stamp { end: true, ..stamp(5, None) }));
            let expected = Counts { received: 3, lost: 2, lost_at_tail: 2, ..Counts::default() };
            assert_eq!(flow.counts(), expected);
        }
    }

    #[test]
    fn forgetting_old_gaps_keeps_loss_exact() {
        let gaps = 2 * MAX_GAPS as u64;
        let flow = flow(None, (0..=gaps).map(|half| 2 * half).chain([1, 2 * gaps - 1]));
        let counts = flow.counts();
        assert!(flow.gaps.len() <= MAX_GAPS);
        assert_eq!((counts.lost, counts.stale, counts.reordered), (gaps - 1, 1, 1));
    }
}
