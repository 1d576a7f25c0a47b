//! From the protocols' entries to the cache's.
//!
//! CBT states what becomes of datagrams on its side of the cache, and PIM on the other. On a border
//! router each side's entry also gets the outputs of the other, and a datagram crosses in one
//! lookup. These are the rules of RFC 2715, with the route to the source choosing the side from
//! which it is taken.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Key;

use super::Router;
use crate::Time;
use crate::border::Role;
use crate::cache::{Forwarding, Senders, Side};
use crate::network::{Context, Link, covering};
use crate::pim::wire::Channel;
use crate::pim::{INSIDE, PROGRAMS, Pim};
use crate::scope::{ANY, Groups};

/// The entries of one set of groups, by source.
pub(super) type Flows = BTreeMap<Ipv4Net, Forwarding>;

const INSIDE_LINK: Link = Link { port: INSIDE, peer: None };

impl Router {
    /// Installs the entries of some groups, on both sides.
    pub(super) fn refresh(&mut self, now: Time, groups: Groups) {
        let cx = Context { now, network: &self.network };
        let (mut inside, mut outside) = (self.cbt_flows(cx, groups), Flows::new());
        match groups.single().filter(|_| self.speaks_pim) {
            Some(group) => {
                let listed = self.pim.sources(group).map(Ipv4Net::from).chain([ANY]);
                let trees = std::mem::take(&mut inside);
                for source in listed.chain(trees.keys().copied()).collect::<BTreeSet<_>>() {
                    let [ours, theirs] = self.entries(cx, group, source, &trees);
                    inside.extend(ours.map(|entry| (source, entry)));
                    outside.extend(theirs.map(|entry| (source, entry)));
                }
            }
            None => inside.values_mut().for_each(|entry| self.play_role(groups, entry)),
        }
        match groups {
            Groups::Core(core) => {
                inside.values_mut().for_each(|entry| self.place(groups, entry));
                self.cache.set(&self.network, Key::Core(core), inside.remove(&ANY))
            }
            Groups::Range(group) => {
                for (side, mut flows) in [(Side::Cbt, inside), (Side::Pim, outside)] {
                    if side == Side::Cbt || self.speaks_pim {
                        self.static_routes[side as usize].overlay(group, &mut flows);
                        flows.values_mut().for_each(|entry| self.place(groups, entry));
                        self.cache.set_flows(&self.network, side, group, flows);
                    }
                }
            }
        }
    }

    /// Installs the entries of one channel, without a look at the group's other sources.
    pub(super) fn refresh_channel(&mut self, now: Time, channel: Channel) {
        let (group, source) = (Ipv4Net::from(channel.group), Ipv4Net::from(channel.source));
        if channel.is_shared() || self.static_routes.iter().any(|routes| routes.covers(group)) {
            return self.refresh(now, Groups::Range(group));
        }
        let cx = Context { now, network: &self.network };
        let entries =
            self.entries(cx, channel.group, source, &self.cbt_flows(cx, Groups::Range(group)));
        for (side, mut entry) in [Side::Cbt, Side::Pim].into_iter().zip(entries) {
            entry.iter_mut().for_each(|entry| self.place(Groups::Range(group), entry));
            self.cache.set(&self.network, side.key(group, source), entry);
        }
    }

    pub(super) fn cbt_flows(&self, cx: Context, groups: Groups) -> Flows {
        let filter = |link| self.igmp.link_filter(link, groups.single()?);
        let mut flows: Flows = self.cbt.forwarding(cx, groups, filter).into_iter().collect();
        if groups.single().is_some_and(|group| self.listened(Side::Cbt, group).is_some()) {
            flows.values_mut().for_each(|entry| entry.outputs.extend([Link::from(PROGRAMS)]));
        }
        flows
    }

