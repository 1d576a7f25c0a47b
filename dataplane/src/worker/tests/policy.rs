//! Guards, allowed encapsulators, and each port's share of the control plane's attention.

use pith_ipc::channel::FrameReceiver;
use pith_ipc::{Adjacency, Allowed, Guard, Peer};

use super::*;
use crate::cache::Medium;

const SCOPED: Ipv4Addr = Ipv4Addr::new(239, 255, 0, 1);
const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

fn everything() -> Key {
    Key::Flow { group: "224.0.0.0/4".parse().unwrap(), source: Default::default() }
}

fn boundary(port: u16) -> Update {
    let boundary = vec!["239.255.0.0/16".parse().unwrap()];
    Update::Guard(PortId(port), Some(Guard { boundary, ..Guard::default() }))
}

fn in_tunnel(from: Ipv4Addr, inner: &[u8]) -> Vec<u8> {
    let outer = Ipv4Header::new(0, 9, IpNumber::IPV4, from.octets(), [192, 0, 2, 1]).unwrap();
    framed(Mac([4; 6]), Mac([4; 6]), outer, &inner[14..])
}

#[test]
fn a_guard_refuses_arrivals_by_group_on_every_path_until_it_is_swept() {
    let mut router = Router::new(2);
    let open = Entry { decapsulate: true, ..entry(&[0], &[1]) };
    router.apply(Update::Entry(Key::any_source(GROUP), None));
    router.set(everything(), open.clone());
    let send = Allowed::Only(vec!["239.0.0.0/8".parse().unwrap()]);
    router.apply(Update::Guard(PortId(0), Some(Guard { send, boundary: vec![SCOPED.into()] })));
    let bare = [GROUP, SCOPED, SCOPED, GROUP, Ipv4Addr::new(225, 0, 0, 1), GROUP].map(to);
    let frames = [bare.clone(), bare.each_ref().map(|frame| in_tunnel(FAR, frame))].concat();
    assert_eq!(router.pass(&frames), vec![forwarded(&bare[0], 1); 6]);
    assert_eq!(router.drops(), [(0, Counter::SendRefused, 2), (0, Counter::ScopeBoundary, 4)]);

    router.apply(Update::SyncBegin);
    router.set(everything(), open);
    assert_eq!(router.pass(&frames).len(), 6);
    router.apply(Update::SyncEnd);
    assert_eq!(router.pass(&frames).len(), 12);
}

#[test]
fn no_kind_of_copy_crosses_a_boundary() {
    let (port, mac, local, remote) = (PortId(1), Mac([4; 6]), Ipv4Addr::new(192, 0, 2, 1), FAR);
    let peer =
        Peer { port: PortId(3), vni: 7, local, remote, underlay: Some(2), next_hop: Some(mac) };
    let (vlan, link) = (Medium::Vlan { trunk: port, tag: 7 }, LinkId::FIRST_ADJACENCY);
    for (output, adjacency, guarded) in [
        (1, None, 1),
        (2, None, 2),
        (link.0, Some(Adjacency::Vxlan(peer)), 3),
        (link.0, Some(Adjacency::Peer { port, mac }), 1),
        (link.0, Some(Adjacency::Tunnel { port, mac, local, remote }), 1),
        (link.0, Some(Adjacency::Register { port, mac, local, remote }), 1),
    ] {
        let mut router = Router::new(4);
        router.inner.compiler.set_medium(PortId(2), vlan);
        router.inner.compiler.set_medium(PortId(3), Medium::Subnet);
        router.apply(Update::Adjacency(link, adjacency));
        router.apply(Update::Entry(Key::any_source(GROUP), None));
        router.set(everything(), Entry { decapsulate: true, ..entry(&[0], &[output]) });
        router.apply(boundary(guarded));
        // One rule covers them all, so the bare ones are one run.
        let bare = [GROUP, SCOPED, GROUP, GROUP, SCOPED].map(to);
        let sent = router
            .pass(&[&bare[..], &[in_tunnel(FAR, &bare[0]), in_tunnel(FAR, &bare[1])]].concat());
        assert_eq!(Vec::from_iter(sent.iter().map(|it| crate::packet::flow(it).1)), [GROUP; 4]);
        assert_eq!(router.drops(), [(guarded, Counter::ScopeBoundary, 3)]);
    }
}

#[test]
fn only_allowed_routers_may_encapsulate_until_that_is_swept() {
    let mut router = Router::new(2);
    let core = Entry { decapsulate: true, ..entry(&[], &[1]) };
    router.set(Key::any_source(GROUP), core.clone());
    router.apply(Update::Encapsulators(Allowed::Only(vec![FAR.into()])));
    let frames = [FAR, SOURCE].map(|from| in_tunnel(from, &datagram(1)));
    assert_eq!(router.pass(&frames).len(), 1);
    assert_eq!(router.drops(), [(0, Counter::EncapsulatorRefused, 1)]);
    router.apply(Update::SyncBegin);
    router.set(Key::any_source(GROUP), core);
    router.apply(Update::SyncEnd);
    assert_eq!(router.pass(&frames).len(), 2);
}

#[test]
fn floods_of_control_frames_leave_room_for_another_port() {
    let mut router = Router::new(3);
    let mut ring = FrameReceiver::all(&router.inner.shared.region).remove(0);
    let header = Ipv4Header::new(0, 1, IpNumber::IGMP, [0; 4], [224, 0, 0, 22]).unwrap();
    let flood = vec![framed(Mac([7; 6]), Mac([6; 6]), header, &payload(1480)); 50];
    // The control plane reads a tenth of what comes.
    for _ in 0..300 {
        router.receive(0, &flood);
        router.receive(1, &flood);
        router.receive(2, &flood[..1]);
        (0..10).for_each(|_| assert!(ring.receive().unwrap().is_some()));
    }
    assert_eq!(router.count(2, Counter::ControlFrames), 300);
    assert_eq!(Vec::from_iter(router.drops().iter().map(|drop| drop.0)), [0, 1]);
}
