//! The ports that are up, and who acts for their hosts.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::hello::Election;
use super::neighbors::Heard;
use super::outbox::Listing;
use super::wire::Message;
use super::{Cbt, Context, Event, NOWHERE, Sender, Subject, Timer};
use crate::Time;
use crate::network::{Link, Neighbor};
use crate::scope::Scope;
use crate::settings::{Interface, Routing};

/// The most cores that a port remembers as dead ends, and for how many times JOIN_TIMEOUT: more than
/// two of the longest pauses between an originator's attempts.
const MAX_DEAD_ENDS: usize = 64;
const DEAD_END_TIMEOUTS: u32 = 8;

#[derive(Debug)]
pub struct Port {
    pub name: String,
    /// Ours; unspecified on a port that has none, and then it has only hosts.
    pub address: Ipv4Addr,
    pub mtu: usize,
    pub speaks_cbt: bool,
    pub multicast: bool,
    /// A logical subnet, which has hosts although it has no multicast.
    pub is_subnet: bool,
    /// Its subnet has room for one other router and no more.
    pub point_to_point: bool,
    pub election: Option<Election>,
    /// We act for its hosts: as DR or, where there is no election, by IGMP's choice.
    pub designated: bool,
    pub neighbors: BTreeMap<Ipv4Addr, Heard>,
    /// Until when our own way to a core is no use for the joins from this LAN.
    dead_ends: BTreeMap<Ipv4Addr, Time>,
}

impl Cbt {
    /// Follows a change, if there is one, in the device behind `id`.
    pub fn set_port(&mut self, cx: Context, id: PortId, interface: &Interface) {
        let new = cx.network.device(id).filter(|device| device.up).map(|device| Port {
            name: interface.name.clone(),
            address: device.address().unwrap_or(Ipv4Addr::UNSPECIFIED),
            mtu: device.mtu as usize,
            speaks_cbt: interface.protocol == Routing::Cbt && device.address().is_some(),
            multicast: interface.multicast && device.multicast && interface.lis.is_none(),
            is_subnet: interface.lis.is_some(),
            point_to_point: matches!(device.addresses[..], [it] if it.subnet.prefix_len() >= 30),
            election: None,
            designated: false,
            neighbors: BTreeMap::new(),
            dead_ends: BTreeMap::new(),
        });
        if let (Some(old), Some(new)) = (self.ports.get_mut(&id), &new)
            && (old.address, old.multicast) == (new.address, new.multicast)
        {
            (old.mtu, old.point_to_point) = (new.mtu, new.point_to_point);
            return;
        }
        self.changed.mark(Subject::Port(id));
        if self.ports.remove(&id).is_some() {
            self.events.push_back(Event::Designated(id));
            self.forget_routers(cx, id, None);
        }
        let Some(mut port) = new else { return };
        if port.speaks_cbt && port.multicast {
            let (protocol, rng) = ((self.version, self.timers), self.rng.fork());
            let preference = interface.hello_preference;
            port.election = Some(Election::new(cx.now, protocol, port.address, preference, rng));
        }
        self.ports.insert(id, port);
        if self.run_election(cx, id, |_| {}).is_some() {
            // Routers here may still take us for their parent.
            self.outbox.flush(cx.now, id.into(), Scope::WILDCARD);
            self.survey(cx, id);
        }
    }

    /// Says whether IGMP has designated us for a port, which decides where there is no election.
    pub fn set_querier(&mut self, id: PortId, querier: bool) {
        if self.ports.get(&id).is_some_and(|port| !port.speaks_cbt || port.is_subnet) {
            self.set_designated(id, querier);
        }
    }

    fn set_designated(&mut self, id: PortId, designated: bool) {
        if let Some(port) = self.ports.get_mut(&id).filter(|port| port.designated != designated) {
            port.designated = designated;
            self.events.push_back(Event::Designated(id));
            for link in self.forest.links_of_port(id) {
                // Narrower trees inherit a wide one's carriers, which only a DR heeds.
                for groups in Vec::from_iter(self.forest.on_link(link)) {
                    self.forest
                        .mark_dirty(self.forest.narrower(groups).into_iter().chain([groups]));
                }
            }
        }
    }

    /// Whether we act for a port's members and senders.
    pub fn is_designated(&self, port: PortId) -> bool {
        port == NOWHERE.port || self.ports.get(&port).is_some_and(|port| port.designated)
    }

    /// A port's designated router, where one is elected.
    pub fn dr(&self, port: PortId) -> Option<Ipv4Addr> {
        self.ports.get(&port)?.election.as_ref()?.dr()
    }

    /// The ports on which CBT runs now.
    pub fn ports(&self) -> Vec<PortId> {
        self.ports.iter().filter(|(_, port)| port.speaks_cbt).map(|(id, _)| *id).collect()
    }

    /// Our address on a link.
    pub(super) fn address(&self, link: Link) -> Ipv4Addr {
        self.ports.get(&link.port).map_or(Ipv4Addr::UNSPECIFIED, |port| port.address)
    }

    pub(super) fn link_to(&self, neighbor: Neighbor) -> Link {
        let by_address = self.ports.get(&neighbor.port).is_some_and(|port| !port.multicast);
        Link { port: neighbor.port, peer: by_address.then_some(neighbor.address) }
    }

