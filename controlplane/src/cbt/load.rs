//! How much state the routers on each port make us hold, for the limits of `admission`.

use std::collections::BTreeSet;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::tree::{Standing, Tree};
use crate::scope::ANY;

/// What the routers on one port make us hold.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub trees: usize,
    pub sources: usize,
    /// The sources, and the trees with a state for any source.
    pub entries: usize,
    /// The trees in which a join of theirs waits.
    pub pending: usize,
}

/// One tree's part in a [`Load`]. It stands with the first of the port's links.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    has_any: bool,
    sources: u8,
    pending: bool,
}

impl Share {
    pub fn of(tree: &Tree, port: PortId) -> Self {
        let sources: BTreeSet<Ipv4Net> = tree.sources_for(port).filter(|it| *it != ANY).collect();
        let mut routers = tree.children.iter().filter(|it| it.is_router() && it.link.port == port);
        Self {
            has_any: tree.sources_for(port).any(|source| source == ANY),
            sources: sources.len().try_into().unwrap_or(u8::MAX),
            pending: routers.any(|child| child.standing == Standing::Waiting),
        }
    }
}

impl Load {
    pub fn combine(&mut self, share: Share, with: fn(usize, usize) -> usize) {
        self.trees = with(self.trees, (share.has_any || share.sources > 0).into());
        self.entries = with(self.entries, usize::from(share.sources) + usize::from(share.has_any));
        self.sources = with(self.sources, share.sources.into());
        self.pending = with(self.pending, share.pending.into());
    }
}
