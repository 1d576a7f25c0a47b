//! A candidate core: what it offers the bootstrap router, and when (RFC 5059, 3.2).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Settings;
use super::cores::CoreSet;
use super::wire::{Advertisement, Core};
use crate::Time;
use crate::settings::bootstrap::Timing;

/// How often an urgent advertisement is sent.
const BURST: u8 = 3;
/// Keeps an advertisement within 576 bytes, since the MTU on its way is not known.
const RANGES_PER_MESSAGE: usize = 64;

#[derive(Debug)]
pub struct Advertiser {
    timing: Timing,
    core: Core,
    groups: Vec<Ipv4Net>,
    rng: fastrand::Rng,
    deadline: Time,
    burst_left: u8,
}

impl Advertiser {
    pub fn new(now: Time, address: Ipv4Addr, settings: &Settings, rng: fastrand::Rng) -> Self {
        let timing = Timing::new(settings.interval);
        let core = Core { address, holdtime: timing.holdtime(), priority: settings.core_priority };
        let groups = settings.groups.iter().map(Ipv4Net::trunc).collect();
        Self { timing, core, groups, rng, deadline: now, burst_left: BURST }
    }

    /// Takes new settings for the same address. Returns what withdraws the ranges that have gone.
    pub fn reconfigure(&mut self, now: Time, settings: &Settings) -> Vec<Advertisement> {
        let new = Self::new(now, self.core.address, settings, self.rng.fork());
        let mut old = std::mem::replace(self, new);
        old.groups.retain(|groups| !self.groups.contains(groups));
        old.withdraw()
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn is_listed_in(&self, set: &CoreSet) -> bool {
        self.groups.iter().all(|groups| set.contains(*groups, self.core.address))
    }

    /// Starts a burst, for a bootstrap router that does not know us.
    pub fn hurry(&mut self, now: Time) {
        self.burst_left = BURST;
        self.deadline = self.deadline.min(self.after_backoff(now));
    }

    fn after_backoff(&mut self, now: Time) -> Time {
        now + self.timing.max_backoff().mul_f64(self.rng.f64())
    }

    /// The advertisements that are due.
    pub fn handle_timeout(&mut self, now: Time) -> Vec<Advertisement> {
        if self.deadline > now {
            return Vec::new();
        }
        self.burst_left = self.burst_left.saturating_sub(1);
        self.deadline =
            if self.burst_left > 0 { self.after_backoff(now) } else { now + self.timing.period };
        self.messages(self.core)
    }

    /// The advertisements that end the candidacy.
    pub fn withdraw(self) -> Vec<Advertisement> {
        self.messages(Core { holdtime: 0, ..self.core })
    }

    fn messages(&self, core: Core) -> Vec<Advertisement> {
        let message = |groups: &[Ipv4Net]| Advertisement {
            core,
            groups: groups.iter().map(|prefix| (*prefix).into()).collect(),
        };
        self.groups.chunks(RANGES_PER_MESSAGE).map(message).collect()
    }
}
