//! The sources that CBT's members want of source-specific groups, on their way to the core.
//!
//! Reports are soft state and are never withdrawn. A channel counts only while its group has a
//! tree, so the last member's leave still takes effect at once.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::PortId;

use super::wire::Report;
use crate::journal::Changed;
use crate::pim::holdtime;
use crate::pim::wire::Channel;
use crate::settings::{CbtTimers, Settings};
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

    /// Takes new timers, under which every interest is reported at once.
    pub fn set_timers(&mut self, now: Time, timers: CbtTimers) {
        if std::mem::replace(&mut self.timers, timers) != timers {
            self.interests.keys().for_each(|group| self.due.set(*group, now));
        }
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
#[derive(Debug, Default)]
pub struct Reported {
    capacity: usize,
    longest_holdtime: u16,
    /// Each with the port by which it was first reported, against whose limit it counts.
    channels: BTreeMap<Channel, PortId>,
    counts: BTreeMap<PortId, usize>,
    expiries: Timers<Channel>,
    /// The groups whose channels have changed.
    pub groups: BTreeSet<Ipv4Addr>,
    pub changed: Changed<Channel>,
}

impl Reported {
    pub fn new(settings: &Settings) -> Self {
        let mut reported = Self::default();
        reported.configure(Time::ZERO, settings);
        reported
    }

    /// Takes the settings, and shortens the holdtimes that are too long for them.
    pub fn configure(&mut self, now: Time, settings: &Settings) {
        self.capacity = settings.capacity();
        self.longest_holdtime = holdtime(settings.cbt.timers.echo_interval * 2);
        let latest = expiry(now, self.longest_holdtime);
        self.channels.keys().for_each(|channel| self.expiries.set_earlier(*channel, latest));
    }

    /// Twice what we ask for ourselves.
    pub fn longest_holdtime(&self) -> u16 {
        self.longest_holdtime
    }

    /// Takes a report in from a port that may have `limit` channels, and says whether there was
    /// room for all of it.
    pub fn store(&mut self, now: Time, (port, limit): (PortId, usize), report: &Report) -> bool {
        let mut fits = true;
        for channel in report.sources.iter().map(|&source| Channel { group: report.group, source })
        {
            let held = self.counts.get(&port).copied().unwrap_or(0);
            if self.channels.contains_key(&channel)
                || (self.channels.len() < self.capacity && held < limit)
            {
                self.hold(now, channel, port, report.holdtime);
            } else {
                fits = false;
            }
        }
        fits
    }

    /// Holds a channel for at least `holdtime` seconds, whatever the limits.
    pub fn hold(&mut self, now: Time, channel: Channel, port: PortId, holdtime: u16) {
        let expires = expiry(now, holdtime).max(self.expiries.get(channel).unwrap_or(now));
        self.expiries.set(channel, expires);
        self.channels.entry(channel).or_insert_with(|| {
            *self.counts.entry(port).or_default() += 1;
            self.groups.insert(channel.group);
            self.changed.mark(channel);
            port
        });
    }

    fn remove(&mut self, channel: Channel) {
        if let Some(port) = self.channels.remove(&channel) {
            self.counts.entry(port).and_modify(|count| *count -= 1);
            self.expiries.cancel(channel);
            self.groups.insert(channel.group);
            self.changed.mark(channel);
        }
    }

    /// Keeps only the channels whose group may be joined from their port.
    pub fn retain(&mut self, may_join: impl Fn(PortId, Ipv4Addr) -> bool) {
        let gone = self.channels.iter().filter(|(channel, port)| !may_join(**port, channel.group));
        for channel in Vec::from_iter(gone.map(|(channel, _)| *channel)) {
            self.remove(channel);
        }
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(channel) = self.expiries.pop_due(now) {
            self.remove(channel);
        }
    }

    pub fn port(&self, channel: Channel) -> Option<PortId> {
        self.channels.get(&channel).copied()
    }

    pub fn sources(&self, group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
        let all = Channel::shared(group)..=Channel { group, source: Ipv4Addr::BROADCAST };
        self.channels.range(all).map(|(channel, _)| channel.source)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }
}

fn expiry(now: Time, holdtime: u16) -> Time {
    now + Duration::from_secs(holdtime.into())
}
