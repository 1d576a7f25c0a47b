//! What a client sees of a worker: drops by flow, the busiest groups, traces and rehearsals.

use pith_ipc::activity::{self, Traffic};
use pith_ipc::trace::{self, Fate, Filter, Outcome, Record, Route, Tracer};
use pith_ipc::{Adjacency, Senders};

use super::*;
use crate::cache::Medium;

const OTHER: Ipv4Addr = Ipv4Addr::new(239, 7, 7, 7);

fn records(tracer: &mut Tracer) -> Vec<Record> {
    std::iter::from_fn(|| tracer.poll().unwrap()).collect()
}

fn native(port: u16, dropped: Option<Counter>) -> Fate {
    let (link, port) = (LinkId(port), Some(PortId(port)));
    Fate { link, port, route: Route::Native, fragmented: false, dropped }
}

#[test]
fn drops_are_known_by_flow_port_and_reason_even_amid_a_flood() {
    let mut router = Router::new(3);
    router.edit_port(1, |port| port.mtu = 600);
    router.edit_port(2, |port| port.up = false);
    let frames = [to(OTHER), edited(&[], |ip| ip.time_to_live = 1), datagram(1000)];
    router.pass(&[frames.clone(), frames].concat());
    (0..30_000).for_each(|number| router.receive(0, &[to((0xe100_0000 + number).into())]));

    let all = activity::drops(&router.inner.shared.region);
    let ours = all.iter().filter(|it| it.group.octets()[0] == 239 && it.source == SOURCE);
    let mut ours =
        Vec::from_iter(ours.map(|it| (it.port.0, it.reason, it.group, it.packets, it.bytes)));
    ours.sort_by_key(|(port, reason, ..)| (*port, *reason as u8));
    let expected = [
        (0, Counter::TtlExpired, GROUP, 2, 84),
        (0, Counter::NoEntry, OTHER, 2, 84),
        (1, Counter::TooBig, GROUP, 2, 2084),
        (2, Counter::PortDown, GROUP, 2, 2084),
    ];
    assert_eq!((ours, all.len()), (expected.to_vec(), 4096));
    let balance = activity::Balance::read(&router.inner.shared.region);
    assert_eq!((balance.taken, balance.forwarded, balance.dropped), (30_006, 2, 30_004));

    router.inner.worker.reset_counters(PortId(0));
    let region = &router.inner.shared.region;
    assert_eq!((activity::drops(region).len(), Traffic::read(region).total(GROUP)), (2, (0, 0)));
}

#[test]
fn slow_traffic_is_counted_exactly_and_fast_traffic_closely() {
    let mut router = Router::new(2);
    let read = |router: &Router| Traffic::read(&router.inner.shared.region);
    router.pass(&[datagram(58), to(OTHER), datagram(58)]);
    let before = read(&router);
    assert_eq!([GROUP, OTHER].map(|group| before.total(group)), [(2, 200), (1, 42)]);

    // They take turns, which a sampler with even gaps would mistake.
    let turns = [to(GROUP), to(OTHER), to(OTHER), to(OTHER)];
    let turns = Vec::from_iter(turns.iter().cycle().take(64).cloned());
    for round in 0..4000 {
        router.pass(&turns);
        (round % 400 == 0).then(|| router.inner.worker.tick());
    }
    let after = read(&router);
    for (group, sent) in [(GROUP, 64_000), (OTHER, 192_000)] {
        assert!(after.total(group).0.abs_diff(sent) < sent / 10, "{:?}", after.total(group));
    }
    assert_eq!(Vec::from_iter(after.since(&before).iter().map(|it| it.group)), [OTHER, GROUP]);
}

