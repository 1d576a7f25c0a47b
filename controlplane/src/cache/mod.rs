//! What the data plane should hold.
//!
//! The protocols state entries in their own terms ([`Forwarding`]). This module keeps the whole
//! desired state, and notes each change in the `backlog`.

mod adjacencies;
mod backlog;
mod forwarding;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::Ipv4Net;
use pith_ipc::{Adjacency, Entry, Home, Key, LinkId, Port, PortId, Rendezvous};

use self::adjacencies::Adjacencies;
pub use self::adjacencies::Hop;
use self::backlog::{Backlog, Item};
pub use self::forwarding::{Forwarding, Senders, Side};
use crate::network::{Neighbor, Network};
use crate::policy::Policy;
use crate::scope::Groups;

/// The data plane's desired state.
#[derive(Debug, Default)]
pub struct Cache {
    capacity: usize,
    local: Vec<Ipv4Addr>,
    policy: Policy,
    ports: BTreeMap<PortId, Port>,
    /// By side.
    rendezvous: [BTreeMap<Ipv4Net, Rendezvous>; 2],
    homes: Vec<(Ipv4Net, Home)>,
    listeners: Vec<(PortId, Ipv4Addr)>,
    entries: BTreeMap<Key, Arc<Entry>>,
    /// The entries for which there is no room yet.
    overflow: BTreeMap<Key, Arc<Entry>>,
    /// Most groups have one of a few entries.
    shared: HashSet<Arc<Entry>>,
    adjacencies: Adjacencies,
    backlog: Backlog,
    /// How many entries the data plane holds by now.
    installed: usize,
}

