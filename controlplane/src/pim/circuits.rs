//! PIM on a logical subnet (RFC 2337): what each peer asks, and the circuits that follow.
//!
//! A channel has a [`Leaf`] for each peer that has spoken of it, to us or to another router. The
//! leaves are the facts. The subnet's [`Interface`](super::state::Interface) is their sum, so the
//! macros of RFC 7761 see a LAN; only the cache entry names the peers again.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::state::{Downstream, Members, State};
use super::view::View;
use super::wire::{Channel, Entry, GroupSet};
use super::{Context, Counter, Pim};
use crate::Time;
use crate::cache::Forwarding;
use crate::igmp::Filter;
use crate::lis::Circuit;
use crate::network::{Link, Neighbor};

/// What one peer wants of one channel.
#[derive(Clone, Copy, Debug)]
pub struct Leaf {
    /// By its overlay address.
    pub peer: Neighbor,
    pub members: Option<Members>,
    /// The router at which it has joined, which may be this one, and the Expiry Timer.
    pub join: Option<(Ipv4Addr, Time)>,
    /// The Expiry Timer of its Prune(S,G,rpt).
    pub prune: Option<Time>,
}

impl Leaf {
    fn upstream(&self) -> Option<Ipv4Addr> {
        self.join.map(|(upstream, _)| upstream)
    }

    /// All but the timers.
    fn wishes(&self) -> (Option<Members>, Option<Ipv4Addr>, bool) {
        (self.members, self.upstream(), self.prune.is_some())
    }

    /// Whether it has joined or pruned.
    pub fn is_router(&self) -> bool {
        self.join.is_some() || self.prune.is_some()
    }

    fn is_empty(&self) -> bool {
        self.wishes() == (None, None, false)
    }

    pub fn deadline(&self) -> Time {
        self.join
            .map(|(_, expires)| expires)
            .into_iter()
            .chain(self.prune)
            .fold(Time::NEVER, Time::min)
    }
}

impl State {
    /// What is known about a peer, which may be nothing.
    fn leaf(&self, peer: Neighbor) -> Leaf {
        let found = self.leaves.binary_search_by_key(&peer, |leaf| leaf.peer);
        found.map_or(Leaf { peer, members: None, join: None, prune: None }, |at| self.leaves[at])
    }

    /// The same, to be changed.
    pub fn leaf_mut(&mut self, peer: Neighbor) -> &mut Leaf {
        let at = self.leaves.binary_search_by_key(&peer, |leaf| leaf.peer).unwrap_or_else(|at| {
            self.leaves.insert(at, Leaf { peer, members: None, join: None, prune: None });
            at
        });
        &mut self.leaves[at]
    }

    pub fn leaves_on(&self, port: PortId) -> impl Iterator<Item = &Leaf> + Clone {
        self.leaves.iter().filter(move |leaf| leaf.peer.port == port)
    }

    /// Forgets what the routers on a port have asked, or one of them.
    pub fn forget_leaves(&mut self, port: PortId, router: Option<Ipv4Addr>) {
        for leaf in self.leaves.iter_mut().filter(|leaf| leaf.peer.port == port) {
            if router.is_none_or(|router| router == leaf.peer.address) {
                (leaf.join, leaf.prune) = (None, None);
            }
        }
    }
}

impl Pim {
    /// How a port carries data, if it is a logical subnet.
    pub(super) fn circuit(&self, port: PortId) -> Option<Circuit> {
        self.ports.get(&port)?.circuit
    }

    /// Says what one host on a logical subnet wants of `group`.
    pub fn set_peer_members(&mut self, peer: Neighbor, group: Ipv4Addr, filter: Option<&Filter>) {
        let old = self.tib.select(group, |state| state.leaf(peer).members.is_some());
        for (channel, members) in self.memberships(group, old, filter) {
            self.note(channel, peer, |leaf| leaf.members = members);
        }
    }

    /// Changes a leaf, and says whether more than a timer has changed.
    fn note(&mut self, channel: Channel, peer: Neighbor, change: impl FnOnce(&mut Leaf)) -> bool {
        let old = self.tib.get(channel).unwrap_or(&self.no_state).leaf(peer);
        let mut new = old;
        change(&mut new);
        let is_news = old.wishes() != new.wishes();
        let is_refresh = !is_news && new.deadline() >= old.deadline();
        let state = if is_refresh {
            self.tib.touch(channel)
        } else if new.is_router() && new.members == old.members {
            self.admit(peer.port, channel)
        } else {
            Some(self.tib.create(channel))
        };
        let Some(state) = state else { return false };
        if !old.is_empty() || is_news {
            *state.leaf_mut(peer) = new;
        }
        is_news
    }

