//! What a border router adds to CBT and PIM (RFC 2715).
//!
//! Only a group's core hears of all its members and gets all its traffic, so a group crosses at the
//! border router that is its core. Several may own one core address. They hold an `election`, and
//! those that lose pass joins and tunnelled datagrams on to the winner.
//!
//! A CBT join names no source, and PIM needs one for a source-specific group. So every CBT router
//! reports its members' `channels` to the core. The entries of the two sides are joined in
//! `router::entries`.

mod channels;
mod counter;
mod election;
mod memory;
mod reception;
mod reload;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

pub use self::channels::Interest;
use self::channels::{Reported, Reporter};
pub use self::counter::Counter;
use self::election::Election;
pub(crate) use self::memory::{Memory, Subject};
use self::wire::{Message, Rank};
use crate::cbt::wire::ALL_CBT_ROUTERS;
use crate::journal::Changed;
use crate::network::{Context, Neighbor};
use crate::policy::Policy;
use crate::settings::{Settings, Version};
use crate::{Packet, Protocol, Tally, Time, status};

/// Our part for one core address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Nobody is known to be designated yet.
    Electing,
    Designated,
    /// This router is.
    Standby(Neighbor),
}

/// What the elections depend on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footing {
    /// The core addresses that we own, if we are a border router.
    pub cores: BTreeSet<Ipv4Addr>,
    /// The CBT ports that are up, each with our address, or none if it has no multicast.
    pub ports: BTreeMap<PortId, Option<Ipv4Addr>>,
}

/// One router's part in the border. Every CBT router has one.
#[derive(Debug)]
pub struct Border {
    version: Version,
    holdtime: Duration,
    ssm_range: Ipv4Net,
    /// The most channels that one interface may report, unless its limits say otherwise.
    max_groups: usize,
    policy: Policy,
    footing: Footing,
    elections: BTreeMap<Ipv4Addr, Election>,
    reporter: Reporter,
    reported: Reported,
    packets: VecDeque<Packet>,
    counters: Tally<Counter>,
    changed: Changed<Subject>,
}

impl Border {
    pub fn new(settings: &Settings) -> Self {
        Self {
            version: settings.cbt.version,
            holdtime: settings.cbt.timers.holdtime,
            ssm_range: settings.igmp.ssm_range,
            max_groups: settings.max_groups,
            policy: Policy::default(),
            footing: Footing::default(),
            elections: BTreeMap::new(),
            reporter: Reporter::new(settings.cbt.timers),
            reported: Reported::new(settings),
            packets: VecDeque::new(),
            counters: Tally::default(),
            changed: Changed::default(),
        }
    }

    /// Follows a change, if there is one, in what the elections depend on.
    pub fn set_footing(&mut self, now: Time, footing: Footing) {
        for (core, _) in self.elections.extract_if(.., |core, _| !footing.cores.contains(core)) {
            self.changed.mark(Subject::Election(core));
        }
        for core in &footing.cores {
            let election =
                self.elections.entry(*core).or_insert_with(|| Election::new(now, self.holdtime));
            election.forget(|peer| !footing.ports.contains_key(&peer.port));
            if footing.ports.keys().any(|port| !self.footing.ports.contains_key(port)) {
                election.listen(now);
            }
        }
        self.footing = footing;
    }

    /// Gives up a neighbour that BFD has found dead.
    pub fn handle_failure(&mut self, neighbor: Neighbor) {
        self.elections.values_mut().for_each(|election| election.forget(|peer| peer == neighbor));
    }

    fn send_report(&mut self, cx: Context, to: Ipv4Addr, report: &Message) {
        if let Some(from) = cx.network.unicast_hop(to).and_then(|hop| cx.network.address(hop.port))
        {
            self.counters.count(Counter::ReportsSent);
            let payload = report.encode(self.version);
            self.packets.push_back(Packet::routed(Protocol::Cbt, from, to, payload));
        }
    }

    /// Sends our claim on every port, or on the `only` one.
    fn send_hellos(&mut self, core: Ipv4Addr, rank: Rank, only: Option<PortId>) {
        let payload = Message::Hello { core, claim: (rank, self.identity()) }.encode(self.version);
        let speakers = self.footing.ports.iter().filter_map(|(id, it)| Some((*id, (*it)?)));
        for (port, address) in speakers.filter(|(port, _)| only.is_none_or(|only| only == *port)) {
            self.counters.count(Counter::HellosSent);
            let hello =
                Packet::on_link(Protocol::Cbt, port, address, ALL_CBT_ROUTERS, payload.clone());
            self.packets.push_back(hello);
        }
    }

    /// What breaks ties, the same way on every link.
    fn identity(&self) -> Ipv4Addr {
        self.footing.ports.values().flatten().copied().min().unwrap_or(Ipv4Addr::BROADCAST)
    }

    /// Does all that is due. We are `cut_off` while we have no PIM neighbour.
    pub fn handle_timeout(&mut self, cx: Context, cut_off: bool) {
        let (identity, mut hellos) = (self.identity(), Vec::new());
        for (core, election) in &mut self.elections {
            let before = election.role();
            hellos.extend(election.run(cx.now, identity, cut_off).map(|rank| (*core, rank)));
            if before != Role::Designated && election.role() == Role::Designated {
                self.counters.count(Counter::Takeovers);
            }
            if election.take_news() {
                self.changed.mark(Subject::Election(*core));
            }
        }
        hellos.into_iter().for_each(|(core, rank)| self.send_hellos(core, rank, None));
        while let Some((core, reports)) = self.reporter.poll(cx.now) {
            reports.into_iter().for_each(|it| self.send_report(cx, core, &Message::Report(it)));
        }
        self.reported.expire(cx.now);
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Option<Time> {
        let elections = self.elections.values().map(Election::deadline);
        elections.chain(self.reporter.deadline()).chain(self.reported.deadline()).min()
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }

    /// Withdraws from every election, so that another router takes over at once.
    pub fn shutdown(&mut self) {
        for core in std::mem::take(&mut self.elections).into_keys() {
            self.send_hellos(core, Rank::Leaving, None);
            self.changed.mark(Subject::Election(core));
        }
    }

    fn role(&self, core: Ipv4Addr) -> Option<Role> {
        self.elections.get(&core).map(Election::role)
    }

    /// Our part for each core address that we stand for.
    pub fn roles(&self) -> impl Iterator<Item = (Ipv4Addr, Role)> {
        self.elections.iter().map(|(core, election)| (*core, election.role()))
    }

    /// Says which sources our members want of a source-specific group, and whom to tell.
    pub fn set_interest(&mut self, now: Time, group: Ipv4Addr, interest: Option<Interest>) {
        self.reporter.set(now, group, interest);
    }

    /// The sources that other routers' members want of a group.
    pub fn reported(&self, group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
        self.reported.sources(group)
    }

    /// A group of which that has changed.
    pub fn poll_reported(&mut self) -> Option<Ipv4Addr> {
        self.reported.groups.pop_first()
    }

    /// The elections, for `pith show`.
    pub fn status(&self) -> Vec<status::Border> {
        let row = |(core, election): (&Ipv4Addr, &Election)| {
            let (role, designated) = match election.role() {
                Role::Electing => ("electing", None),
                Role::Designated => ("designated", None),
                Role::Standby(deputy) => ("standby", Some(deputy.address)),
            };
            status::Border { core: *core, role: role.into(), designated, peers: election.peers() }
        };
        self.elections.iter().map(row).collect()
    }

    /// What has been sent, received and refused.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.counters
    }
}
