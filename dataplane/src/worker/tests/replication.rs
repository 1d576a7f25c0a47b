//! Who gets a copy, and what happens when one cannot be sent.

use pith_ipc::Adjacency;
use pith_ipc::channel::FrameReceiver;

use super::*;
use crate::cache::Medium;
use crate::rings::memory::MemoryRings;

fn all_forwarded(frames: &[Vec<u8>], port: u16) -> Vec<Vec<u8>> {
    frames.iter().map(|frame| forwarded(frame, port)).collect()
}

#[test]
fn every_port_but_the_ingress_gets_its_own_copies_in_order() {
    let mut router = Router::new(100);
    let frames = Vec::from_iter([0, 22, 23, 1472, 1].repeat(8).into_iter().map(datagram));
    for ingress in [0, 50, 99] {
        router.receive(ingress, &frames);
        for port in 0..100 {
            let expected = if port == ingress { Vec::new() } else { all_forwarded(&frames, port) };
            assert_eq!(router.sent(port), expected);
        }
    }
    let bytes = frames.iter().map(Vec::len).sum::<usize>() as u64;
    assert_eq!(
        (router.count(0, Counter::RxPackets), router.count(0, Counter::RxBytes)),
        (40, bytes)
    );
    assert_eq!(
        (router.count(1, Counter::TxPackets), router.count(1, Counter::TxBytes)),
        (120, 3 * bytes)
    );
    assert_eq!(router.drops(), []);
}

#[test]
fn neighbours_in_a_batch_each_meet_their_own_fate() {
    let mut router = Router::new(3);
    let other = Ipv4Addr::new(239, 7, 7, 7);
    let entry =
        Entry { outputs: vec![LinkId(2)], senders: pith_ipc::Senders::Forward, ..Entry::default() };
    router.set(Key::any_source(other), entry);
    router.edit_port(0, |port| port.subnets = vec![SOURCE.into()]);
    let to = |group: Ipv4Addr, source| {
        edited(&[], |ip| (ip.destination, ip.source) = (group.octets(), source))
    };
    let (tree, local, remote) = (datagram(1), to(other, SOURCE.octets()), to(other, [10, 9, 9, 9]));
    let unknown = to(Ipv4Addr::new(239, 8, 8, 8), [10, 9, 9, 9]);
    router.receive(0, &[&tree, &local, &remote, &local, &unknown, &tree, &tree].map(Vec::clone));
    assert_eq!(router.sent(1), vec![forwarded(&tree, 1); 3]);
    assert_eq!(
        router.sent(2),
        [&tree, &local, &local, &tree, &tree].map(|frame| forwarded(frame, 2))
    );
    assert_eq!(router.drops(), [(0, Counter::NoEntry, 1), (0, Counter::WrongInterface, 1)]);
}

#[test]
fn each_frame_on_a_trunk_arrives_on_its_own_vlan_in_order() {
    let mut router = Router::new(4);
    for port in [2, 3] {
        router
            .inner
            .compiler
            .set_medium(PortId(port), Medium::Vlan { trunk: PortId(0), tag: port });
    }
    router.set(Key::any_source(GROUP), entry(&[0, 2], &[1]));
    let tags = [2, 2, 0, 3, 2, 9, 0, 2];
    let frames = Vec::from_iter((0..).zip(tags).map(|(size, tag)| match tag {
        0 => datagram(size),
        _ => tagged(&datagram(size), tag),
    }));
    assert_eq!(router.pass(&frames), [0, 1, 2, 4, 6, 7].map(|size| forwarded(&datagram(size), 1)));
    assert_eq!([0, 2, 3].map(|port| router.count(port, Counter::RxPackets)), [8, 4, 1]);
    assert_eq!(router.drops(), [(0, Counter::Malformed, 1), (3, Counter::WrongInterface, 1)]);
}

#[test]
fn a_stuck_or_down_port_drops_only_its_own_copies() {
    let mut router = Router::new(5);
    router.edit_port(3, |port| port.up = false);
    let frames = vec![datagram(100); 50];
    // Port 2 would get copies and port 4 the originals, but their devices send nothing.
    for _ in 0..20 {
        assert_eq!(router.pass(&frames).len(), 50);
    }
    let lost = 1000 - u64::from(RING);
    let expected = [
        (2, Counter::TxRingFull, lost),
        (3, Counter::PortDown, 1000),
        (4, Counter::TxRingFull, lost),
    ];
    assert_eq!(router.drops(), expected);
}