    /// Records what `from` asks of `upstream`, be that this router or another. A prune takes effect
    /// at once, since it speaks for nobody else.
    pub(super) fn track(
        &mut self,
        cx: Context,
        from: Neighbor,
        upstream: Ipv4Addr,
        set: &GroupSet,
        expires: Time,
    ) {
        let (group, shared) = (set.group, Channel::shared(set.group));
        let of = |source| Channel { group, source };
        for entry in &set.joins {
            match *entry {
                Entry::Shared(rp) if self.rp_of(group) != Some(rp) => {
                    self.counters.count(Counter::WrongRp);
                }
                Entry::Shared(_) => {
                    self.add_leaf(cx, shared, from, (upstream, expires));
                    let repeated: BTreeSet<_> = set.prunes.iter().collect();
                    for channel in self.tib.select(group, |state| state.leaf(from).prune.is_some())
                    {
                        if !repeated.contains(&Entry::Rpt(channel.source)) {
                            self.note(channel, from, |leaf| leaf.prune = None);
                        }
                    }
                }
                Entry::Rpt(source) => drop(self.note(of(source), from, |leaf| leaf.prune = None)),
                Entry::Source(source) => self.add_leaf(cx, of(source), from, (upstream, expires)),
            }
        }
        let leave = |leaf: &mut Leaf| leaf.join = leaf.join.filter(|join| join.0 != upstream);
        for entry in &set.prunes {
            match *entry {
                Entry::Shared(_) => self.note(shared, from, leave),
                Entry::Source(source) => self.note(of(source), from, leave),
                Entry::Rpt(source) => self.note(of(source), from, |it| it.prune = Some(expires)),
            };
        }
    }

    fn add_leaf(&mut self, cx: Context, channel: Channel, from: Neighbor, join: (Ipv4Addr, Time)) {
        let is_new = self.note(channel, from, |leaf| leaf.join = Some(join));
        let (Some(port), Some(state)) = (self.ports.get(&from.port), self.tib.touch(channel))
        else {
            return;
        };
        // A router that cannot turn suppression off takes this join for its own.
        let mut may_be_silenced = false;
        for (&address, _) in port.neighbors.iter().filter(|(_, heard)| !heard.hello.tracking) {
            let leaf = state.leaves.iter_mut().find(|it| it.peer == Neighbor { address, ..from });
            match leaf.and_then(|leaf| leaf.join.as_mut()) {
                Some(theirs) if theirs.0 == join.0 => theirs.1 = theirs.1.max(join.1),
                Some(_) => {}
                None => may_be_silenced = true,
            }
        }
        if port.address == Some(join.0) {
            if state.on(from.port).lost_to().is_some() {
                state.on_mut(from.port).forget_loss();
                self.tib.mark_dirty(vec![channel]);
            }
            if is_new && may_be_silenced {
                // If it joined before we could hear it, only a PruneEcho makes it speak again.
                let (us, rp) = (Neighbor { address: join.0, ..from }, self.rp_of(channel.group));
                self.outbox.tree(Some(us), channel, channel.target(rp), false);
            }
        } else if is_new && !channel.is_shared() {
            self.follow_to_source(cx, channel);
        }
    }

    /// 4.2: another router has moved to the source's tree. Only news does this, or two routers
    /// would keep each other there for ever.
    fn follow_to_source(&mut self, cx: Context, channel: Channel) {
        let mut state = self.snapshot(cx, channel);
        let has_members = self.view(channel, &state).any(View::rpt_olist);
        if has_members
            && state.keepalive.is_none()
            && !state.route.attached
            && self.has_spare_meter()
        {
            self.keep_alive(cx.now, channel, &mut state, self.timers.keepalive_period);
            self.store(channel, state);
        }
    }

    /// 4.2.1: whether a datagram from `peer`, an underlay address, shows that others on its subnet
    /// are on the source's tree, where we belong too.
    pub(super) fn is_latecomer(&self, cx: Context, view: View, peer: Neighbor) -> bool {
        let us = self.address(peer.port);
        let has_moved = |leaf: &Leaf| leaf.join.is_some() && leaf.upstream() != us;
        view.any(View::rpt_olist)
            && (view.own.leaves_on(peer.port).any(has_moved)
                || is_other_than(cx, peer, view.rpt_neighbor()))
    }

