//! Messages on their way out. Joins and prunes are gathered by neighbour, and sent together.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use etherparse::Ipv4Header;
use pith_ipc::PortId;

use super::wire::{ALL_PIM_ROUTERS, Channel, Entry, GroupSet, JoinPrune, Message};
use super::{Counter, Pim};
use crate::network::Neighbor;
use crate::settings::pim::holdtime;
use crate::{Packet, Protocol};

/// For each entry, whether it is joined or pruned. The last word counts.
type Wishes = BTreeMap<Entry, bool>;

#[derive(Debug, Default)]
pub struct Outbox(BTreeMap<Neighbor, BTreeMap<Ipv4Addr, Wishes>>);

impl Outbox {
    /// Joins or prunes (*,G) or (S,G), if there is anyone to tell. `target` is the RP or the source.
    pub fn tree(
        &mut self,
        to: Option<Neighbor>,
        channel: Channel,
        target: Option<Ipv4Addr>,
        join: bool,
    ) {
        if let (Some(to), Some(target)) = (to, target) {
            let entry = if channel.is_shared() { Entry::Shared } else { Entry::Source };
            self.entry(to, channel.group, entry(target), join);
        }
    }

    pub fn entry(&mut self, to: Neighbor, group: Ipv4Addr, entry: Entry, join: bool) {
        let wishes = self.0.entry(to).or_default().entry(group).or_default();
        if let Entry::Shared(_) = entry {
            wishes.retain(|other, _| !matches!(other, Entry::Shared(_)));
        }
        wishes.insert(entry, join);
    }
}

impl Pim {
    pub(super) fn send_join_prunes(&mut self) {
        for (to, groups) in std::mem::take(&mut self.outbox.0) {
            let Some(port) = self.ports.get(&to.port) else { continue };
            let room = port.mtu.saturating_sub(Ipv4Header::MIN_LEN);
            let sets = groups.into_iter().map(|(group, wishes)| self.group_set(group, wishes));
            let holdtime = holdtime(self.timers.join_prune_period);
            let (messages, omitted) = JoinPrune::split(to.address, holdtime, sets, room);
            (0..omitted).for_each(|_| self.counters.count(Counter::PrunesOmitted));
            for message in messages {
                self.multicast(to.port, &Message::JoinPrune(message));
            }
        }
    }

    /// A (*,G) entry speaks for all of the shared tree, so a join lists every prune of it (4.5.6).
    fn group_set(&self, group: Ipv4Addr, mut wishes: Wishes) -> GroupSet {
        if let Some((Entry::Shared(_), &joined)) = wishes.first_key_value() {
            wishes.retain(|entry, _| !matches!(entry, Entry::Rpt(_)));
            let unwanted = self.tib.select(group, |state| joined && state.rpt.pruned);
            wishes.extend(unwanted.iter().map(|channel| (Entry::Rpt(channel.source), false)));
        }
        let list = |joined| wishes.iter().filter(move |it| *it.1 == joined).map(|it| *it.0);
        GroupSet { group, joins: list(true).collect(), prunes: list(false).collect() }
    }

    /// Sends a message to the routers on a port, after a Hello if one may not know us (4.3.1).
    pub(super) fn multicast(&mut self, port: PortId, message: &Message) {
        let Some(source) = self.address(port) else { return };
        if self.ports.get(&port).is_some_and(|port| port.owes_hello) {
            self.send_hello(port);
        }
        self.counters.count(Counter::of(message).1);
        let payload = message.encode();
        self.packets.push_back(Packet::on_link(
            Protocol::Pim,
            port,
            source,
            ALL_PIM_ROUTERS,
            payload,
        ));
    }

    /// Sends a message across the domain.
    pub(super) fn unicast(&mut self, source: Ipv4Addr, destination: Ipv4Addr, message: &Message) {
        self.counters.count(Counter::of(message).1);
        self.packets.push_back(Packet::routed(
            Protocol::Pim,
            source,
            destination,
            message.encode(),
        ));
    }
}
