//! One step of a datagram's way, as the workers' own cache decides it.

use std::net::Ipv4Addr;

use pith_dataplane::Ingress;
use pith_ipc::{Adjacency, LinkId, Meter};

use crate::sim::Sim;
use crate::topology::{End, RouterId, SegmentId, mac};

/// A source and a group.
pub type Flow = (Ipv4Addr, Ipv4Addr);

/// A datagram reaching a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arrival {
    /// In a frame from whoever has this address.
    Frame(End, Ipv4Addr),
    Tunnel(RouterId),
    /// In a Register, with its outer source and destination.
    Register(RouterId, Ipv4Addr, Ipv4Addr),
}

impl Arrival {
    pub fn router(self) -> RouterId {
        match self {
            Self::Frame(End { router, .. }, _)
            | Self::Tunnel(router)
            | Self::Register(router, ..) => router,
        }
    }
}

/// What a router does with one datagram.
#[derive(Debug, Default)]
pub struct Step {
    /// The segments onto which it multicasts a copy.
    pub segments: Vec<SegmentId>,
    /// Where its copies arrive.
    pub arrivals: Vec<Arrival>,
    /// How it came, if the control plane is told.
    pub signal: Option<pith_ipc::Arrival>,
    pub meter: Option<Meter>,
}

impl Sim {
    /// The arrivals of a frame that `from` multicasts on a segment.
    pub(crate) fn heard_on(
        &self,
        segment: SegmentId,
        from: Ipv4Addr,
    ) -> impl Iterator<Item = Arrival> {
        let ends = self.topology.ends(segment).iter().copied();
        ends.filter(move |end| self.is_connected(*end) && self.topology.address(*end) != from)
            .map(move |end| Arrival::Frame(end, from))
    }

    pub(crate) fn step(&self, arrival: Arrival, (source, group): Flow) -> Step {
        let (mut step, router) = (Step::default(), arrival.router());
        let Some(cache) = self.nodes[router].as_ref().map(|node| &node.cache) else { return step };
        let ingress = match arrival {
            Arrival::Frame(end, from) => Ingress::Port { port: end.port, from: mac(from) },
            Arrival::Tunnel(_) => Ingress::Decapsulated,
            Arrival::Register(_, from, to) => Ingress::Register { from, to },
        };
        let verdict = cache.verdict(ingress, source, group);
        (step.signal, step.meter) = (verdict.signals.then(|| ingress.into()), verdict.meter);
        let links: Vec<LinkId> = verdict.outputs.into_iter().flatten().collect();
        for link in links {
            let adjacency = cache.adjacency(link);
            let Some(port) = link.port().or(adjacency.map(Adjacency::port)) else { continue };
            let from = End { router, port };
            if !self.is_connected(from) {
                continue;
            }
            let next = |to| self.across(from, |end| mac(self.topology.address(end)) == to);
            let exit = |to, remote| {
                let first = next(to)?;
                let (router, port) = self.unicast_reaches(first.router, remote)?;
                Some(End { router, port: port.unwrap_or(first.port) })
            };
            let sender = self.topology.attachment(from);
            match adjacency.copied() {
                None => {
                    step.segments.push(sender.segment);
                    step.arrivals.extend(self.heard_on(sender.segment, sender.address));
                }
                Some(Adjacency::Vxlan(_)) => {}
                Some(Adjacency::Peer { mac, .. }) => {
                    step.arrivals.extend(next(mac).map(|end| Arrival::Frame(end, sender.address)));
                }
                Some(Adjacency::Tunnel { mac, local, remote, .. }) => {
                    let admits = |end: &End| {
                        let node = self.nodes[end.router].as_ref();
                        node.is_some_and(|it| {
                            it.cache.admit_tunnelled(end.port, local, group).is_ok()
                        })
                    };
                    let end = exit(mac, remote).filter(admits);
                    step.arrivals.extend(end.map(|end| Arrival::Tunnel(end.router)));
                }
                Some(Adjacency::Register { mac, local, remote, .. }) => {
                    step.arrivals.extend(
                        exit(mac, remote).map(|rp| Arrival::Register(rp.router, local, remote)),
                    );
                }
            }
        }
        step
    }
}
