//! What asks for version 3's other granularities: a border router, or a router of another make.

use pith_controlplane::cbt::scope::ANY;
use pith_controlplane::settings::{Origination, OriginationKind};
use pith_sim::Kind;

use super::*;

/// A join or prune, with its groups (`None` is all those of router 0) and its sources.
pub type Wish = (OriginationKind, Option<&'static str>, Ipv4Net);

pub const WHOLE_CORE: Wish = (OriginationKind::Join, None, ANY);

/// Gives a router a port that the joins and prunes are for, and returns the host there.
pub fn border(topology: &mut Topology, router: RouterId, wishes: &[Wish]) -> HostId {
    let host = topology.add_stub(router);
    let port = topology.end(router, topology.host_segment(host)).map(|end| end.port);
    topology.settings[router].cbt.originations.extend(wishes.iter().map(
        |&(kind, groups, source)| {
            let core = groups.is_none().then(|| Topology::loopback(0));
            Origination { kind, groups: groups.map(net), source, core, port }
        },
    ));
    host
}

/// `top - core(0) -s0- R -s1- guest`, where the guest is a router of another make.
pub fn with_guest() -> (Sim, HostId, HostId) {
    let mut topology = Topology::new(2, Version::V3);
    topology.connect(Kind::Lan, &[0, 1]);
    let lan = topology.connect(Kind::Lan, &[1]);
    let (top, guest) = (topology.add_stub(0), topology.add_host(lan));
    (start(topology, 0, &[top, guest]), top, guest)
}

/// Turns the core's next echo reply into a flush that pith would not send.
pub fn reply_with_flush(sim: &mut Sim, list: List) {
    let mut flush = Message::Flush(list).encode(Version::V3, 1480).into_iter();
    sim.tamper.packet = Some(Box::new(move |_, router, mut packet| {
        if router == 0
            && Message::decode(Version::V3, &packet.payload).is_ok_and(|it| is_reply(&it))
        {
            packet.payload = flush.next().unwrap_or(packet.payload);
        }
        vec![packet]
    }));
}
