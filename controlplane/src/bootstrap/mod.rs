//! Core discovery by the bootstrap mechanism (RFC 5059), in one global scope.
//!
//! The candidates hold an `election`. A candidate core's `advertiser` offers it to the winner, whose
//! `office` collects the offers and lists them in messages that `flood` the domain. Every router
//! maps groups by what it has `learned` from those messages. The bootstrap router is no exception,
//! so all routers change their mapping together.
//!
//! Only message bodies are dealt in: the caller adds and checks the header of CBT or PIM.

mod advertiser;
mod cores;
mod counter;
mod election;
mod flood;
mod learned;
mod memory;
mod office;
mod reception;
mod reload;
mod report;
#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{PortId, Rendezvous};

use self::advertiser::Advertiser;
pub use self::counter::Counter;
use self::election::{Election, Expiry};
use self::flood::Flood;
use self::learned::Learned;
pub(crate) use self::memory::{Memory, Subject};
use self::office::Office;
pub use self::report::{Candidate, Event, Transmit};
use self::wire::{Advertisement, Fragment, Range, Weight};
use crate::journal::Changed;
use crate::network::{Neighbor, Network};
pub use crate::settings::bootstrap::Settings;
use crate::settings::bootstrap::Timing;
use crate::{Tally, Time};

/// The fragment tag of primings, and of nothing else that we originate. CBT's header has no
/// No-Forward bit, and on links without multicast every message is unicast.
const PRIMING_TAG: u16 = 0xffff;

/// One router's part in core discovery.
#[derive(Debug)]
pub struct Bootstrap {
    settings: Settings,
    timing: Timing,
    rng: fastrand::Rng,
    next_tag: u16,
    /// When the first port came up.
    started: Option<Time>,
    /// When the first priming was taken.
    primed: Option<Time>,
    /// An address of ours from which to withdraw a candidacy whose own address has gone.
    fallback_source: Option<Ipv4Addr>,
    election: Election,
    /// Present exactly while we are elected.
    office: Option<Office>,
    /// Present exactly while we own the address that we offer as a core.
    advertiser: Option<Advertiser>,
    learned: Learned,
    flood: Flood,
    cores_changed: bool,
    counters: Tally<Counter>,
    changed: Changed<Subject>,
    /// What the journal holds.
    written: Option<Memory>,
}