#[test]
fn a_trace_tells_the_frame_the_entry_and_each_fate_and_changes_nothing() {
    let mut router = Router::new(4);
    router.edit_port(2, |port| port.mtu = 600);
    router.edit_port(3, |port| port.up = false);
    let filter = Filter { group: GROUP.into(), count: 3, snap: 50, ..Filter::default() };
    let mut tracer = Tracer::arm(&router.inner.shared, filter).unwrap();
    let cut = edited(&payload(900), |ip| ip.dont_fragment = false);
    let frames =
        [datagram(900), to(OTHER), cut, edited(&[], |ip| ip.time_to_live = 1), datagram(1)];
    assert_eq!(router.pass(&frames), [0, 2, 4].map(|at| forwarded(&frames[at], 1)));

    let [first, second, third] = &records(&mut tracer)[..] else { panic!() };
    assert_eq!((&first.frame[..], first.length, first.ttl), (&frames[0][..50], 942, 8));
    assert_eq!(first.entry, Some((Key::any_source(GROUP), entry(&[0, 1, 2, 3], &[0, 1, 2, 3]))));
    let (too_big, down) = (native(2, Some(Counter::TooBig)), native(3, Some(Counter::PortDown)));
    assert_eq!(
        (first.outcome, &first.copies[..]),
        (Outcome::Forwarded, &[native(1, None), too_big, down][..])
    );
    assert_eq!(second.copies[1], Fate { fragmented: true, ..native(2, None) });
    assert_eq!((third.outcome, &third.entry), (Outcome::Dropped(Counter::TtlExpired), &None));
    assert!(tracer.is_finished() && !router.inner.worker.egress.ledger.tracing.feed.is_armed());
}

#[test]
fn a_trace_sees_control_frames_and_looks_inside_tags_and_tunnels() {
    let (mut router, link) = (Router::new(3), LinkId::FIRST_ADJACENCY);
    let (local, remote) = (Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2));
    router.inner.compiler.set_medium(PortId(2), Medium::Vlan { trunk: PortId(0), tag: 7 });
    router.edit_port(2, |port| port.subnets = vec![SOURCE.into()]);
    let tunnel = Adjacency::Tunnel { port: PortId(1), mac: Mac([4; 6]), local, remote };
    router.apply(Update::Adjacency(link, Some(tunnel)));
    router
        .set(Key::any_source(GROUP), Entry { senders: Senders::Tunnel(link), ..Entry::default() });
    let shared = &router.inner.shared;
    let mut on_vlan =
        Tracer::arm(shared, Filter { port: Some(PortId(2)), ..Filter::default() }).unwrap();
    let mut of_group =
        Tracer::glance(shared, Filter { group: GROUP.into(), ..Filter::default() }).unwrap();

    let header = Ipv4Header::new(0, 1, IpNumber::IGMP, [0; 4], [224, 0, 0, 22]).unwrap();
    let tagged = [framed(Mac([7; 6]), Mac([6; 6]), header, &[0; 8]), datagram(1472)]
        .map(|frame| tagged(&frame, 7));
    let fragments = router.pass(&tagged);
    router.receive(1, &fragments);

    let [report, data] = &records(&mut on_vlan)[..] else { panic!() };
    assert_eq!((report.outcome, report.wire.0, &report.frame), (Outcome::Control, 0, &tagged[0]));
    assert_eq!((data.copies[0].route, data.copies[0].fragmented), (Route::Tunnel(remote), true));
    let outcomes = Vec::from_iter(records(&mut of_group).iter().map(|record| record.outcome));
    assert_eq!(outcomes, [Outcome::Forwarded, Outcome::Held, Outcome::Dropped(Counter::NotCore)]);
}

#[test]
fn a_tracer_that_does_not_read_loses_records_and_no_packets() {
    let mut router = Router::new(2);
    let mut tracer =
        Tracer::arm(&router.inner.shared, Filter { count: u64::MAX, ..Filter::default() }).unwrap();
    let frames = vec![datagram(1400); 50];
    (0..40).for_each(|_| assert_eq!(router.pass(&frames).len(), 50));
    assert!(tracer.lost() > 0);
    assert_eq!(records(&mut tracer).len() as u64 + tracer.lost(), 2000);
    drop(tracer);
    router.step();
    assert!(!router.inner.worker.egress.ledger.tracing.feed.is_armed());
}

#[test]
fn a_rehearsal_gives_the_caches_verdict_and_sends_nothing() {
    let mut router = Router::new(3);
    router.edit_port(2, |port| port.up = false);
    let InMemory { worker, shared, .. } = &mut router.inner;
    let [known, unknown] = [GROUP, OTHER].map(|group| {
        std::thread::scope(|scope| {
            let asker = scope.spawn(|| trace::rehearse(shared, PortId(0), SOURCE, group));
            while !asker.is_finished() {
                worker.step();
                std::thread::yield_now();
            }
            asker.join().unwrap().unwrap()
        })
    });
    assert_eq!(known.copies, [native(1, None), native(2, Some(Counter::PortDown))]);
    assert_eq!(known.entry.map(|(key, _)| key), Some(Key::any_source(GROUP)));
    assert_eq!(unknown.outcome, Outcome::Dropped(Counter::NoEntry));
    assert_eq!((router.sent(1), router.drops()), (vec![], vec![]));
}