    /// The entries that a source, or a prefix of them, needs of its own: CBT's side, then PIM's.
    fn entries(
        &self,
        cx: Context,
        group: Ipv4Addr,
        source: Ipv4Net,
        trees: &Flows,
    ) -> [Option<Forwarding>; 2] {
        let channel = (source.prefix_len() == 32).then(|| Channel { group, source: source.addr() });
        let own = channel.and_then(|channel| self.pim.forwarding(cx, channel));
        let (is_listed, crosses) = (trees.contains_key(&source), self.crossing.includes(group));
        let is_exported = own.as_ref().is_some_and(|own| own.accept.contains(&INSIDE_LINK));
        let shared =
            (source == ANY || is_listed).then(|| self.pim.forwarding(cx, Channel::shared(group)));
        let shared = shared.flatten();
        let inherited = || self.inherited(cx, group, source, trees);

        let exports = if is_exported { own.as_ref() } else { shared.as_ref().filter(|_| crosses) };
        let inside = (is_listed || exports.is_some()).then(|| {
            let mut entry = inherited();
            self.play_role(group.into(), &mut entry);
            if let Some(pim) = exports {
                let outputs = pim.switch.as_ref().map_or(&pim.outputs, |(_, outputs)| outputs);
                entry.outputs.extend(outputs.iter().filter(|link| **link != INSIDE_LINK));
                if is_exported {
                    (entry.register, entry.watch, entry.meter) =
                        (pim.register, pim.watch, pim.meter);
                }
            }
            entry
        });
        let outside = own.or(shared).map(|mut entry| {
            entry.accept.remove(&INSIDE_LINK);
            entry.switch.take_if(|(port, _)| *port == INSIDE);
            for outputs in entry.all_outputs() {
                if outputs.remove(&INSIDE_LINK) && !is_exported {
                    outputs.extend(inherited().outputs);
                }
            }
            Forwarding { register: entry.register && !is_exported, border: crosses, ..entry }
        });
        [inside, outside]
    }

    /// The entry that CBT alone would have the workers find for these sources of a group.
    fn inherited(
        &self,
        cx: Context,
        group: Ipv4Addr,
        source: Ipv4Net,
        trees: &Flows,
    ) -> Forwarding {
        let best =
            |flows: &Flows| flows.iter().rfind(|it| it.0.contains(&source)).map(|it| it.1.clone());
        let core = self.cbt.core_of(group.into()).map(Groups::Core);
        let mut wider = covering(group.into()).skip(1).take(28).map(Groups::Range).chain(core);
        best(trees)
            .or_else(|| wider.find_map(|it| best(&self.cbt_flows(cx, it))))
            .unwrap_or_default()
    }

    /// Adds to an entry of CBT's what a border router that owns the groups' core does.
    fn play_role(&self, groups: Groups, entry: &mut Forwarding) {
        if self.roles.is_empty() {
            return;
        }
        match self.cbt.core_of(groups).and_then(|core| self.roles.get(&core)) {
            Some(Role::Designated) => (entry.register, entry.watch) = (true, true),
            Some(Role::Standby(deputy)) => {
                entry.decapsulate = true;
                if entry.accept.is_empty() {
                    entry.senders = Senders::Tunnel(deputy.address);
                    entry.relay = Some(deputy.address);
                }
            }
            Some(Role::Electing) | None => {}
        }
    }

    /// Installs the rules for senders whose groups have no tree here.
    pub(super) fn refresh_cores(&mut self, now: Time) {
        let cores: BTreeSet<_> = self.cbt.core_map().cores().collect();
        cores.into_iter().for_each(|core| self.refresh(now, Groups::Core(core)));
        self.cache.set_rendezvous(Side::Cbt, self.cbt.rendezvous());
    }

    /// The same for PIM.
    pub(super) fn refresh_rps(&mut self, now: Time) {
        let (cx, ranges) = (Context { now, network: &self.network }, self.pim.rendezvous());
        let rps: BTreeSet<_> = ranges.values().flat_map(|range| &range.cores).copied().collect();
        for rp in &rps {
            self.cache.set(&self.network, Key::Rp(*rp), Some(Pim::rp_entry(cx, *rp)));
        }
        self.cache.set_rendezvous(Side::Pim, ranges);
        for former in std::mem::replace(&mut self.rps, rps).difference(&self.rps) {
            self.cache.set(&self.network, Key::Rp(*former), None);
        }
    }
}
