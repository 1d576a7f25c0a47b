//! The manager's half of the cache: it turns updates into changes that cost a worker little.
//!
//! Equal entries share one rule, so a million groups with the same outputs keep one output set in
//! the processor's cache. The compiler mirrors every key, which lets it skip updates that change
//! nothing, refuse those for which the tables have no room, and sweep after a resynchronisation.

use std::any::Any;
use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::Ipv4Net;
use pith_ipc::{Allowed, Entry, LinkId, PortId, Rendezvous, Update};

use super::flows::{FlowKey, RuleId};
use super::links::Links;
use super::table::{Change, Table};
use super::{Medium, Side};

/// An entry was refused for want of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the forwarding cache is full at {0} entries: raise max_groups")]
pub struct CacheFull(pub usize);

#[derive(Debug)]
struct Flow {
    rule: RuleId,
    /// Set by `SyncBegin` and cleared by the key's next update.
    stale: bool,
}

#[derive(Debug)]
struct Rule {
    entry: Arc<Entry>,
    flows: u32,
}

/// A part of the [`Links`] that goes unless a resynchronisation states it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Part {
    Adjacency(LinkId),
    Range(Side, Ipv4Net),
    Guard(PortId),
    Homes,
    Listeners,
    Encapsulators,
}

/// A resynchronisation under way.
#[derive(Debug)]
struct Resync {
    stale: HashSet<Part>,
    /// New entries that must wait for the stale ones to make room.
    waiting: HashMap<FlowKey, Entry>,
}

/// What the control plane has said so far.
#[derive(Debug)]
pub struct Compiler {
    max_entries: usize,
    flows: HashMap<FlowKey, Flow>,
    rules: Vec<Option<Rule>>,
    rule_ids: HashMap<Arc<Entry>, RuleId>,
    free_ids: Vec<RuleId>,
    links: Arc<Links>,
    /// Whether `links` differs from what the tables were last sent.
    links_changed: bool,
    resync: Option<Resync>,
    changes: VecDeque<Change>,
    /// What tables may still hold, oldest first. It is freed here, never by a worker.
    garbage: VecDeque<Arc<dyn Any + Send + Sync>>,
}

impl Compiler {
    /// A compiler for empty tables of `max_entries`.
    pub fn new(ports: usize, max_entries: usize) -> Self {
        Self {
            max_entries,
            flows: HashMap::new(),
            rules: Vec::new(),
            rule_ids: HashMap::new(),
            free_ids: Vec::new(),
            links: Arc::new(Links::new(ports)),
            links_changed: false,
            resync: None,
            changes: VecDeque::new(),
            garbage: VecDeque::new(),
        }
    }

    /// The number of entries.
    pub fn entries(&self) -> usize {
        self.flows.len()
    }

    /// Changes the room for entries. Those beyond it stay, and no new one is taken meanwhile.
    ///
    /// After an increase, every table must be replaced by a new [`table`](Self::table) before the
    /// next update.
    pub fn set_max_entries(&mut self, max_entries: usize) {
        self.max_entries = max_entries;
    }

    /// A table of all that has been compiled. No change may be waiting.
    pub fn table(&self, seed: u64) -> Table {
        let mut table = Table::new(self.max_entries.max(self.flows.len()), seed);
        table.apply(Change::Links(Arc::clone(&self.links)));
        for (id, rule) in (0..).zip(&self.rules) {
            table.apply(Change::Rule(id, rule.as_ref().map(|rule| Arc::clone(&rule.entry))));
        }
        self.flows.iter().for_each(|(key, flow)| table.apply(Change::Flow(*key, Some(flow.rule))));
        table
    }

    /// Whether any entry, adjacency or listener names a port.
    pub fn names(&self, port: PortId) -> bool {
        let waiting = self.resync.iter().flat_map(|resync| resync.waiting.values());
        let mut entries = self.rule_ids.keys().map(Arc::as_ref).chain(waiting);
        self.links.names(port) || entries.any(|entry| entry.ports().any(|named| named == port))
    }

    /// Takes an update that has passed [`Update::check`], and queues the changes that follow.
    pub fn compile(&mut self, update: &Update) -> Result<(), CacheFull> {
        match update {
            Update::SyncBegin => self.begin_resync(),
            Update::SyncEnd => return self.end_resync(),
            Update::LocalAddresses(addresses) => self.edit_links().set_local_addresses(addresses),
            Update::Port(port, state) => self.edit_links().set_port(*port, state.clone()),
            Update::Homes(homes) => self.restate(Part::Homes).set_homes(homes),
            Update::Listeners(all) => self.restate(Part::Listeners).set_listeners(all),
            Update::Guard(port, guard) => {
                self.restate(Part::Guard(*port)).set_guard(*port, guard.as_ref())
            }
            Update::Encapsulators(allowed) => {
                self.restate(Part::Encapsulators).set_encapsulators(allowed.clone())
            }
            Update::Adjacency(link, adjacency) => {
                self.restate(Part::Adjacency(*link)).set_adjacency(*link, *adjacency)
            }
            Update::Rendezvous(groups, cores) => self.set_range((Side::Plain, *groups), cores),
            Update::Rps(groups, rps) => self.set_range((Side::Pim, *groups), rps),
            Update::StaleTime(_) => {}
            Update::Entry(key, entry) => {
                let key = FlowKey::from(*key);
                if let Some(resync) = &mut self.resync {
                    resync.waiting.remove(&key);
                }
                match entry {
                    Some(entry) => return self.set(key, entry),
                    None => self.remove(key),
                }
            }
        }
        Ok(())
    }

