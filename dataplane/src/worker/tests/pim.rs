//! The PIM side: Registers, signals and meters.

use pith_ipc::channel::SignalReceiver;
use pith_ipc::{Adjacency, Arrival, Home, Meter, Rendezvous, Senders, Signal};

use super::*;

const DR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const RP: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const TO_RP: LinkId = LinkId::FIRST_ADJACENCY;

/// Ports 0 and 1 speak PIM, and port 2 does not. [`SOURCE`] is a local sender of port 0.
fn router(at_rp: Entry) -> Router {
    let mut router = Router::new(3);
    router.edit_port(0, |port| (port.pim, port.subnets) = (true, vec![SOURCE.into()]));
    router.edit_port(1, |port| port.pim = true);
    let tunnel = Adjacency::Register { port: PortId(1), mac: Mac([4; 6]), local: DR, remote: RP };
    let rps = Rendezvous { cores: vec![RP], hash_mask_len: 30 };
    router.inner.apply(&Update::Adjacency(TO_RP, Some(tunnel))).unwrap();
    router.inner.apply(&Update::Rps("239.0.0.0/8".parse().unwrap(), Some(rps))).unwrap();
    router.set(Key::Rp(RP), at_rp);
    router
}

fn first_hop() -> Router {
    router(Entry { senders: Senders::Tunnel(TO_RP), ..Entry::default() })
}

fn shared_tree() -> Key {
    Key::Pim { group: GROUP.into(), source: Default::default() }
}

fn entry(accept: u16, outputs: &[LinkId]) -> Entry {
    Entry { accept: vec![LinkId(accept)], outputs: outputs.to_vec(), ..Entry::default() }
}

fn signals(router: &Router) -> Vec<Signal> {
    let mut ring = SignalReceiver::all(&router.inner.shared.region).remove(0);
    std::iter::from_fn(|| ring.receive().unwrap()).collect()
}

fn arrivals(router: &Router) -> Vec<Arrival> {
    signals(router).into_iter().map(|signal| signal.arrival).collect()
}

#[test]
fn a_register_of_any_size_is_taken_at_the_rp_and_signalled_once() {
    let (mut first_hop, mut rp) = (first_hop(), router(Entry::default()));
    rp.set(shared_tree(), Entry { decapsulate: true, ..entry(0, &[LinkId(1)]) });
    for frame in [0, 1444, 1445, 1472].map(datagram) {
        let registers = first_hop.pass(std::slice::from_ref(&frame));
        let (outer, payload) = parse(&registers[0]);
        assert_eq!(
            (outer.protocol.0, &payload[..8]),
            (103, &[0x21, 0, 0xde, 0xff, 0, 0, 0, 0][..])
        );
        assert_eq!(rp.pass(&registers), [forwarded(&forwarded(&frame, 0), 1)]);
    }
    let arrival = Arrival::Register { from: DR, to: RP };
    assert_eq!(signals(&rp), [Signal { source: SOURCE, group: GROUP, arrival }]);

    let register = first_hop.pass(&[datagram(2)]).remove(0);
    let (mut damaged, mut null, mut summed) = (register.clone(), register.clone(), register);
    (damaged[36], null[38]) = (0, 0x40);
    summed[36..38].fill(0);
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&summed[34..]).ones_complement();
    summed[36..38].copy_from_slice(&sum.to_ne_bytes());
    assert_eq!(rp.pass(&[damaged, null, summed]).len(), 1);
    assert_eq!(
        (rp.drops(), rp.count(0, Counter::ControlFrames)),
        (vec![(0, Counter::BadChecksum, 1)], 1)
    );
}

#[test]
fn a_local_sender_is_registered_and_its_reflection_refused() {
    let mut router = first_hop();
    router.set(shared_tree(), Entry { senders: Senders::Register, ..entry(1, &[LinkId(2)]) });
    assert_eq!(parse(&router.pass(&[datagram(1)])[0]).0.destination, RP.octets());
    assert_eq!((router.sent(2).len(), arrivals(&router)), (1, vec![Arrival::Port(PortId(0))]));

    for (home, copies) in [(Home::Elsewhere, 1), (Home::Inside, 1), (Home::Attached, 0)] {
        let homes = vec![("10.0.0.0/8".parse().unwrap(), Home::Attached), (SOURCE.into(), home)];
        router.inner.apply(&Update::Homes(homes)).unwrap();
        router.receive(1, &[datagram(1)]);
        assert_eq!((router.sent(1).len(), router.sent(2).len()), (0, copies));
    }
    assert_eq!(router.drops(), [(1, Counter::Reflected, 1)]);
}

#[test]
fn each_side_has_its_own_entries_and_either_may_send_to_the_rp() {
    let mut router = first_hop();
    router.set(Key::any_source(GROUP), entry(2, &[LinkId::REGISTER]));
    router.receive(1, &[datagram(1)]);
    router.receive(2, &[datagram(1)]);
    assert_eq!(router.sent(1).len(), 1);
    router.set(Key::Rp(RP), Entry::default());
    router.receive(2, &[datagram(1)]);
    assert_eq!(router.drops(), [(1, Counter::NoEntry, 1), (2, Counter::NoOutputs, 1)]);
}

#[test]
fn a_meter_counts_what_is_taken_and_an_arrival_on_an_output_is_signalled() {
    let (mut router, meter) = (first_hop(), Some(Meter(7)));
    router.set(shared_tree(), Entry { meter, ..entry(0, &[LinkId(1)]) });
    assert_eq!((router.pass(&vec![datagram(1); 20]).len(), arrivals(&router)), (20, vec![]));
    router.receive(1, &vec![datagram(1); 20]);
    assert_eq!(arrivals(&router), [Arrival::Port(PortId(1))]);
    router.set(shared_tree(), Entry { meter, ..entry(0, &[]) });
    router.receive(0, &[datagram(1)]);
    assert_eq!(router.inner.shared.region.meter(Meter(7)), 21);
}

#[test]
fn a_signal_repeats_after_a_second_or_a_change_and_their_rate_is_bounded() {
    let mut router = first_hop();
    let watch = |router: &mut Router, border| {
        router.set(shared_tree(), Entry { watch: true, border, ..entry(0, &[]) });
    };
    let raised = |router: &mut Router, ticks| {
        (0..ticks).for_each(|_| router.inner.worker.tick());
        router.receive(0, &[datagram(1)]);
        signals(router).len()
    };
    watch(&mut router, false);
    assert_eq!([0, 0, 9, 1].map(|ticks| raised(&mut router, ticks)), [1, 0, 0, 1]);
    // The second change brings the rule's number back.
    watch(&mut router, true);
    watch(&mut router, false);
    assert_eq!([0, 0].map(|ticks| raised(&mut router, ticks)), [1, 0]);

    router.inner.worker.tick();
    let from = |number: u32| edited(&[], |ip| ip.source = (0x0b00_0000 + number).to_be_bytes());
    (0..5000).for_each(|number| router.receive(0, &[from(number)]));
    assert_eq!((signals(&router).len(), router.count(0, Counter::SignalsDeferred)), (4096, 904));
    router.inner.worker.tick();
    router.receive(0, &[from(4999)]);
    assert_eq!(signals(&router).len(), 1);
}
