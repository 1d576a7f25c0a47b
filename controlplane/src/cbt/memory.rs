//! What CBT writes in the [journal](crate::journal), and how a successor carries on from it.
//!
//! A remembered tree is its facts without their times. The successor takes each as just confirmed,
//! and at once asks its parents and tells its children, so that what no longer holds goes.

use std::collections::BTreeSet;

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::neighbors::Heard;
use super::tree::{Child, Origin, Purpose, Standing, Tree, Uplink, Wish};
use super::{Cbt, Context, Event, NOWHERE};
use crate::Time;
use crate::cores::CoreMap;
use crate::digest::digest;
use crate::network::{Link, Neighbor};
use crate::scope::Groups;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Subject {
    Cores,
    Port(PortId),
    Tree(Groups),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Memory {
    /// The mapping on which the trees were built.
    Cores(CoreMap),
    Port(PortMemory),
    Tree(TreeMemory),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PortMemory {
    id: PortId,
    footing: Footing,
    dr: Option<Ipv4Addr>,
    /// Each with its version and its preference.
    neighbors: Vec<(Ipv4Addr, u8, Option<u8>)>,
}

/// What must be as it was for a port's trees to hold.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Footing {
    version: u8,
    address: Ipv4Addr,
    speaks_cbt: bool,
    multicast: bool,
}

#[derive(Debug, Hash, Serialize, Deserialize)]
pub(crate) struct TreeMemory {
    groups: Groups,
    core: Option<Ipv4Addr>,
    parent: Option<Link>,
    root: bool,
    children: Vec<ChildMemory>,
    uplinks: Vec<UplinkMemory>,
    carriers: Vec<CarrierMemory>,
}

#[derive(Debug, Hash, Serialize, Deserialize)]
struct ChildMemory {
    link: Link,
    source: Ipv4Net,
    origin: Origin,
    wish: Wish,
    standing: Standing,
}

#[derive(Debug, Hash, Serialize, Deserialize)]
struct UplinkMemory {
    link: Link,
    source: Ipv4Net,
    wish: Wish,
    router: Option<Ipv4Addr>,
    retiring: bool,
    exchange: Option<Purpose>,
}

#[derive(Debug, Hash, Serialize, Deserialize)]
struct CarrierMemory {
    link: Link,
    source: Ipv4Net,
    router: Ipv4Addr,
    confirmed: bool,
    challenged: bool,
}

impl TreeMemory {
    fn of(groups: Groups, tree: &Tree) -> Self {
        // A router whose join still waits will send it again.
        let children = tree.children.iter().filter(|child| child.is_active() || !child.is_router());
        let children = children.map(|&Child { link, source, origin, wish, standing, .. }| {
            ChildMemory { link, source, origin, wish, standing }
        });
        let uplinks = tree.uplinks.iter().map(|uplink| {
            let Uplink { link, source, wish, router, retiring, .. } = *uplink;
            let exchange = uplink.exchange.as_ref().map(|exchange| exchange.purpose);
            UplinkMemory { link, source, wish, router, retiring, exchange }
        });
        let carriers = tree.carriers.iter().map(|it| CarrierMemory {
            link: it.link,
            source: it.source,
            router: it.router,
            confirmed: it.confirmed,
            challenged: it.challenged,
        });
        Self {
            groups,
            core: tree.core,
            parent: tree.parent,
            root: tree.root,
            children: children.collect(),
            uplinks: uplinks.collect(),
            carriers: carriers.collect(),
        }
    }
}

impl Cbt {
    /// The next subject that may have changed, and what is now to be remembered of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        loop {
            let subject = self.changed.pop()?;
            let memory = match subject {
                Subject::Cores => Some(Memory::Cores(self.cores.clone())),
                Subject::Port(id) => self.port_memory(id).map(Memory::Port),
                Subject::Tree(groups) => {
                    // Most settling only finds that a timer has been restarted.
                    let tree = self.forest.get(groups).map(|tree| TreeMemory::of(groups, tree));
                    if !self.forest.set_written(groups, digest(&tree)) {
                        continue;
                    }
                    tree.map(Memory::Tree)
                }
            };
            return Some((subject, memory));
        }
    }

    fn port_memory(&self, id: PortId) -> Option<PortMemory> {
        let port = self.ports.get(&id)?;
        let (address, speaks_cbt, multicast) = (port.address, port.speaks_cbt, port.multicast);
        let neighbors =
            port.neighbors.iter().map(|(it, heard)| (*it, heard.version, heard.preference));
        Some(PortMemory {
            id,
            footing: Footing { version: self.version as u8, address, speaks_cbt, multicast },
            dr: self.dr(id),
            neighbors: neighbors.collect(),
        })
    }

    /// Starts the journal, and takes up what a predecessor's held. The ports must have been set.
    pub(crate) fn recover(&mut self, cx: Context, memories: Vec<Memory>) {
        self.changed.start();
        self.changed.mark(Subject::Cores);
        self.ports.keys().for_each(|id| self.changed.mark(Subject::Port(*id)));
        let (mut resumed, mut trees, mut cores) =
            (BTreeSet::from([NOWHERE.port]), Vec::new(), None);
        for memory in memories {
            match memory {
                Memory::Cores(map) => cores = Some(map),
                Memory::Port(port) => resumed.extend(self.resume_port(cx, port)),
                Memory::Tree(tree) => trees.push(tree),
            }
        }
        for tree in trees {
            self.replant(cx.now, tree, |link| resumed.contains(&link.port));
        }
        for link in Vec::from_iter(resumed.iter().flat_map(|id| self.forest.links_of_port(*id))) {
            if self.ports.get(&link.port).is_some_and(|port| port.speaks_cbt) {
                self.start_echoes(cx.now, link);
                self.ask_now(cx.now, link);
                self.schedule_reply(cx.now, link, None);
            }
        }
        // The configuration may have changed meanwhile.
        if let Some(old) = cores.filter(|old| *old != self.cores) {
            self.follow_cores(cx, old);
        }
        self.enforce(cx);
    }

    /// Puts a port back as it was, in place of its cold start, if it still is what it was.
    fn resume_port(&mut self, cx: Context, memory: PortMemory) -> Option<PortId> {
        let id = memory.id;
        self.changed.mark(Subject::Port(id));
        self.port_memory(id).filter(|now| now.footing == memory.footing)?;
        self.outbox.withdraw(id);
        let port = self.ports.get_mut(&id)?;
        for (address, version, preference) in memory.neighbors {
            port.neighbors.insert(address, Heard { at: cx.now, version, preference });
            if version == memory.footing.version {
                self.events.push_back(Event::Greeting(Neighbor { port: id, address }));
            }
        }
        self.run_election(cx, id, |election| election.resume(cx.now, memory.dr));
        Some(id)
    }

    fn replant(&mut self, now: Time, memory: TreeMemory, holds: impl Fn(Link) -> bool) {
        let (groups, timers) = (memory.groups, self.timers);
        let mut tree = self.forest.check_out(groups);
        (tree.core, tree.root) = (memory.core, memory.root);
        tree.parent = memory.parent.filter(|link| holds(*link));
        for ChildMemory { link, source, origin, wish, standing } in memory.children {
            let is_it = |it: &&mut Child| {
                (it.link, it.source, it.origin, it.wish) == (link, source, origin, wish)
            };
            if let Some(child) = tree.children.iter_mut().find(is_it).filter(|_| holds(link)) {
                child.standing = standing;
            } else if holds(link) && origin != Origin::Configured {
                // IGMP, PIM or a program here confirms members at once, or they are gone.
                let leaving =
                    if origin == Origin::Members { now + timers.holdtime } else { Time::NEVER };
                let child = Child::new(now, link, source, origin, wish);
                tree.children.push(Child { standing, leaving, ..child });
            }
        }
        for it in memory.uplinks.into_iter().filter(|uplink| holds(uplink.link)) {
            let mut uplink = Uplink::new(now, it.link, it.source, it.wish);
            (uplink.router, uplink.retiring) = (it.router, it.retiring);
            it.exchange.into_iter().for_each(|purpose| uplink.begin(purpose, now, now));
            tree.uplinks.push(uplink);
        }
        for it in memory.carriers.into_iter().filter(|carrier| holds(carrier.link)) {
            let silence = timers.downstream_expire_time + timers.holdtime;
            let deadline = if it.challenged { now } else { now + silence };
            let carrier = tree.carrier(it.link, it.source, it.router, deadline);
            (carrier.confirmed, carrier.vouched) =
                (it.confirmed, now + timers.group_expire_time * 2);
            if !it.confirmed {
                carrier.promised = now + timers.holdtime;
            }
        }
        tree.children.shrink_to_fit();
        tree.uplinks.shrink_to_fit();
        // Indexed before any is settled, since a wide tree looks for its narrower ones.
        self.changed.mark(Subject::Tree(groups));
        self.forest.check_in(groups, tree, Time::NEVER);
        self.forest.mark_dirty([groups]);
    }
}