    /// Says what carries a port that has no sockets.
    pub(crate) fn set_medium(&mut self, port: PortId, medium: Medium) {
        self.edit_links().set_medium(port, medium);
    }

    /// The ports and adjacencies, as last stated.
    pub(crate) fn links(&self) -> &Links {
        &self.links
    }

    /// The next change that every table must take.
    pub fn next_change(&mut self) -> Option<Change> {
        self.publish_links();
        self.changes.pop_front()
    }

    /// Frees what every table has let go of.
    pub fn collect_garbage(&mut self) {
        while self.garbage.pop_front_if(|held| Arc::strong_count(held) == 1).is_some() {}
        if self.changes.is_empty() {
            // A sweep can queue a change for every entry.
            self.changes.shrink_to(1024);
        }
    }

    fn edit_links(&mut self) -> &mut Links {
        if !mem::replace(&mut self.links_changed, true) {
            self.garbage.push_back(self.links.clone());
        }
        Arc::make_mut(&mut self.links)
    }

    /// The links, for an update that states one part of them.
    fn restate(&mut self, part: Part) -> &mut Links {
        if let Some(resync) = &mut self.resync {
            resync.stale.remove(&part);
        }
        self.edit_links()
    }

    fn set_range(&mut self, (side, groups): (Side, Ipv4Net), roots: &Option<Rendezvous>) {
        self.restate(Part::Range(side, groups)).set_range((side, groups), roots.clone());
    }

    fn publish_links(&mut self) {
        if mem::take(&mut self.links_changed) {
            Arc::make_mut(&mut self.links).derive();
            self.changes.push_back(Change::Links(Arc::clone(&self.links)));
        }
    }

    fn emit(&mut self, change: Change) {
        self.publish_links();
        self.changes.push_back(change);
    }

    fn set(&mut self, key: FlowKey, entry: &Entry) -> Result<(), CacheFull> {
        if self.flows.len() >= self.max_entries && !self.flows.contains_key(&key) {
            let resync = self.resync.as_mut().filter(|sync| sync.waiting.len() < self.max_entries);
            resync.ok_or(CacheFull(self.max_entries))?.waiting.insert(key, entry.clone());
            return Ok(());
        }
        let rule = self.hold(entry);
        let old = self.flows.insert(key, Flow { rule, stale: false }).map(|flow| flow.rule);
        if old != Some(rule) {
            self.emit(Change::Flow(key, Some(rule)));
        }
        if let Some(old) = old {
            self.release(old);
        }
        Ok(())
    }

    fn remove(&mut self, key: FlowKey) {
        if let Some(flow) = self.flows.remove(&key) {
            self.emit(Change::Flow(key, None));
            self.release(flow.rule);
        }
    }

    /// Counts one more flow for the rule that equals `entry`, which is defined if it is new.
    fn hold(&mut self, entry: &Entry) -> RuleId {
        let id = self.rule_ids.get(entry).copied().unwrap_or_else(|| self.define(entry));
        if let Some(rule) = &mut self.rules[id as usize] {
            rule.flows += 1;
        }
        id
    }

    fn define(&mut self, entry: &Entry) -> RuleId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.rules.push(None);
            self.rules.len() as RuleId - 1
        });
        let entry = Arc::new(entry.clone());
        self.rule_ids.insert(Arc::clone(&entry), id);
        self.emit(Change::Rule(id, Some(Arc::clone(&entry))));
        self.rules[id as usize] = Some(Rule { entry, flows: 0 });
        id
    }

    fn release(&mut self, id: RuleId) {
        let unused = self.rules[id as usize].take_if(|rule| {
            rule.flows -= 1;
            rule.flows == 0
        });
        if let Some(rule) = unused {
            self.rule_ids.remove(&rule.entry);
            self.free_ids.push(id);
            self.emit(Change::Rule(id, None));
            self.garbage.push_back(rule.entry);
        }
    }

    fn begin_resync(&mut self) {
        self.flows.values_mut().for_each(|flow| flow.stale = true);
        let stale = (self.links.adjacency_keys().map(Part::Adjacency))
            .chain(self.links.range_keys().map(|(side, groups)| Part::Range(side, groups)))
            .chain(self.links.guard_keys().map(Part::Guard))
            .chain([Part::Homes, Part::Listeners, Part::Encapsulators]);
        self.resync = Some(Resync { stale: stale.collect(), waiting: HashMap::new() });
    }

    fn end_resync(&mut self) -> Result<(), CacheFull> {
        let Some(resync) = self.resync.take() else { return Ok(()) };
        let stale: Vec<_> = self.flows.extract_if(|_, flow| flow.stale).collect();
        for (key, flow) in stale {
            self.emit(Change::Flow(key, None));
            self.release(flow.rule);
        }
        for part in resync.stale {
            let links = self.edit_links();
            match part {
                Part::Adjacency(link) => links.set_adjacency(link, None),
                Part::Range(side, groups) => links.set_range((side, groups), None),
                Part::Guard(port) => links.set_guard(port, None),
                Part::Homes => links.set_homes(&[]),
                Part::Listeners => links.set_listeners(&[]),
                Part::Encapsulators => links.set_encapsulators(Allowed::Any),
            }
        }
        resync.waiting.iter().try_for_each(|(key, entry)| self.set(*key, entry))
    }
}
