//! The other routers on our links: hearing them, making ourselves known, and giving them up.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::ports::Port;
use super::wire::Message;
use super::{Cbt, Context, Counter, Event, Sender, Subject, Timer};
use crate::Time;
use crate::network::Neighbor;
use crate::scope::Scope;

/// What a neighbour last said.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    pub at: Time,
    pub version: u8,
    pub preference: Option<u8>,
}

impl Cbt {
    /// The routers on a port without multicast: those that have spoken, and those that routes name.
    pub(super) fn peers(&self, cx: Context, id: PortId) -> impl Iterator<Item = Ipv4Addr> {
        let heard = self.ports.get(&id).into_iter().flat_map(|port| port.neighbors.keys().copied());
        heard.chain(cx.network.gateways(id))
    }

    /// Notes who spoke, if there is room for it. Silence proves nothing where HELLOs
    /// are suppressed, so no neighbour expires; but one that has long been silent makes room.
    pub(super) fn hear_neighbor(
        &mut self,
        now: Time,
        from: Sender,
        version: u8,
        preference: Option<u8>,
    ) {
        let id = from.link.port;
        let Some(port) = self.ports.get_mut(&id) else { return };
        let old = port.neighbors.get(&from.address).copied();
        if old.is_none() && port.neighbors.len() >= self.policy.port(id).limits.neighbors {
            self.counters.count(Counter::TooManyNeighbors);
            let silence = self.timers.downstream_expire_time.max(self.timers.hello_interval * 2);
            let mut silent = port.neighbors.extract_if(.., |_, heard| heard.at + silence <= now);
            if silent.next().is_none() {
                return;
            }
        }
        let heard = Heard {
            at: now,
            version,
            preference: preference.or(old.and_then(|old| old.preference)),
        };
        port.neighbors.insert(from.address, heard);
        if old.is_none_or(|old| (old.version, old.preference) != (version, heard.preference)) {
            self.changed.mark(Subject::Port(id));
        }
        let starting = preference.is_some_and(|preference| preference != 0);
        if version == self.version as u8 && (old.is_none() || starting) {
            let neighbor = Neighbor { port: from.link.port, address: from.address };
            self.events.push_back(Event::Greeting(neighbor));
        }
    }

    /// Makes us known to the next hops on a link without multicast. They cannot flood bootstrap
    /// messages to a router that they have never heard of. On a logical subnet their answer also
    /// tells the workers to which peer a tunnel's packets must go.
    pub(super) fn introduce(&mut self, cx: Context, id: PortId) {
        if self.ports.get(&id).is_some_and(|port| self.needs_introduction(port)) {
            let upstream =
                self.upstream_neighbors(cx).filter(|hop| hop.port == id).map(|hop| hop.address);
            for gateway in cx.network.gateways(id).chain(upstream).collect::<BTreeSet<_>>() {
                self.outbox.send(id.into(), Some(gateway), Message::Hello(u8::MAX));
            }
            self.deadlines.set(Timer::Introduce(id), cx.now + self.timers.hello_interval);
        }
    }

    pub(super) fn needs_introduction(&self, port: &Port) -> bool {
        port.speaks_cbt && !port.multicast && (self.learns_cores() || port.is_subnet)
    }

    /// Gives up a neighbour that BFD has found dead.
    pub fn handle_failure(&mut self, cx: Context, neighbor: Neighbor) {
        let port = self.ports.get_mut(&neighbor.port);
        if port.is_some_and(|port| port.neighbors.remove(&neighbor.address).is_some()) {
            self.changed.mark(Subject::Port(neighbor.port));
            self.forget_routers(cx, neighbor.port, Some(neighbor.address));
        }
        self.run_election(cx, neighbor.port, |election| {
            election.handle_failure(cx.now, neighbor.address)
        });
    }

    /// A neighbour that BFD had found dead is back, and may have carried trees all along.
    pub fn handle_recovery(&mut self, cx: Context, port: PortId) {
        self.survey(cx, port);
    }

    /// Flushes the link of a neighbour that we gave up, if we have no branch left on it. The neighbour
    /// may not know, if only its control plane was away.
    pub(crate) fn flush_if_unserved(&mut self, now: Time, neighbor: Neighbor) {
        let link = self.link_to(neighbor);
        let is_child = |groups| self.forest.get(groups).is_some_and(|tree| tree.has_routers(link));
        if self.ports.contains_key(&link.port) && !self.forest.on_link(link).any(is_child) {
            self.outbox.flush(now, link, Scope::WILDCARD);
        }
    }

    /// Drops what depends on one router of a port, or on all.
    pub(super) fn forget_routers(&mut self, cx: Context, id: PortId, router: Option<Ipv4Addr>) {
        let is_it = |address: Option<Ipv4Addr>| router.is_none() || router == address;
        let neighbors = self.ports.get(&id).map(|port| &port.neighbors);
        let alone = neighbors.is_none_or(|all| all.keys().all(|address| is_it(Some(*address))));
        for link in self.forest.links_of_port(id) {
            let deserted = if link.peer.is_some() { is_it(link.peer) } else { alone };
            for groups in self.forest.on_link(link).collect::<Vec<_>>() {
                self.lose_uplinks(cx.now, groups, |uplink| {
                    uplink.link == link && is_it(uplink.router)
                });
                let Some(tree) = self.forest.edit(groups) else { continue };
                tree.carriers
                    .retain(|carrier| !(carrier.link == link && is_it(Some(carrier.router))));
                tree.children
                    .retain(|child| !(deserted && child.link == link && child.is_router()));
            }
        }
    }
}