    /// Runs the leaves' timers, and sums them up for each subnet.
    pub(super) fn sum_leaves(&self, now: Time, channel: Channel, state: &mut State) {
        const STANDING: Downstream = Downstream { expires: Time::NEVER, pending: Time::NEVER };
        let ports: BTreeSet<PortId> = state.leaves.iter().map(|leaf| leaf.peer.port).collect();
        state.leaves.retain_mut(|leaf| {
            leaf.join.take_if(|(_, expires)| *expires <= now);
            leaf.prune.take_if(|expires| *expires <= now);
            !leaf.is_empty()
        });
        for port in ports {
            let (view, us) = (self.view(channel, state), self.address(port));
            let is_ours = |leaf: &&Leaf| leaf.join.is_some() && leaf.upstream() == us;
            let joined = view.own.leaves_on(port).any(|leaf| is_ours(&leaf));
            let mut on_rpt = view.shared.leaves_on(port).filter(is_ours).peekable();
            let pruned =
                on_rpt.peek().is_some() && on_rpt.all(|it| view.own.leaf(it.peer).prune.is_some());
            drop(on_rpt);
            let interface = state.on_mut(port);
            (interface.join, interface.prune) =
                (joined.then_some(STANDING), pruned.then_some(STANDING));
        }
    }

    /// Turns an entry's subnets into circuits.
    pub(super) fn dedicate(&self, view: View, entry: &mut Forwarding) {
        let route = view.own.route;
        if let Some(port) = route.port.filter(|port| self.circuit(*port).is_some()) {
            if route.local {
                // The sender is a program here, and so we are the root of every circuit for it.
                entry
                    .outputs
                    .extend((!self.leaves(view, port).is_empty()).then_some(Link::from(port)));
            } else if entry.accept == [port.into()].into() && !entry.decapsulate {
                // 4.3. The workers see to it where an entry takes from elsewhere too.
                entry.outputs.remove(&port.into());
                // Two roots never see each other's copies, so no Assert would silence one.
                if let Some(upstream) = view.rpf_neighbor().filter(|_| view.own.spt) {
                    entry.accept = [upstream.into()].into();
                }
            }
        }
        entry.all_outputs().for_each(|outputs| self.name_leaves(view, outputs));
    }

    fn name_leaves(&self, view: View, outputs: &mut BTreeSet<Link>) {
        let is_dedicated = |link: &Link| self.circuit(link.port) == Some(Circuit::Dedicated);
        for link in outputs.extract_if(.., is_dedicated).collect::<Vec<_>>() {
            outputs.extend(self.leaves(view, link.port).into_iter().map(Link::from));
        }
    }

    /// The peers on the channel's dedicated circuit (4.1).
    fn leaves(&self, view: View, port: PortId) -> BTreeSet<Neighbor> {
        let us = self.address(port);
        let is_sender = view.own.route.local && view.is_rpf(port);
        let is_root = !view.channel.is_shared() && (is_sender || view.own.on(port).join.is_some());
        let known = view.own.leaves_on(port).chain(view.shared.leaves_on(port));
        let known = known.map(|it| (view.own.leaf(it.peer), view.shared.leaf(it.peer)));
        let routers = known.clone().filter(|(own, shared)| {
            let on_rpt = shared.join.is_some() && own.prune.is_none();
            // 4.2.1: the root of a source's tree adds those that are still on another's shared one.
            let is_late = is_root && own.join.is_none();
            (own.join.is_some() && own.upstream() == us)
                || (on_rpt && (shared.upstream() == us || is_late))
        });
        let mut leaves: BTreeSet<Neighbor> = routers.map(|(own, _)| own.peer).collect();
        // The DR may not pass on what it gets from the subnet, so whoever serves it serves the hosts.
        let serves_dr = self.dr(port).is_some_and(|address| {
            Some(address) == us || leaves.contains(&Neighbor { port, address })
        });
        if serves_dr || is_sender || view.own.on(port).is_winner() {
            let hosts = known
                .filter(|(own, shared)| own.members.or(shared.members) == Some(Members::Include));
            leaves.extend(hosts.map(|(own, _)| own.peer));
        }
        leaves
    }
}

/// Whether `router` is known to be another than the peer with this underlay address.
pub fn is_other_than(cx: Context, peer: Neighbor, router: Option<Neighbor>) -> bool {
    let owner =
        router.filter(|it| it.port == peer.port).and_then(|it| cx.network.subnets.owner(it));
    owner.is_some_and(|owner| owner != peer.address)
}