impl Cache {
    /// An empty cache for `capacity` entries.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// Changes the room for entries. Those already in the cache stay.
    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.fill();
    }

    pub fn set_policy(&mut self, policy: &Policy) {
        let old = std::mem::replace(&mut self.policy, policy.clone());
        let ports = (0..).map(PortId).take(old.ports.len().max(policy.ports.len()));
        let guards = ports.filter(|id| old.port(*id).guard != policy.port(*id).guard);
        let items = guards
            .map(Item::Guard)
            .chain((old.encapsulators != policy.encapsulators).then_some(Item::Encapsulators))
            .chain((old.stale_time != policy.stale_time).then_some(Item::StaleTime));
        items.for_each(|item| self.backlog.push(item, true));
    }

    /// Gives a hop a link, the wanted one if that is free, and keeps it until it is released
    /// whether or not an entry names it.
    pub fn hold(&mut self, network: &Network, hop: Hop, wanted: Option<LinkId>) -> Option<LinkId> {
        let (link, is_new) = self.adjacencies.number(network, hop, wanted)?;
        if is_new {
            self.backlog.push(Item::Adjacency(link), true);
        }
        self.adjacencies.hold(link);
        Some(link)
    }

    /// Undoes one hold.
    pub fn release(&mut self, link: LinkId) {
        if self.adjacencies.release(link) {
            self.backlog.push(Item::Adjacency(link), true);
        }
    }

    /// Forgets every link's hop, to number them as a predecessor did. There must be no entries.
    pub fn start_journal(&mut self) {
        self.adjacencies = Adjacencies::default();
        self.adjacencies.changed.start();
    }

    /// The next link whose hop may have changed, and that hop.
    pub fn poll_memory(&mut self) -> Option<(LinkId, Option<(LinkId, Hop)>)> {
        let link = self.adjacencies.changed.pop()?;
        Some((link, self.hop(link).map(|hop| (link, hop))))
    }

    /// What a link leads to, unless it is a port.
    pub fn hop(&self, link: LinkId) -> Option<Hop> {
        self.adjacencies.hop(link)
    }

    /// The same as the workers know it, once its next hop is resolved.
    pub fn adjacency(&self, link: LinkId) -> Option<Adjacency> {
        self.adjacencies.get(link)
    }

    /// An entry, and whether it waits for room.
    pub fn lookup(&self, key: Key) -> Option<(&Entry, bool)> {
        let waiting = || self.overflow.get(&key).map(|entry| (&**entry, true));
        self.entries.get(&key).map(|entry| (&**entry, false)).or_else(waiting)
    }

    /// The same for every entry whose group prefix is exactly `group`.
    pub fn flows(&self, side: Side, group: Ipv4Net) -> impl Iterator<Item = (Key, &Entry, bool)> {
        let all = side.key(group, Ipv4Net::default())..=side.key(group, Ipv4Addr::BROADCAST.into());
        let held = self.entries.range(all.clone()).map(|(key, entry)| (*key, &**entry, false));
        held.chain(self.overflow.range(all).map(|(key, entry)| (*key, &**entry, true)))
    }

    /// The entries in order, from the one that follows `after`.
    pub fn entries(&self, after: Option<Key>) -> impl Iterator<Item = (Key, &Entry)> {
        let entries = self.entries.range((after.map_or(Unbounded, Excluded), Unbounded));
        entries.map(|(key, entry)| (*key, &**entry))
    }

    /// All the groups that have an entry.
    pub fn groups(&self) -> BTreeSet<Groups> {
        let groups = self.entries.keys().chain(self.overflow.keys()).filter_map(|key| match *key {
            Key::Flow { group, .. } | Key::Pim { group, .. } => Some(Groups::Range(group)),
            Key::Core(core) => Some(Groups::Core(core)),
            Key::Rp(_) => None,
        });
        groups.collect()
    }

    pub fn set_listeners(&mut self, listeners: Vec<(PortId, Ipv4Addr)>) {
        if listeners != self.listeners {
            self.listeners = listeners;
            self.backlog.push(Item::Listeners, true);
        }
    }

    /// The entries in the cache, and those that wait for room.
    pub fn size(&self) -> (usize, usize) {
        (self.entries.len(), self.overflow.len())
    }

    pub fn set_port(&mut self, id: PortId, port: Option<Port>) {
        if self.ports.get(&id) != port.as_ref() {
            self.ports.remove(&id);
            self.ports.extend(port.map(|port| (id, port)));
            self.backlog.push(Item::Port(id), true);
        }
    }

    pub fn set_rendezvous(&mut self, side: Side, ranges: &BTreeMap<Ipv4Net, Rendezvous>) {
        let old = std::mem::replace(&mut self.rendezvous[side as usize], ranges.clone());
        for range in ranges.keys().chain(old.keys()) {
            if ranges.get(range) != old.get(range) {
                self.backlog.push(Item::Rendezvous(side, *range), true);
            }
        }
    }

    pub fn homes(&self) -> &[(Ipv4Net, Home)] {
        &self.homes
    }

    pub fn set_homes(&mut self, homes: Vec<(Ipv4Net, Home)>) {
        if homes != self.homes {
            self.homes = homes;
            self.backlog.push(Item::Homes, true);
        }
    }

    /// Follows a change in the kernel's addresses, routes or neighbours.
    pub fn follow(&mut self, network: &Network) {
        if !network.local_addresses().iter().eq(&self.local) {
            self.local = network.local_addresses().iter().copied().collect();
            self.backlog.push(Item::LocalAddresses, true);
        }
        for link in self.adjacencies.follow(network) {
            self.backlog.push(Item::Adjacency(link), true);
        }
    }

    /// The neighbours whose Ethernet addresses the entries need.
    pub fn next_hops(&self) -> Vec<Neighbor> {
        self.adjacencies.next_hops()
    }

    /// Has one resolved although no entry leads to it.
    pub fn resolve(&mut self, neighbor: Neighbor) {
        self.adjacencies.unresolved.insert(neighbor);
    }

    /// One that has only now become needed.
    pub fn poll_resolve(&mut self) -> Option<Neighbor> {
        self.adjacencies.poll_resolve()
    }

    /// Replaces all the entries whose group prefix is exactly `group`. Longer sources go first and
    /// removals last, so that a filtered source never slips through in between.
    pub fn set_flows(
        &mut self,
        network: &Network,
        side: Side,
        group: Ipv4Net,
        flows: BTreeMap<Ipv4Net, Forwarding>,
    ) {
        let key = |source| side.key(group, source);
        let stale: Vec<Key> = self.flows(side, group).map(|(key, ..)| key)
            .filter(|old| !matches!(old, Key::Flow { source, .. } | Key::Pim { source, .. } if flows.contains_key(source)))
            .collect();
        for (source, forwarding) in flows.into_iter().rev() {
            self.set(network, key(source), Some(forwarding));
        }
        for key in stale {
            self.set(network, key, None);
        }
    }

    pub fn set(&mut self, network: &Network, key: Key, forwarding: Option<Forwarding>) {
        let new = forwarding.map(|forwarding| self.share(network, forwarding));
        let old = match new {
            Some(new)
                if self.entries.len() >= self.capacity && !self.entries.contains_key(&key) =>
            {
                self.overflow.insert(key, new)
            }
            Some(new) => {
                let old = self.entries.insert(key, Arc::clone(&new));
                if old.as_ref().is_none_or(|old| !Arc::ptr_eq(old, &new)) {
                    self.backlog.push(Item::Entry(key), old.is_some());
                }
                old
            }
            None => self.remove(key),
        };
        if let Some(old) = old.filter(|old| Arc::strong_count(old) == 2) {
            self.shared.remove(&old);
            adjacencies::named_by(&old).for_each(|link| self.release(link));
        }
    }

    fn remove(&mut self, key: Key) -> Option<Arc<Entry>> {
        let Some(old) = self.entries.remove(&key) else { return self.overflow.remove(&key) };
        self.backlog.push(Item::Entry(key), true);
        self.fill();
        Some(old)
    }

    /// Gives what room there is to the entries that wait for it: a group's sources before the group,
    /// since they may be there to keep traffic out.
    fn fill(&mut self) {
        while self.entries.len() < self.capacity
            && let Some((key, entry)) = self.overflow.pop_last()
        {
            self.entries.insert(key, entry);
            self.backlog.push(Item::Entry(key), false);
        }
    }

    /// The one copy of the entry that `forwarding` describes.
    fn share(&mut self, network: &Network, forwarding: Forwarding) -> Arc<Entry> {
        let number = |hop: Hop| {
            let (link, is_new) = self.adjacencies.number(network, hop, None)?;
            if is_new {
                self.backlog.push(Item::Adjacency(link), true);
            }
            Some(link)
        };
        let entry = forwarding.into_entry(number);
        if let Some(shared) = self.shared.get(&entry) {
            return Arc::clone(shared);
        }
        adjacencies::named_by(&entry).for_each(|link| self.adjacencies.hold(link));
        Arc::clone(self.shared.get_or_insert(Arc::new(entry)))
    }
}
