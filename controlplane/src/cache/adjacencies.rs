//! The numbers of peers and tunnels, and the next hops behind them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use pith_ipc::{Adjacency, Entry, LinkId, Senders};
use serde::{Deserialize, Serialize};

use crate::journal::Changed;
use crate::network::{Neighbor, Network};

/// What an adjacency leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Hop {
    /// On a logical subnet, by its underlay address.
    Peer(Neighbor),
    Tunnel(Ipv4Addr),
    Register(Ipv4Addr),
}

impl Hop {
    fn resolve(self, network: &Network) -> (Option<Neighbor>, Option<Adjacency>) {
        if let Self::Peer(peer) = self
            && let Some(peer) = network.subnets.adjacency(peer)
        {
            return (None, Some(Adjacency::Vxlan(peer)));
        }
        let next = match self {
            Self::Peer(peer) => Some(peer),
            Self::Tunnel(remote) | Self::Register(remote) => network.unicast_hop(remote),
        };
        let adjacency = next.and_then(|next| {
            let (port, mac) = (next.port, network.mac(next)?);
            Some(match self {
                Self::Peer(_) => Adjacency::Peer { port, mac },
                Self::Tunnel(remote) => {
                    Adjacency::Tunnel { port, mac, local: network.address(port)?, remote }
                }
                Self::Register(remote) => {
                    Adjacency::Register { port, mac, local: network.address(port)?, remote }
                }
            })
        });
        (next, adjacency)
    }
}

#[derive(Debug)]
struct Slot {
    hop: Hop,
    next: Option<Neighbor>,
    adjacency: Option<Adjacency>,
    holders: usize,
}

/// The adjacencies that entries name. Numbers go round, so that one just released is the last to
/// be used again: an entry that names it may still be on its way to a worker.
#[derive(Debug, Default)]
pub struct Adjacencies {
    slots: BTreeMap<LinkId, Slot>,
    numbers: BTreeMap<Hop, LinkId>,
    last: u16,
    pub unresolved: BTreeSet<Neighbor>,
    /// The numbers given out or taken back. A successor must use the same, since the workers go on
    /// forwarding by the old entries while it states the new.
    pub changed: Changed<LinkId>,
}

fn is_adjacency(link: LinkId) -> bool {
    link.port().is_none() && link != LinkId::REGISTER
}

/// The adjacencies in an entry, once for each mention.
pub fn named_by(entry: &Entry) -> impl Iterator<Item = LinkId> {
    let tunnel = if let Senders::Tunnel(link) = entry.senders { Some(link) } else { None };
    entry
        .accept
        .iter()
        .chain(&entry.outputs)
        .chain(entry.switch.iter().flat_map(|(_, outputs)| outputs))
        .copied()
        .chain(tunnel)
        .filter(|link| is_adjacency(*link))
}

impl Adjacencies {
    /// A hop's number, and whether it is new; `None` if all 64,511 are taken.
    pub fn number(
        &mut self,
        network: &Network,
        hop: Hop,
        wanted: Option<LinkId>,
    ) -> Option<(LinkId, bool)> {
        if let Some(link) = self.numbers.get(&hop) {
            return Some((*link, false));
        }
        let following = (1..=u16::MAX).map(|step| LinkId(self.last.wrapping_add(step)));
        let mut candidates = wanted.into_iter().chain(following);
        let link = candidates.find(|link| is_adjacency(*link) && !self.slots.contains_key(link))?;
        let (next, adjacency) = hop.resolve(network);
        self.unresolved.extend(next);
        self.slots.insert(link, Slot { hop, next, adjacency, holders: 0 });
        self.numbers.insert(hop, link);
        self.changed.mark(link);
        self.last = link.0;
        Some((link, true))
    }

    pub fn hold(&mut self, link: LinkId) {
        self.slots.entry(link).and_modify(|slot| slot.holders += 1);
    }

    /// Undoes one hold, and says whether it was the last.
    pub fn release(&mut self, link: LinkId) -> bool {
        let Some(slot) = self.slots.get_mut(&link) else { return false };
        slot.holders -= 1;
        if slot.holders > 0 {
            return false;
        }
        self.numbers.remove(&slot.hop);
        self.slots.remove(&link);
        self.changed.mark(link);
        true
    }

    /// Resolves everything again, and returns the adjacencies that changed.
    pub fn follow(&mut self, network: &Network) -> Vec<LinkId> {
        let mut changed = Vec::new();
        for (link, slot) in &mut self.slots {
            let (next, adjacency) = slot.hop.resolve(network);
            self.unresolved.extend(next.filter(|_| next != slot.next));
            changed.extend((adjacency != slot.adjacency).then_some(*link));
            (slot.next, slot.adjacency) = (next, adjacency);
        }
        changed
    }

    pub fn get(&self, link: LinkId) -> Option<Adjacency> {
        self.slots.get(&link)?.adjacency
    }

    pub fn hop(&self, link: LinkId) -> Option<Hop> {
        Some(self.slots.get(&link)?.hop)
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.slots.keys().copied()
    }

    pub fn next_hops(&self) -> Vec<Neighbor> {
        self.slots
            .values()
            .filter_map(|slot| slot.next)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub fn poll_resolve(&mut self) -> Option<Neighbor> {
        self.unresolved.pop_first()
    }
}
