//! The packet format, and the checks of RFC 5880, 6.8.6.

use super::*;
use crate::bfd::IDLE_TIME;
use crate::fixtures::{capture, damage, hex};

const MAX_SESSIONS: usize = crate::policy::Limits::DEFAULT.neighbors;

fn fresh() -> End {
    End::new(A.address, Settings::default(), 1)
}

#[test]
fn a_packet_has_the_bytes_of_the_figure() {
    let init = Control { state: State::Init, your_discriminator: 0x0102_0304, ..HELLO };
    let diagnostic = Diagnostic::NEIGHBOR_SIGNALED_DOWN;
    for (bytes, control) in [
        ("20 40 03 18 00000007 00000000 000f4240 000186a0 00000000", HELLO),
        (
            "20 a0 03 18 00000007 01020304 000f4240 000186a0 00000000",
            Control { poll: true, ..init },
        ),
        (
            "23 92 03 18 00000007 01020304 000f4240 000186a0 00000000",
            Control { diagnostic, is_final: true, demand: true, ..init },
        ),
    ] {
        assert_eq!((control.encode(), Control::decode(&hex(bytes))), (hex(bytes), Ok(control)));
    }
}

#[test]
fn captured_packets_parse_and_but_for_echo_are_written_alike() {
    let Some(packets) = capture("tcpdump-bfd-multihop.pcap", Protocol::Bfd) else { return };
    assert_eq!(packets.len(), 40);
    for (_, packet) in packets {
        let payload = &packet.payload[8..];
        let control = Control::decode(payload).unwrap();
        assert_eq!((control.state, control.detect_mult), (State::Up, 3));
        assert!([300, 400].contains(&control.desired_min_tx.as_millis()));
        assert_eq!(control.encode()[..20], payload[..20]);
    }
}

#[test]
fn each_discarded_packet_is_counted_and_starts_nothing() {
    let with = |place: usize, byte| {
        let mut payload = HELLO.encode();
        payload[place] = byte;
        from_b(payload)
    };
    let good = || from_b(HELLO.encode());
    let password = "20 44 03 1c 00000007 00000000 000f4240 000186a0 00000000 01 04 01 78";
    for (packet, counter) in [
        (with(0, 0x00), Counter::BadVersion),
        (with(3, 23), Counter::Malformed),
        (with(3, 25), Counter::Malformed),
        (with(2, 0), Counter::Malformed),
        (with(1, 0x41), Counter::Malformed),
        (with(7, 0), Counter::Malformed),
        (with(1, 0xc0), Counter::Malformed),
        (with(11, 1), Counter::UnknownSession),
        (with(1, 0x00), Counter::UnknownSession),
        (from_b(hex(password)), Counter::Authenticated),
        (Packet { ttl: 254, ..good() }, Counter::BadTtl),
        (Packet { port: None, ..good() }, Counter::PortDown),
        (Packet { source: Ipv4Addr::new(10, 0, 1, 2), ..good() }, Counter::OffLinkSource),
        (Packet { source: A.address, ..good() }, Counter::OffLinkSource),
        (Packet { destination: lan(255), ..good() }, Counter::WrongDestination),
    ] {
        let mut end = fresh();
        end.bfd.handle_packet(Time::ZERO, &packet);
        assert_eq!((end.bfd.counters().get(counter), end.states()), (1, vec![]), "{packet:x?}");
    }
}

#[test]
fn every_transition_of_the_state_machine() {
    use State::*;

    for (path, outcomes) in [
        (&[][..], [Down, Init, Up, Down]),
        (&[Down], [Down, Init, Up, Up]),
        (&[Init], [Down, Down, Up, Up]),
    ] {
        for (received, outcome) in [AdminDown, Down, Init, Up].into_iter().zip(outcomes) {
            let mut end = fresh();
            end.bfd.watch(Time::ZERO, B);
            end.drain(Time::ZERO);
            let your_discriminator = end.sent[0].1.my_discriminator;
            for &state in path.iter().chain([&received]) {
                let control = Control { state, your_discriminator, ..HELLO };
                end.bfd.handle_packet(Time::ZERO, &from_b(control.encode()));
            }
            assert_eq!(end.states(), [outcome], "{received} after {path:?}");
        }
    }
}

#[test]
fn strangers_leave_room_for_the_watched_and_expire() {
    let mut end = fresh();
    let mut wide = device(A.address);
    wide.addresses[0].subnet = "10.0.0.0/8".parse().unwrap();
    end.bfd.set_device(PORT, Some(&wide));
    let patient = Control { desired_min_tx: Duration::from_secs(4000), ..HELLO };
    for number in 0..MAX_SESSIONS as u32 {
        let source = Ipv4Addr::from_bits(0x0a01_0000 + number);
        end.bfd.handle_packet(Time::ZERO, &Packet { source, ..from_b(patient.encode()) });
    }
    end.bfd.watch(Time::ZERO, B);
    assert_eq!(end.states().len(), MAX_SESSIONS / 2 + 1);
    assert_eq!(end.bfd.counters().get(Counter::SessionLimit), MAX_SESSIONS as u64 / 2);
    end.bfd.handle_timeout(Time::ZERO + IDLE_TIME);
    assert_eq!((end.states(), end.bfd.by_discriminator.len()), (vec![], 0));
}

#[test]
fn a_session_survives_damaged_packets() {
    for seed in 0..50 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pair = Pair::up();
        for _ in 0..500 {
            let mut payload = pair.b.sent.last().unwrap().1.encode();
            damage(&mut rng, &mut payload);
            if let Ok(control) = Control::decode(&payload) {
                assert_eq!(Control::decode(&control.encode()), Ok(control));
            }
            pair.a.bfd.handle_packet(pair.now, &from_b(payload));
            pair.at(seconds(pair.now) + 0.03);
        }
        assert_eq!(pair.at(40.0).states(), [State::Up; 2], "seed {seed}");
    }
}
