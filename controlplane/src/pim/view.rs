//! The macros of RFC 7761 (4.1.5, 4.5 and 4.6), under its names and one interface at a time.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::state::{Claim, Members, Register, State};
use super::wire::Channel;
use super::{INSIDE, PROGRAMS, Pim};
use crate::network::Neighbor;

/// One channel's state, with what it inherits.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub pim: &'a Pim,
    pub channel: Channel,
    pub own: &'a State,
    /// The group's (*,G) state, which may be `own`, or empty.
    pub shared: &'a State,
}

impl Pim {
    pub(super) fn view<'a>(&'a self, channel: Channel, own: &'a State) -> View<'a> {
        let shared = match channel.is_shared() {
            true => own,
            false => self.tib.get(Channel::shared(channel.group)).unwrap_or(&self.no_state),
        };
        View { pim: self, channel, own, shared }
    }
}

impl View<'_> {
    /// The view of the group's (*,G).
    pub fn star(self) -> Self {
        Self { channel: Channel::shared(self.channel.group), own: self.shared, ..self }
    }

    /// The ports that pass a test, of those about which either state knows anything.
    pub fn ports(self, test: impl Fn(Self, PortId) -> bool) -> BTreeSet<PortId> {
        self.known_ports().filter(|port| test(self, *port)).collect()
    }

    /// Whether there is any such port.
    pub fn any(self, test: impl Fn(Self, PortId) -> bool) -> bool {
        self.known_ports().any(|port| test(self, port))
    }

    fn known_ports(self) -> impl Iterator<Item = PortId> {
        self.own.interfaces.iter().chain(&self.shared.interfaces).map(|interface| interface.port)
    }

    pub fn i_am_dr(self, port: PortId) -> bool {
        match port {
            INSIDE => self.pim.crossing.includes(self.channel.group),
            PROGRAMS => true,
            _ => self.pim.is_designated(port),
        }
    }

    /// Whether this is RPF_interface(S) or, for (*,G), RPF_interface(RP(G)).
    pub fn is_rpf(self, port: PortId) -> bool {
        self.own.route.port == Some(port)
    }

    /// lost_assert(*,G,I) or lost_assert(S,G,I).
    fn lost_assert(self, port: PortId) -> bool {
        let beats_us = |winner| self.channel.is_shared() || winner < self.claim(port);
        !self.is_rpf(port) && self.own.on(port).lost_to().is_some_and(beats_us)
    }

    /// lost_assert(S,G,rpt,I).
    fn lost_assert_rpt(self, port: PortId) -> bool {
        let upstream = self.star().is_rpf(port) || (self.is_rpf(port) && self.own.spt);
        !upstream && self.own.on(port).lost_to().is_some()
    }

    /// Whether it is for us to serve the hosts on a port with this channel.
    fn serves(self, port: PortId) -> bool {
        (self.i_am_dr(port) && !self.lost_assert(port)) || self.own.on(port).is_winner()
    }

    /// pim_include(*,G) or pim_include(S,G).
    pub fn pim_include(self, port: PortId) -> bool {
        self.own.on(port).members == Some(Members::Include) && self.serves(port)
    }

    /// pim_include(*,G) (-) pim_exclude(S,G).
    pub fn includes_by_group(self, port: PortId) -> bool {
        self.star().pim_include(port) && self.own.on(port).members != Some(Members::Exclude)
    }

    /// joins (+) pim_include, of this channel alone.
    fn is_wanted(self, port: PortId) -> bool {
        self.own.on(port).join.is_some() || self.pim_include(port)
    }

    /// immediate_olist(*,G) or immediate_olist(S,G).
    pub fn immediate_olist(self, port: PortId) -> bool {
        self.is_wanted(port) && !self.lost_assert(port)
    }

    /// inherited_olist(S,G,rpt), but for (S,G) asserts.
    pub fn is_wanted_by_group(self, port: PortId) -> bool {
        let pruned = self.own.on(port).prune.is_some_and(|it| it.pending == crate::Time::NEVER);
        let joined = self.shared.on(port).join.is_some() && !pruned;
        ((joined || self.includes_by_group(port)) && !self.star().lost_assert(port))
            || self.has_won_members(port)
    }

    /// Whether we have won this source's Assert on a port whose hosts want the whole group. The RFC
    /// leaves them to the DR. But the DR, having lost, prunes what made us forward, and the two
    /// start again for ever.
    fn has_won_members(self, port: PortId) -> bool {
        let own = self.own.on(port);
        own.is_winner()
            && self.shared.on(port).members == Some(Members::Include)
            && own.members != Some(Members::Exclude)
    }

    /// inherited_olist(S,G,rpt).
    pub fn rpt_olist(self, port: PortId) -> bool {
        self.is_wanted_by_group(port) && !self.lost_assert_rpt(port)
    }

    /// inherited_olist(S,G).
    pub fn inherited_olist(self, port: PortId) -> bool {
        (self.rpt_olist(port) || self.is_wanted(port)) && !self.lost_assert(port)
    }

    /// JoinDesired(*,G) or JoinDesired(S,G). The Register tunnel counts as an interface.
    pub fn join_desired(self) -> bool {
        self.any(Self::immediate_olist)
            || self.own.register == Register::Join
            || (self.own.keepalive.is_some() && self.any(Self::inherited_olist))
            || (self.own.keepalive.is_some() && self.is_propping())
    }

    /// Whether we keep taking a source that we may not forward, for the sake of the Assert's winner.
    fn is_propping(self) -> bool {
        self.own.props_winner && self.any(Self::is_wanted_by_group)
    }

    /// The router that has won this channel's Assert on a port.
    fn assert_winner(self, port: Option<PortId>) -> Option<Neighbor> {
        Some(Neighbor { port: port?, address: self.own.on(port?).lost_to()?.address.0 })
    }

    /// The winner on the RPF interface, unless it is farther from the root than we are. Its own route
    /// may then lead through us, and each would keep the other's state alive.
    fn upstream_winner(self) -> Option<Neighbor> {
        let port = self.own.route.port?;
        let (theirs, ours) = (self.own.on(port).lost_to()?.metric, self.claim(port).metric);
        let is_farther = (theirs.rpt, theirs.preference) == (ours.rpt, ours.preference)
            && theirs.route > ours.route;
        self.assert_winner(Some(port)).filter(|_| !is_farther)
    }

    /// Whether an Assert has chosen [`Self::rpf_neighbor`].
    pub fn is_asserted(self) -> bool {
        self.upstream_winner().is_some()
    }

    /// RPF'(*,G) or RPF'(S,G). An attached source has none, even if it is a router.
    pub fn rpf_neighbor(self) -> Option<Neighbor> {
        let route = self.own.route;
        let routed = || Some(Neighbor { port: route.port?, address: route.neighbor? });
        let is_first_hop = route.attached && !self.channel.is_shared();
        self.upstream_winner().or_else(routed).filter(|_| !is_first_hop)
    }

    /// RPF'(S,G,rpt).
    pub fn rpt_neighbor(self) -> Option<Neighbor> {
        self.assert_winner(self.shared.route.port).or_else(|| self.star().rpf_neighbor())
    }

    /// PruneDesired(S,G,rpt), with one more condition. If we forward the source onto the very link
    /// by which the shared tree comes, we prune only once our Assert there has stood. Otherwise
    /// the prune takes away the winner's reason to forward, and the two start again for ever.
    pub fn prune_desired(self) -> bool {
        let apart = self.own.spt && self.star().rpf_neighbor() != self.rpf_neighbor();
        let is_contested = |port| {
            let link = self.own.on(port);
            let stands = link.is_undisputed() || (self.own.rpt.pruned && link.lost_to().is_none());
            // A logical subnet has no winner to wait for: each router joins one root.
            self.pim.circuit(port).is_none() && self.could_assert(port) && !stands
        };
        let apart = apart && !self.shared.route.port.is_some_and(is_contested);
        self.star().join_desired() && (apart || !(self.any(Self::rpt_olist) || self.is_propping()))
    }

    /// Whether a datagram on RPF_interface(S) would set the SPTbit (4.2.2). The last condition is
    /// ours: where both trees come by one port the RFC waits for an Assert, which need never
    /// happen,
    /// and meanwhile starves those who asked for the source alone.
    pub fn awaits_spt(self) -> bool {
        let (route, neighbor) = (self.own.route, self.rpf_neighbor());
        route.port.is_some()
            && self.join_desired()
            && (route.attached
                || route.port != self.shared.route.port
                || !self.any(Self::rpt_olist)
                || (neighbor.is_some() && neighbor == self.star().rpf_neighbor())
                || (neighbor.is_some_and(|it| self.pim.circuit(it.port).is_some()))
                || self.is_asserted()
                || self.any(|view, port| view.immediate_olist(port) && !view.rpt_olist(port)))
    }

    /// Whether the source is directly connected, and we are its DR.
    pub fn is_first_hop(self) -> bool {
        let route = self.own.route;
        // A logical subnet's DR does not get what our own programs send there.
        let is_ours = |port| route.local && self.pim.circuit(port).is_some();
        route.attached && route.port.is_some_and(|port| is_ours(port) || self.i_am_dr(port))
    }

    /// CouldAssert(*,G,I) or CouldAssert(S,G,I). Asserts are for ports that speak PIM.
    pub fn could_assert(self, port: PortId) -> bool {
        let forwards = match self.channel.is_shared() {
            true => self.is_wanted(port),
            false => self.own.spt && (self.is_wanted_by_group(port) || self.is_wanted(port)),
        };
        forwards && !self.is_rpf(port) && self.pim.address(port).is_some()
    }

    /// AssertTrackingDesired(*,G,I) or AssertTrackingDesired(S,G,I).
    pub fn tracks_asserts(self, port: PortId) -> bool {
        let interface = self.own.on(port);
        let has_members = interface.members == Some(Members::Include)
            && (self.i_am_dr(port) || interface.is_winner());
        if has_members || (self.is_rpf(port) && self.join_desired()) {
            true
        } else if self.channel.is_shared() {
            self.could_assert(port)
        } else {
            interface.join.is_some()
                || self.is_wanted_by_group(port)
                || (self.star().is_rpf(port) && self.star().join_desired() && !self.own.spt)
        }
    }

    /// rpt_assert_metric(G,I) or spt_assert_metric(S,I).
    pub fn claim(self, port: PortId) -> Claim {
        let address = self.pim.address(port).unwrap_or(Ipv4Addr::UNSPECIFIED);
        Claim::new(self.own.route.assert_metric(self.channel.is_shared()), address)
    }

    /// my_assert_metric.
    pub fn my_claim(self, port: PortId) -> Claim {
        let able = [self, self.star()].into_iter().find(|view| view.could_assert(port));
        able.map_or(Claim::INFINITE, |view| view.claim(port))
    }
}
