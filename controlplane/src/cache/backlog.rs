//! What the data plane has yet to be told: the parts that have changed, each at most once.
//!
//! An update is built only when the ring has room for it, so back-pressure costs bounded memory and
//! loses nothing, and a resynchronisation is just queueing everything.

use std::collections::{BTreeMap, VecDeque};

use ipnet::Ipv4Net;
use pith_ipc::{Allowed, Entry, Guard, Key, LinkId, PortId, Update};

use super::{Cache, Side};

/// A part of the state that one update carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    SyncBegin,
    LocalAddresses,
    Guard(PortId),
    Encapsulators,
    StaleTime,
    Port(PortId),
    Adjacency(LinkId),
    Rendezvous(Side, Ipv4Net),
    Homes,
    Listeners,
    Entry(Key),
    SyncEnd,
}

/// The items that have changed, in the order in which they first did.
#[derive(Debug, Default)]
pub struct Backlog {
    order: VecDeque<Item>,
    /// For each, whether the data plane holds an older value.
    held: BTreeMap<Item, bool>,
}

impl Backlog {
    pub fn push(&mut self, item: Item, held: bool) {
        self.held.entry(item).or_insert_with(|| {
            self.order.push_back(item);
            held
        });
    }

    fn pop(&mut self) -> Option<(Item, bool)> {
        let item = self.order.pop_front()?;
        if self.order.is_empty() {
            self.order.shrink_to(64);
        }
        self.held.remove_entry(&item)
    }
}

impl Cache {
    fn guard(&self, id: PortId) -> Option<&Guard> {
        Some(&self.policy.port(id).guard).filter(|guard| **guard != Guard::default())
    }

    /// Queues the whole state for a data plane of `ports` ports about which nothing is known.
    pub fn resynchronise(&mut self, ports: usize) {
        (self.backlog, self.installed) = (Backlog::default(), 0);
        let ranges = |side: Side| {
            self.rendezvous[side as usize].keys().map(move |it| Item::Rendezvous(side, *it))
        };
        let ports = (0..).map(PortId).take(ports);
        let guards = Vec::from_iter(ports.clone().filter(|id| self.guard(*id).is_some()));
        let items =
            [Item::SyncBegin, Item::LocalAddresses, Item::Homes, Item::Listeners, Item::StaleTime]
                .into_iter()
                .chain((self.policy.encapsulators != Allowed::Any).then_some(Item::Encapsulators))
                .chain(guards.into_iter().map(Item::Guard))
                .chain(self.adjacencies.links().map(Item::Adjacency))
                .chain(self.entries.keys().rev().copied().map(Item::Entry))
                .chain([Side::Cbt, Side::Pim].into_iter().flat_map(ranges))
                .chain(ports.map(Item::Port))
                .chain([Item::SyncEnd]);
        items.for_each(|item| self.backlog.push(item, false));
    }

    /// The next update.
    pub fn poll_update(&mut self) -> Option<Update> {
        loop {
            return Some(match self.backlog.pop()? {
                (Item::SyncBegin, _) => Update::SyncBegin,
                (Item::SyncEnd, _) => Update::SyncEnd,
                (Item::LocalAddresses, _) => Update::LocalAddresses(self.local.clone()),
                (Item::Guard(id), _) => Update::Guard(id, self.guard(id).cloned()),
                (Item::Encapsulators, _) => {
                    Update::Encapsulators(self.policy.encapsulators.clone())
                }
                (Item::StaleTime, _) => Update::StaleTime(self.policy.stale_time),
                (Item::Port(id), _) => Update::Port(id, self.ports.get(&id).cloned()),
                (Item::Adjacency(link), _) => Update::Adjacency(link, self.adjacencies.get(link)),
                (Item::Rendezvous(side, range), _) => {
                    let update = if side == Side::Cbt { Update::Rendezvous } else { Update::Rps };
                    update(range, self.rendezvous[side as usize].get(&range).cloned())
                }
                (Item::Homes, _) => Update::Homes(self.homes.clone()),
                (Item::Listeners, _) => Update::Listeners(self.listeners.clone()),
                (Item::Entry(key), held) => {
                    let entry = self.entries.get(&key).map(|entry| Entry::clone(entry));
                    if entry.is_some()
                        && !held
                        && self.installed >= self.capacity.max(self.entries.len())
                    {
                        // The removal that makes room for it is further back in the queue.
                        self.backlog.push(Item::Entry(key), false);
                        continue;
                    }
                    self.installed =
                        self.installed + usize::from(entry.is_some()) - usize::from(held);
                    Update::Entry(key, entry)
                }
            });
        }
    }
}
