//! Packets that are longer than a frame.

use pith_ipc::channel::FrameReceiver;
use pith_ipc::{Adjacency, Peer, Senders};

use super::*;
use crate::cache::Medium;

const LINK: LinkId = LinkId::FIRST_ADJACENCY;
const HERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const THERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

fn jumbo(ports: u16) -> Router {
    let mut router = Router::new(ports);
    for port in 0..ports {
        router.edit_port(port, |port| port.mtu = 9000);
        router.inner.worker.allow_chains(PortId(port), 17);
    }
    router
}

#[test]
fn chains_and_single_frames_keep_their_order_whatever_the_batch() {
    let frames = [8972, 1, 1750, 1751, 3542, 3543, 2].map(datagram);
    for batch in [1, 2, 3, 16] {
        let mut router = jumbo(3);
        router.inner.worker.set_batch(batch);
        assert_eq!(router.pass(&frames), frames.each_ref().map(|frame| forwarded(frame, 1)));
        assert_eq!(router.sent(2), frames.each_ref().map(|frame| forwarded(frame, 2)));
        let counts = [(0, Counter::RxPackets), (1, Counter::TxPackets), (1, Counter::TxBytes)];
        let bytes = frames.iter().map(Vec::len).sum::<usize>() as u64;
        assert_eq!(counts.map(|(port, counter)| router.count(port, counter)), [7, 7, bytes]);
    }
}

#[test]
fn a_port_with_a_smaller_mtu_or_no_chains_gets_fragments() {
    let mut router = jumbo(3);
    router.edit_port(1, |port| port.mtu = 1500);
    router.inner.worker.allow_chains(PortId(2), 1);
    let frame = edited(&payload(8972), |ip| ip.dont_fragment = false);
    router.receive(0, &[frame.clone(), datagram(8972)]);
    for (port, longest) in [(1, 1514), (2, 1786)] {
        let sent = router.sent(port);
        assert_eq!(sent.iter().map(Vec::len).max(), Some(longest));
        assert_eq!(
            Vec::from_iter(sent.iter().flat_map(|it| parse(it).1.to_vec())),
            parse(&frame).1
        );
    }
    assert_eq!(router.drops(), [(1, Counter::TooBig, 1), (2, Counter::TooBig, 1)]);
}

#[test]
fn a_full_ring_takes_no_part_of_a_chain_and_an_endless_one_is_dropped() {
    let mut router = jumbo(2);
    // Six frames each, so ten leave room for four.
    (0..12).for_each(|_| router.receive(0, &[datagram(8972)]));
    assert_eq!(router.pass(&[datagram(17_000), datagram(1)]).len(), 11);
    assert_eq!(router.drops(), [(0, Counter::FrameTooLong, 1), (1, Counter::TxRingFull, 2)]);
}

#[test]
fn an_unfinished_checksum_is_completed_and_a_control_message_goes_up_whole() {
    let (mut router, right) = (jumbo(2), datagram(8971));
    assert_eq!(router.pass(&[unfinished(&right)]), [forwarded(&right, 1)]);
    let header = Ipv4Header::new(0, 1, IpNumber::IGMP, [0; 4], [224, 0, 0, 22]).unwrap();
    let report = framed(Mac([7; 6]), Mac([6; 6]), header, &payload(8000));
    router.receive(0, std::slice::from_ref(&report));
    let mut ring = FrameReceiver::all(&router.inner.shared.region).remove(0);
    assert_eq!(ring.receive(), Ok(Some((PortId(0), &report[14..]))));
}

#[test]
fn a_full_size_datagram_crosses_a_tunnel_of_any_mtu() {
    for (mtu, packets) in [(9020, 1), (9000, 2), (1500, 7)] {
        let (mut first_hop, mut core, frame) = (jumbo(2), jumbo(2), datagram(8972));
        let tunnel =
            Adjacency::Tunnel { port: PortId(1), mac: Mac([4; 6]), local: HERE, remote: THERE };
        first_hop.apply(Update::Adjacency(LINK, Some(tunnel)));
        first_hop.set(
            Key::any_source(GROUP),
            Entry { senders: Senders::Tunnel(LINK), ..Entry::default() },
        );
        first_hop.edit_port(0, |port| port.subnets = vec![SOURCE.into()]);
        first_hop.edit_port(1, |port| port.mtu = mtu);
        core.set(Key::any_source(GROUP), Entry { decapsulate: true, ..entry(&[], &[1]) });
        let tunnelled = first_hop.pass(std::slice::from_ref(&frame));
        assert_eq!(tunnelled.len(), packets);
        assert_eq!(core.pass(&tunnelled), [forwarded(&forwarded(&frame, 0), 1)]);
    }
}

#[test]
fn a_tag_or_vxlan_goes_on_and_comes_off_at_any_size() {
    let peer = |local, remote| {
        let (underlay, next_hop) = (Some(2), Some(Mac([4; 6])));
        Adjacency::Vxlan(Peer { port: PortId(2), vni: 7, local, remote, underlay, next_hop })
    };
    let vlan = Medium::Vlan { trunk: PortId(1), tag: 7 };
    for (medium, link, overhead) in [(vlan, 2, 4), (Medium::Subnet, LINK.0, 50)] {
        let [mut near, mut far] = [(HERE, THERE), (THERE, HERE)].map(|(local, remote)| {
            let mut router = jumbo(3);
            router.inner.compiler.set_medium(PortId(2), medium);
            router.apply(Update::Adjacency(LINK, Some(peer(local, remote))));
            router.set(Key::any_source(GROUP), entry(&[0, link], &[0, link]));
            router
        });
        // The middle ones fit a frame only without their envelope.
        for frame in [1, 1747, 1750, 8922].map(datagram) {
            let carried = near.pass(std::slice::from_ref(&frame));
            assert_eq!(carried[0].len(), frame.len() + overhead);
            far.receive(1, &carried);
            assert_eq!(far.sent(0), [forwarded(&forwarded(&frame, 0), 0)]);
        }
    }
}

#[test]
fn a_chain_is_handed_to_another_worker_as_one_packet() {
    let (mut router, mut owner, frame) = (jumbo(2), jumbo(2), datagram(8972));
    router.hand_over(1, &owner);
    router.inner.worker.allow_chains(PortId(1), 17);
    router.receive(0, std::slice::from_ref(&frame));
    owner.step();
    assert_eq!(
        (owner.sent(1), router.count(1, Counter::HandedOff)),
        (vec![forwarded(&frame, 1)], 1)
    );
}
