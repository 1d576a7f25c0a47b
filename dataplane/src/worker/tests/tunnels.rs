//! IP-in-IP at both ends.

use etherparse::IpFragOffset;
use pith_ipc::{Adjacency, Senders};

use super::*;

const LOCAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const NEXT_HOP: Mac = Mac([4; 6]);

fn first_hop() -> Router {
    let (mut router, link) = (Router::new(2), LinkId::FIRST_ADJACENCY);
    let tunnel = Adjacency::Tunnel { port: PortId(1), mac: NEXT_HOP, local: LOCAL, remote: CORE };
    router.inner.apply(&Update::Adjacency(link, Some(tunnel))).unwrap();
    router
        .set(Key::any_source(GROUP), Entry { senders: Senders::Tunnel(link), ..Entry::default() });
    router.edit_port(0, |port| port.subnets = vec![SOURCE.into()]);
    router
}

fn core() -> Router {
    let mut router = Router::new(2);
    let entry =
        Entry { outputs: vec![LinkId(0), LinkId(1)], decapsulate: true, ..Entry::default() };
    router.set(Key::any_source(GROUP), entry);
    router
}

/// These bytes of tunnel packet `id`, whose whole payload is the IP packet in `inner`.
fn piece(inner: &[u8], id: u16, bytes: std::ops::Range<usize>) -> Vec<u8> {
    let mut outer = Ipv4Header::new(0, 9, IpNumber::IPV4, LOCAL.octets(), CORE.octets()).unwrap();
    (outer.identification, outer.more_fragments) = (id, 14 + bytes.end < inner.len());
    outer.fragment_offset = IpFragOffset::try_new(bytes.start as u16 / 8).unwrap();
    framed(NEXT_HOP, NEXT_HOP, outer, &inner[14..][bytes])
}

fn whole(inner: &[u8]) -> Vec<u8> {
    piece(inner, 0, 0..inner.len() - 14)
}

#[test]
fn the_outer_header_is_as_rfc_2003_has_it() {
    let frame = edited(b"data", |ip| ip.dscp = 46.try_into().unwrap());
    let sent = first_hop().pass(&[frame.clone(), frame.clone()]);
    let ((outer, inner), (second, _)) = (parse(&sent[0]), parse(&sent[1]));
    assert_eq!(inner, &forwarded(&frame, 1)[14..]);
    assert_eq!((outer.source, outer.destination), (LOCAL.octets(), CORE.octets()));
    assert_eq!(
        (outer.protocol, outer.dscp.value(), outer.dont_fragment),
        (IpNumber::IPV4, 46, false)
    );
    assert_ne!(outer.identification, second.identification);
    assert_eq!(sent[0][..12], [NEXT_HOP.0, InMemory::port(PortId(1)).mac.0].concat());
}

#[test]
fn every_size_gets_through_both_ends_even_with_df() {
    let (mut first_hop, mut core) = (first_hop(), core());
    for frame in (0..=1472).map(datagram) {
        let tunnelled = first_hop.pass(std::slice::from_ref(&frame));
        assert!(tunnelled.iter().all(|frame| frame.len() <= 1514));
        assert_eq!(core.pass(&tunnelled), [forwarded(&forwarded(&frame, 0), 1)]);
        assert_eq!(core.sent(0).len(), 1, "the tunnel's own port is an output like any other");
    }
    assert_eq!(core.count(0, Counter::Reassembled), 20);
    assert_eq!((first_hop.drops(), core.drops()), (vec![], vec![]));
}

#[test]
fn later_fragments_may_come_in_any_order_and_among_others() {
    let (a, b) = (datagram(972), datagram(472));
    let frames = [
        piece(&a, 1, 0..400),
        piece(&b, 2, 0..8),
        piece(&a, 1, 800..1000),
        piece(&b, 2, 8..500),
        piece(&a, 1, 400..800),
    ];
    assert_eq!(core().pass(&frames), [forwarded(&b, 1), forwarded(&a, 1)]);
}

#[test]
fn a_leftover_never_completes_a_later_packet_with_its_id() {
    let (old, new) = (edited(&[1; 972], |_| {}), edited(&[2; 972], |_| {}));
    for leftover in [0..400, 400..1000] {
        let mut core = core();
        let frames = [piece(&old, 1, leftover), piece(&new, 1, 0..400), piece(&new, 1, 400..1000)];
        assert_eq!(core.pass(&frames), [forwarded(&new, 1)]);
        assert_eq!(core.drops(), [(0, Counter::ReassemblyFailed, 1)]);
    }
}

#[test]
fn a_datagram_from_either_end_of_the_tunnel_is_not_put_into_it() {
    let mut router = first_hop();
    router.edit_port(0, |port| port.subnets = vec![Default::default()]);
    router.inner.apply(&Update::LocalAddresses(vec![LOCAL, SOURCE])).unwrap();
    let frames = [SOURCE, CORE].map(|source| edited(&[], |ip| ip.source = source.octets()));
    assert!(router.pass(&frames).is_empty());
    assert_eq!(router.drops(), [(0, Counter::TunnelLoop, 2)]);
}

#[test]
fn what_is_held_is_bounded_and_expires() {
    let (mut core, inner) = (core(), datagram(972));
    (0..100).for_each(|id| core.receive(0, &[piece(&inner, id, 0..400)]));
    assert_eq!(core.pass(&[piece(&inner, 99, 400..1000)]).len(), 1);
    (0..9).for_each(|_| core.inner.worker.tick());
    assert_eq!(core.drops(), [(0, Counter::ReassemblyFailed, 36)]);
    core.inner.worker.tick();
    assert_eq!(core.count(0, Counter::ReassemblyTimeout), 63);
    assert!(core.pass(&[piece(&inner, 98, 400..1000)]).is_empty());
}

#[test]
fn each_fault_in_a_tunnel_has_its_counter() {
    let (inner, huge) = (datagram(972), datagram(20_000));
    let igmp = framed(
        NEXT_HOP,
        NEXT_HOP,
        Ipv4Header { protocol: IpNumber::IGMP, ..parse(&inner).0 },
        &[0; 8],
    );
    for (frames, reason) in [
        (vec![piece(&inner, 1, 0..400), piece(&inner, 1, 392..1000)], Counter::ReassemblyFailed),
        (
            vec![piece(&inner, 1, 0..8), piece(&inner, 1, 800..1000), piece(&huge, 1, 1000..1008)],
            Counter::ReassemblyFailed,
        ),
        (
            vec![piece(&huge, 1, 0..1400), piece(&huge, 1, 16_000..17_400)],
            Counter::ReassemblyFailed,
        ),
        (vec![piece(&inner, 1, 0..401)], Counter::Malformed),
        (vec![whole(&inner[..100])], Counter::Malformed),
        (vec![whole(&igmp)], Counter::Malformed),
        (vec![whole(&whole(&inner))], Counter::Malformed),
        (vec![whole(&edited(&[], |ip| ip.time_to_live = 1))], Counter::TtlExpired),
    ] {
        let mut core = core();
        assert!(core.pass(&frames).is_empty());
        assert_eq!(core.drops(), [(0, reason, 1)]);
    }
    let mut transit = Router::new(2);
    assert!(transit.pass(&[whole(&inner)]).is_empty());
    assert_eq!(transit.drops(), [(0, Counter::NotCore, 1)]);
}