impl Bootstrap {
    /// Nothing happens until [`Self::set_ports`] is called.
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let timing = Timing::new(settings.interval);
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            settings: settings.clone(),
            timing,
            next_tag: rng.u16(..),
            rng,
            started: None,
            primed: None,
            fallback_source: None,
            election: Election::new(timing),
            office: None,
            advertiser: None,
            learned: Learned::default(),
            flood: Flood::default(),
            cores_changed: false,
            counters: Tally::default(),
            changed: Changed::default(),
            written: None,
        }
    }

    /// Names the ports to flood on, and follows their MTUs and this machine's addresses.
    pub fn set_ports(&mut self, now: Time, network: &Network, ports: &[PortId]) {
        self.flood.set_ports(network, ports);
        self.fallback_source = ports.iter().find_map(|port| network.address(*port));
        self.started = self.started.or(ports.first().map(|_| now));
        self.follow_addresses(now, network);
    }

    /// Stands as each candidate whose address this machine owns.
    fn follow_addresses(&mut self, now: Time, network: &Network) {
        let owned = |address: Option<Ipv4Addr>| address.filter(|own| network.is_local(*own));
        self.stand(now, owned(self.settings.candidate_bsr), owned(self.settings.candidate_core));
    }

    /// Withdraws both candidacies for good, so that others take over without waiting for a timeout.
    pub fn shutdown(&mut self, now: Time) {
        (self.settings.candidate_bsr, self.settings.candidate_core) = (None, None);
        self.stand(now, None, None);
    }

    /// Starts or ends the two candidacies.
    fn stand(&mut self, now: Time, bsr: Option<Ipv4Addr>, core: Option<Ipv4Addr>) {
        if let Some(address) = core.filter(|_| self.advertiser.is_none()) {
            self.advertiser = Some(Advertiser::new(now, address, &self.settings, self.rng.fork()));
        } else if let Some(advertiser) = self.advertiser.take_if(|_| core.is_none()) {
            self.advertise(now, advertiser.withdraw());
        }
        let own = bsr.map(|address| Weight { priority: self.settings.bsr_priority, address });
        if own != self.election.own() {
            // 3.3: a last message with the lowest priority starts the next election at once.
            self.originate(now, 0);
            self.office = None;
            self.election.set_own(now, own);
            self.changed.mark(Subject);
        }
    }

    fn store(&mut self, now: Time, fragment: &Fragment) -> Result<(), Counter> {
        let outcome = self.learned.store(now, fragment);
        self.settle();
        outcome.map_err(|cores::Full| {
            log::warn!("bootstrap: {} lists more cores than fit", fragment.bsr.address);
            Counter::CoreLimit
        })
    }

    fn settle(&mut self) {
        self.cores_changed |= self.learned.settle();
        self.changed.mark(Subject);
    }

    /// Takes the body of a candidate core's advertisement.
    pub fn handle_advertisement(&mut self, now: Time, network: &Network, body: &[u8]) {
        match Advertisement::decode(body) {
            // Nobody else offers or withdraws this router.
            Ok(offer) if !network.is_local(offer.core.address) => self.collect(now, &offer),
            _ => self.counters.count(Counter::Malformed),
        }
    }

    fn collect(&mut self, now: Time, offer: &Advertisement) {
        let Some(office) = &mut self.office else { return self.counters.count(Counter::NotBsr) };
        self.counters.count(Counter::AdvertisementsAccepted);
        for groups in offer.groups.iter().filter(|groups| !groups.bidir) {
            match office.offers.set(now, groups.prefix, offer.core) {
                Ok(true) => self.election.originate_soon(now),
                Ok(false) => {}
                Err(cores::Full) => {
                    log::warn!(
                        "bootstrap: there is no room for the offer of {}",
                        offer.core.address
                    );
                    self.counters.count(Counter::CoreLimit);
                }
            }
        }
    }

    fn advertise(&mut self, now: Time, offers: Vec<Advertisement>) {
        let Some(bsr) = self.bsr() else { return };
        for offer in offers {
            if self.election.is_elected() {
                self.collect(now, &offer);
            } else {
                let fallback = self.fallback_source.filter(|_| offer.core.holdtime == 0);
                let from = fallback.unwrap_or(offer.core.address);
                self.flood.queue.push_back(Transmit::Advertise { from, bsr, body: offer.encode() });
            }
        }
    }

    /// Tells a new or restarted neighbour what we know (3.5).
    pub fn greet(&mut self, neighbor: Neighbor) {
        if let Some(bsr) = self.election.bsr() {
            let (hash_mask_len, ranges) = (self.learned.hash_mask_len, self.learned.cores.ranges());
            self.flood.prime(neighbor, &Fragment { tag: PRIMING_TAG, hash_mask_len, bsr, ranges });
        }
    }

    /// Does all that is due.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.office.as_mut().is_some_and(|office| office.offers.expire(now)) {
            self.election.originate_soon(now);
        }
        let expiry = self.election.handle_timeout(now);
        match expiry {
            Some(Expiry::Lost) => self.learned.cores.refresh(now),
            Some(Expiry::Won) => self.take_office(now),
            Some(Expiry::Originate) => self.originate(now, self.settings.bsr_priority),
            None => {}
        }
        if let Some(offers) = self.advertiser.as_mut().map(|it| it.handle_timeout(now)) {
            self.advertise(now, offers);
        }
        if self.learned.cores.expire(now) || expiry.is_some() {
            self.settle();
        }
    }

    /// Our first message lists nothing, so every router keeps its cores until they have found us.
    fn take_office(&mut self, now: Time) {
        let Some(own) = self.election.own() else { return };
        self.office = Some(Office::new(now, self.timing, &self.learned.cores));
        let message = self.message(own, self.settings.hash_mask_len, Vec::new());
        self.flood.flood(&message);
        self.counters.count(Counter::MessagesOriginated);
        if let Some(advertiser) = &mut self.advertiser {
            advertiser.hurry(now);
        }
    }

    /// "Originate BSM" (3.1.5), if we are in office.
    fn originate(&mut self, now: Time, priority: u8) {
        let (Some(office), Some(own)) = (&mut self.office, self.election.own()) else { return };
        let ranges = office.ranges(now, self.timing, &self.learned.cores);
        let message = self.message(Weight { priority, ..own }, self.settings.hash_mask_len, ranges);
        self.flood.flood(&message);
        self.counters.count(Counter::MessagesOriginated);
        if let Err(counter) = self.store(now, &message) {
            self.counters.count(counter);
        }
    }

    fn message(&mut self, bsr: Weight, hash_mask_len: u8, ranges: Vec<Range>) -> Fragment {
        self.next_tag = self.next_tag.wrapping_add(1) % PRIMING_TAG;
        Fragment { tag: self.next_tag, hash_mask_len, bsr, ranges }
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            Some(self.election.deadline()),
            Some(self.learned.cores.deadline()),
            self.office.as_ref().map(|office| office.offers.deadline()),
            self.advertiser.as_ref().map(Advertiser::deadline),
        ];
        deadlines.into_iter().flatten().min().filter(|deadline| *deadline != Time::NEVER)
    }

    /// The next body to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.flood.queue.pop_front()
    }

    /// The next change.
    pub fn poll_event(&mut self) -> Option<Event> {
        std::mem::take(&mut self.cores_changed).then_some(Event::CoresChanged)
    }

    /// What has been counted.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.counters
    }

    /// The best cores of each range.
    pub fn rendezvous(&self) -> BTreeMap<Ipv4Net, Rendezvous> {
        self.learned.rendezvous.clone()
    }

    /// The bootstrap router, unless an election is under way.
    pub fn bsr(&self) -> Option<Ipv4Addr> {
        self.election.bsr().map(|bsr| bsr.address)
    }

    /// Every core of every range, chosen or not.
    pub fn candidates(&self, now: Time) -> Vec<Candidate> {
        self.learned.cores.candidates(now)
    }
}