    /// Whether a link has no room for a third router.
    pub(super) fn is_point_to_point(&self, link: Link) -> bool {
        self.ports.get(&link.port).is_some_and(|port| port.point_to_point)
    }

    /// Whether several other routers are known to share a link.
    pub(super) fn is_shared(&self, link: Link) -> bool {
        link.peer.is_none()
            && self.ports.get(&link.port).is_some_and(|port| port.neighbors.len() > 1)
    }

    /// Remembers that a join which we took from a shared LAN went unanswered. Each DR on its way
    /// may have led it off its sender's route, and the state of one attempt ends before the next.
    pub(super) fn note_dead_end(&mut self, now: Time, link: Link, core: Option<Ipv4Addr>) {
        let is_ours = self.is_shared(link) && self.is_designated(link.port);
        if let (Some(port), Some(core)) = (self.ports.get_mut(&link.port).filter(|_| is_ours), core)
        {
            port.dead_ends.retain(|_, until| now < *until);
            if port.dead_ends.len() < MAX_DEAD_ENDS {
                port.dead_ends.insert(core, now + self.timers.join_timeout * DEAD_END_TIMEOUTS);
            }
        }
    }

    pub(super) fn forget_dead_end(&mut self, link: Link, core: Option<Ipv4Addr>) {
        if let (Some(port), Some(core)) = (self.ports.get_mut(&link.port), core) {
            port.dead_ends.remove(&core);
        }
    }

    pub(super) fn is_dead_end(&self, now: Time, link: Link, core: Option<Ipv4Addr>) -> bool {
        let until = self.ports.get(&link.port).and_then(|port| port.dead_ends.get(&core?));
        until.is_some_and(|until| now < *until)
    }

    pub(super) fn handle_hello(&mut self, cx: Context, from: Sender, preference: u8) {
        let id = from.link.port;
        if self.ports.get(&id).is_some_and(|port| port.is_subnet) {
            // Nothing is elected here. The answer, which is not answered, shows which peer we are.
            if preference != 0 {
                self.outbox.send(id.into(), Some(from.address), Message::Hello(0));
            }
        } else if preference != 0 {
            // It may become DR, and must then know what we carry over its LAN.
            self.schedule_reply(cx.now, from.link, None);
        } else if self.is_designated(id) {
            // Two DRs have met, so the LAN may have two parents. Make them speak.
            self.outbox.list(from.link, None, Listing::EchoRequest, &[]);
        }
        self.run_election(cx, id, |election| {
            election.handle_hello(cx.now, from.address, preference)
        });
    }

    /// Gives a port's election, if it has one, an input, and acts on the outcome.
    pub(super) fn run_election(
        &mut self,
        cx: Context,
        id: PortId,
        input: impl FnOnce(&mut Election),
    ) -> Option<()> {
        let election = self.ports.get_mut(&id)?.election.as_mut()?;
        let (old_dr, was_candidate) = (election.dr(), election.is_candidate());
        input(election);
        for preference in election.take_hellos() {
            self.outbox.send(id.into(), None, Message::Hello(preference));
        }
        self.deadlines.set(Timer::Election(id), election.deadline());
        let (dr, is_dr) = (election.dr(), election.is_dr());
        if election.is_candidate() != was_candidate && (is_dr || !was_candidate) {
            self.survey(cx, id);
        }
        self.set_designated(id, is_dr);
        if dr != old_dr {
            self.changed.mark(Subject::Port(id));
        }
        if dr != old_dr && old_dr.is_some() {
            self.void_promises(id.into());
        }
        if dr != old_dr && dr.is_some() {
            self.follow_new_dr(cx.now, id, old_dr);
        }
        Some(())
    }

    /// Asks the parents on a LAN what they carry, and again while we stand for election.
    pub(super) fn survey(&mut self, cx: Context, id: PortId) {
        let Some(election) = self.ports.get(&id).and_then(|port| port.election.as_ref()) else {
            return;
        };
        if election.is_candidate() {
            self.deadlines.set(Timer::Survey(id), cx.now + self.timers.holdtime / 6);
        } else {
            self.deadlines.cancel(Timer::Survey(id));
        }
        if election.is_candidate() || election.is_dr() {
            self.outbox.list(id.into(), None, Listing::EchoRequest, &[]);
        }
    }

    /// Joins that nobody was there to forward go again, and the old DR's branches are in doubt.
    fn follow_new_dr(&mut self, now: Time, id: PortId, old_dr: Option<Ipv4Addr>) {
        let (link, is_dr) = (Link::from(id), self.is_designated(id));
        for groups in self.forest.on_link(link).collect::<Vec<_>>() {
            let Some(tree) = self.forest.edit(groups) else { continue };
            let uplinks = tree.uplinks.iter_mut().filter(|uplink| uplink.link == link);
            uplinks
                .filter_map(|uplink| uplink.exchange.as_mut())
                .for_each(|exchange| exchange.due = now);
            for carrier in tree.carriers.iter_mut().filter(|carrier| carrier.link == link) {
                if is_dr && Some(carrier.router) == old_dr && !carrier.challenged {
                    carrier.deadline = now;
                }
            }
        }
    }
}
