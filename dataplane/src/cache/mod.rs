//! The forwarding cache, and the decision that it makes for each datagram. Nothing here does I/O.
//!
//! The cache has two halves. The [`Compiler`] lives in the manager: it remembers what the control
//! plane has said, does all allocation, and turns each [`Update`] into [`Change`]s. Each worker
//! owns a [`Table`], to which it applies those changes between batches. A [`Cache`] is both halves
//! in one thread, for a simulator or a test.

mod buckets;
mod compiler;
mod decision;
mod flows;
mod index;
mod links;
mod media;
mod memo;
mod prefixes;
mod table;
#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;

pub use compiler::{CacheFull, Compiler};
pub(crate) use decision::is_plain;
pub use decision::{Outputs, Verdict};
pub(crate) use flows::{FlowKey, RuleId};
pub(crate) use links::Links;
pub(crate) use media::{Medium, Way};
use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, LinkId, Mac, Port, PortId, Update};
pub use table::{Change, Table};

/// How a datagram reached the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ingress {
    /// In a frame of its own.
    Port {
        /// Where the frame arrived.
        port: PortId,
        /// The frame's source address, which tells peers apart.
        from: Mac,
    },
    /// From a peer on a logical subnet.
    Peer {
        /// The subnet.
        port: PortId,
        /// The peer.
        link: LinkId,
    },
    /// From a program on this machine that sends on a logical subnet. No other router hears it, so
    /// this one acts for it, designated or not.
    Host {
        /// The subnet.
        port: PortId,
    },
    /// Out of an IP-in-IP tunnel that ends here.
    Decapsulated,
    /// Out of a PIM Register.
    Register {
        /// The outer source.
        from: Ipv4Addr,
        /// The outer destination.
        to: Ipv4Addr,
    },
}

/// The two sets of keys. A datagram is looked up in the one of the side by which it came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    Plain,
    Pim,
}

/// A whole forwarding cache, with the workers' own lookup and decision.
#[derive(Debug)]
pub struct Cache {
    compiler: Compiler,
    table: Table,
}

impl Cache {
    /// An empty cache. It takes about 64 bytes for each of `max_entries` at once.
    pub fn new(ports: usize, max_entries: usize, seed: u64) -> Self {
        Self { compiler: Compiler::new(ports, max_entries), table: Table::new(max_entries, seed) }
    }

    /// Applies an update that has passed [`Update::check`].
    pub fn apply(&mut self, update: &Update) -> Result<(), CacheFull> {
        let result = self.compiler.compile(update);
        while let Some(change) = self.compiler.next_change() {
            self.table.apply(change);
        }
        self.compiler.collect_garbage();
        result
    }

    /// The links that get a copy of a datagram, at least one, or why it is dropped.
    pub fn decide(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<Outputs<'_>, Counter> {
        self.verdict(ingress, source, group).outputs
    }

    /// That, and the meter and the signal that go with it.
    pub fn verdict(&self, ingress: Ingress, source: Ipv4Addr, group: Ipv4Addr) -> Verdict<'_> {
        self.table.verdict(ingress, source, group)
    }

    /// Checks that a tunnel packet from `from`, with a datagram of `group` inside, may arrive on
    /// `port`. A [`verdict`](Self::verdict) is not told enough to.
    pub fn admit_tunnelled(
        &self,
        port: PortId,
        from: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<(), Counter> {
        self.table.links().admit_encapsulator(from)?;
        self.table.links().admit(port, group)
    }

    /// What is known of a port. A copy leaves only by one that is up.
    pub fn port(&self, port: PortId) -> Option<&Port> {
        self.table.links().port(port)
    }

    /// Where a link that is not a port leads. With none, its copy is dropped.
    pub fn adjacency(&self, link: LinkId) -> Option<&Adjacency> {
        self.table.links().adjacency(link)
    }

    /// The number of entries.
    pub fn entries(&self) -> usize {
        self.compiler.entries()
    }
}