#[test]
fn without_a_free_frame_the_last_output_still_gets_the_original() {
    let mut router = Router::new(3);
    let taken = router.inner.worker.egress.pool.take(usize::MAX).0.to_vec();
    router.receive(0, &[datagram(1)]);
    assert_eq!((router.sent(1).len(), router.sent(2).len()), (0, 1));
    assert_eq!(router.drops(), [(1, Counter::NoFreeFrame, 1)]);
    router.inner.worker.reclaim(&taken);
}

#[test]
fn peers_on_one_port_are_told_apart_and_addressed_alone() {
    let mut router = Router::new(2);
    let links = [1024, 1025, 1026].map(LinkId);
    let macs = [Mac([6; 6]), Mac([8; 6])];
    for (link, mac) in links.into_iter().zip(macs) {
        let peer = Adjacency::Peer { port: PortId(0), mac };
        router.inner.apply(&Update::Adjacency(link, Some(peer))).unwrap();
    }
    let entry = Entry { accept: links.to_vec(), outputs: links.to_vec(), ..Entry::default() };
    router.set(Key::any_source(GROUP), entry);
    let from = |mac: Mac| [&[7; 6], &mac.0[..], &datagram(5)[12..]].concat();
    router.receive(0, &[from(macs[0]), from(macs[1]), from(Mac([9; 6]))]);
    let to = |mac: Mac| [&mac.0, &forwarded(&datagram(5), 0)[6..]].concat();
    assert_eq!(router.sent(0), [to(macs[1]), to(macs[0])]);
    assert_eq!(router.drops(), [(0, Counter::WrongInterface, 1), (0, Counter::UnknownNextHop, 2)]);
}

#[test]
fn a_worker_with_no_queue_on_a_port_hands_its_copies_to_one_that_has() {
    let (mut router, mut owner) = (Router::new(2), Router::new(2));
    router.hand_over(1, &owner);

    let frames = Vec::from_iter((0..50).map(datagram));
    router.receive(0, &frames);
    owner.inner.worker.step();
    assert_eq!(owner.sent(1), all_forwarded(&frames, 1));
    (0..50).for_each(|_| router.receive(0, &frames));
    let counts = [Counter::HandedOff, Counter::HandOffFull].map(|counter| router.count(1, counter));
    assert_eq!(counts, [50 + 2048, 2500 - 2048]);
    while owner.inner.worker.step() > 0 {}
}

#[test]
fn a_worker_whose_queue_only_receives_hands_its_copies_over_too() {
    let (mut router, mut owner) = (Router::new(2), Router::new(2));
    router.hand_over(1, &owner);
    router.inner.worker.close(PortId(1));
    let (queues, to) = (vec![MemoryRings::new(8)], Some(owner.inner.mailbox.clone()));
    router.inner.worker.open(PortId(1), Opening { queues, owner: to, rx_share: 8, tx_share: 8 });
    assert_eq!(router.pass(&[datagram(1)]).len(), 0);
    owner.step();
    assert_eq!(owner.sent(1), [forwarded(&datagram(1), 1)]);
}

#[test]
fn control_frames_go_up_as_they_came_until_the_ring_is_full() {
    let mut router = Router::new(2);
    let mut ring = FrameReceiver::all(&router.inner.shared.region).remove(0);
    let message = |protocol, to: [u8; 4], size| {
        let header = Ipv4Header::new(0, 1, IpNumber(protocol), [0; 4], to).unwrap();
        framed(Mac([7; 6]), Mac([6; 6]), header, &payload(size))
    };
    for frame in [
        message(2, GROUP.octets(), 8),
        message(7, [224, 0, 0, 15], 20),
        message(7, [10, 0, 0, 1], 20),
    ] {
        router.receive(1, std::slice::from_ref(&frame));
        assert_eq!(ring.receive(), Ok(Some((PortId(1), &frame[14..]))));
    }
    assert_eq!((router.sent(0), router.drops()), (vec![], vec![]));

    (0..60).for_each(|_| router.receive(0, &vec![message(2, [224, 0, 0, 22], 1480); 50]));
    let dropped = 3000 - router.count(0, Counter::ControlFrames);
    assert_eq!(router.drops(), [(0, Counter::ControlRingFull, dropped)]);
}
