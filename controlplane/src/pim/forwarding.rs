//! From states to cache entries (RFC 7761, 4.2).
//!
//! The workers cannot set the SPTbit, so an entry does at once what the RFC would do after the next
//! datagram. While a source moves from the shared tree to its own, it is taken from both: a few
//! datagrams may come twice, and none is dropped for having come the wrong way.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::view::View;
use super::wire::Channel;
use super::{Context, INSIDE, Pim, SptSwitch};
use crate::cache::{Forwarding, Senders};
use crate::network::Link;

fn links(ports: impl IntoIterator<Item = PortId>) -> BTreeSet<Link> {
    ports.into_iter().map(Link::from).collect()
}

impl Pim {
    /// A channel's entry, in which [`INSIDE`] stands for the CBT side of a border router.
    pub fn forwarding(&self, cx: Context, channel: Channel) -> Option<Forwarding> {
        let view = self.view(channel, self.tib.get(channel)?);
        let mut entry = match channel.is_shared() {
            true => self.shared_entry(view)?,
            false => source_entry(cx, view),
        };
        self.dedicate(view, &mut entry);
        Some(entry)
    }

    fn shared_entry(&self, view: View) -> Option<Forwarding> {
        let outputs = links(view.ports(View::immediate_olist));
        let is_last_hop = view.own.route.port.is_some() && view.any(View::pim_include);
        let may_be_late = view.own.route.port.is_some_and(|port| self.circuit(port).is_some());
        (!outputs.is_empty()).then(|| Forwarding {
            accept: links(view.own.route.port),
            outputs,
            senders: Senders::Register,
            decapsulate: view.own.route.local,
            watch: may_be_late || (is_last_hop && self.spt_switch == SptSwitch::Immediate),
            ..Forwarding::default()
        })
    }

    /// The entry for the groups of an RP that have no state here.
    pub fn rp_entry(cx: Context, rp: Ipv4Addr) -> Forwarding {
        let decapsulate = cx.network.is_local(rp);
        let senders = if decapsulate { Senders::Register } else { Senders::RegisterTo(rp) };
        Forwarding { senders, decapsulate, ..Forwarding::default() }
    }

    /// The sources of a group that have state.
    pub fn sources(&self, group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
        self.tib.sources(group).map(|(channel, _)| channel.source)
    }

    /// Whether we have joined a source whose tree begins on the CBT side.
    pub fn needs_inside(&self, channel: Channel) -> bool {
        self.tib
            .get(channel)
            .is_some_and(|it| it.upstream.is_some() && it.route.port == Some(INSIDE))
    }
}

fn source_entry(cx: Context, view: View) -> Forwarding {
    let (state, awaits_spt) = (view.own, view.awaits_spt());
    let (spt_port, rpt_port) = (state.route.port, view.shared.route.port);
    let rpt_olist = view.ports(View::rpt_olist);
    let is_rp = state.rp.is_some_and(|rp| cx.network.is_local(rp));
    let has_rpt = !rpt_olist.is_empty() && (is_rp || rpt_port.is_some()) && rpt_port != spt_port;
    let entry = Forwarding {
        watch: state.keepalive.is_none() || (!state.spt && (awaits_spt || !state.route.attached)),
        meter: state.keepalive.map(|keepalive| keepalive.meter),
        ..Forwarding::default()
    };
    // What is inside comes unasked only to the designated border router.
    let is_at_hand = view.is_first_hop() || (state.route.attached && spt_port != Some(INSIDE));
    if state.spt || is_at_hand || (awaits_spt && !has_rpt) {
        Forwarding {
            accept: links(spt_port),
            outputs: links(view.ports(View::inherited_olist)),
            register: view.would_register(cx) && !state.register.is_stopped(),
            ..entry
        }
    } else {
        Forwarding {
            accept: links(rpt_port.into_iter().chain(spt_port.filter(|_| awaits_spt))),
            outputs: links(rpt_olist),
            decapsulate: is_rp,
            switch: spt_port
                .filter(|_| awaits_spt)
                .map(|port| (port, links(view.ports(View::inherited_olist)))),
            ..entry
        }
    }
}
