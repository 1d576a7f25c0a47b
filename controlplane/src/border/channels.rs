//! The sources that CBT's members want of source-specific groups, on their way to the core.
//!
//! Reports are soft state and are never withdrawn. A channel counts only while its group has a
//! tree, so the last member's leave still takes effect at once.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use super::wire::Report;
use crate::pim::holdtime;
use crate::pim::wire::Channel;
use crate::settings::CbtTimers;
use crate::{Time, Timers};

/// So many keep a report within the 576 bytes that every path carries.
const SOURCES_PER_REPORT: usize = 128;

/// What this router's members want of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interest {
    /// The router at the root of the group's tree.
    pub core: Ipv4Addr,
    pub sources: BTreeSet<Ipv4Addr>,
    /// A branch that is made anew may end at another router, which must be told at once.
    pub on_tree: bool,
}

/// The reports that we send: MAX_RTX of them after each change, and then one every ECHO_INTERVAL.
#[derive(Debug)]
pub struct Reporter {
    timers: CbtTimers,
    /// With the number of times that each has been reported.
    interests: BTreeMap<Ipv4Addr, (Interest, u32)>,
    due: Timers<Ipv4Addr>,
}

impl Reporter {
    pub fn new(timers: CbtTimers) -> Self {
        Self { timers, interests: BTreeMap::new(), due: Timers::default() }
    }

    pub fn set(&mut self, now: Time, group: Ipv4Addr, interest: Option<Interest>) {
        match interest {
            None => {
                self.interests.remove(&group);
                self.due.cancel(group);
            }
            Some(new) if self.interests.get(&group).is_none_or(|(old, _)| *old != new) => {
                self.interests.insert(group, (new, 0));
                self.due.set(group, now);
            }
            Some(_) => {}
        }
    }

    /// One group's reports, if any are due, and their destination.
    pub fn poll(&mut self, now: Time) -> Option<(Ipv4Addr, Vec<Report>)> {
        let group = self.due.pop_due(now)?;
        let (interest, sent) = self.interests.get_mut(&group)?;
        let CbtTimers { max_rtx, holdtime: soon, echo_interval, .. } = self.timers;
        *sent = sent.saturating_add(1);
        self.due.set(group, now + if *sent < max_rtx { soon } else { echo_interval });
        let holdtime = holdtime(echo_interval.max(soon));
        let sources = Vec::from_iter(interest.sources.iter().copied());
        let report = |part: &[Ipv4Addr]| Report { group, holdtime, sources: part.to_vec() };
        Some((interest.core, sources.chunks(SOURCES_PER_REPORT).map(report).collect()))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due.next()
    }
}

/// The channels that have been reported to us.
#[derive(Debug)]
pub struct Reported {
    capacity: usize,
    channels: BTreeSet<Channel>,
    expiries: Timers<Channel>,
    /// The groups whose channels have changed.
    pub changed: BTreeSet<Ipv4Addr>,
}

impl Reported {
    pub fn new(capacity: usize) -> Self {
        let (channels, expiries, changed) = Default::default();
        Self { capacity, channels, expiries, changed }
    }

    /// Takes a report in, and says whether there was room for all of it.
    pub fn store(&mut self, now: Time, report: &Report) -> bool {
        let (expires, mut fits) = (now + Duration::from_secs(report.holdtime.into()), true);
        for channel in report.sources.iter().map(|&source| Channel { group: report.group, source })
        {
            if self.channels.len() >= self.capacity && !self.channels.contains(&channel) {
                fits = false;
                continue;
            }
            self.changed.extend(self.channels.insert(channel).then_some(channel.group));
            self.expiries.set(channel, expires.max(self.expiries.get(channel).unwrap_or(now)));
        }
        fits
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(channel) = self.expiries.pop_due(now) {
            self.channels.remove(&channel);
            self.changed.insert(channel.group);
        }
    }

    pub fn sources(&self, group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
        let all = Channel::shared(group)..=Channel { group, source: Ipv4Addr::BROADCAST };
        self.channels.range(all).map(|channel| channel.source)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }
}
