//! The bytes here follow the figures of RFC 7761, section 4.9.

use std::time::Duration;

use super::*;
use crate::Protocol;
use crate::bootstrap::wire::{Advertisement, Fragment};
use crate::fixtures::{capture, damage, hex, lan};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const CHANNEL: Channel = Channel { group: GROUP, source: lan(9) };

/// Fills in the checksum of the first `covered` bytes.
fn sealed(mut bytes: Vec<u8>, covered: usize) -> Vec<u8> {
    bytes[2..4].fill(0);
    let sum = checksum(&bytes[..covered.min(bytes.len())]);
    bytes[2..4].copy_from_slice(&sum);
    bytes
}

fn vectors() -> Vec<(Message, Vec<u8>)> {
    let [propagation_delay, override_interval] = [500, 2500].map(Duration::from_millis);
    let hello = Hello {
        holdtime: Some(105),
        prune_delay: Some(PruneDelay { propagation_delay, override_interval }),
        tracking: false,
        dr_priority: Some(7),
        generation_id: Some(0xdead_beef),
        secondaries: vec![lan(2)],
    };
    let joins = vec![Entry::Shared(lan(5)), Entry::Source(lan(8))];
    let sets = vec![GroupSet { group: GROUP, joins, prunes: vec![Entry::Rpt(lan(9))] }];
    let whole = |text| sealed(hex(text), usize::MAX);
    vec![
        (
            Message::Hello(hello),
            whole(
                "20000000 00010002 0069 00020004 01f409c4 00130004 00000007 00140004 deadbeef
                 00180006 01000a000002",
            ),
        ),
        (
            Message::Register(CHANNEL),
            hex("21009eff 40000000 45000014 00000000 0167be76 0a000009 ef010203"),
        ),
        (Message::RegisterStop(CHANNEL), whole("22000000 01000020ef010203 01000a000009")),
        (
            Message::JoinPrune(JoinPrune { upstream: lan(1), holdtime: 210, sets, skipped: 0 }),
            whole(
                "23000000 01000a000001 000100d2 01000020ef010203 00020001
                 010007200a000005 010004200a000008 010005200a000009",
            ),
        ),
        (Message::Bootstrap { no_forward: true, body: vec![1, 2] }, whole("24800000 0102")),
        (
            Message::Assert(CHANNEL, Metric { rpt: true, preference: 110, route: 20 }),
            whole("25000000 01000020ef010203 01000a000009 8000006e 00000014"),
        ),
        (Message::Advertisement(vec![1, 2]), whole("28000000 0102")),
    ]
}

#[test]
fn every_message_has_the_bytes_of_its_figure() {
    for (message, bytes) in vectors() {
        assert_eq!((message.encode(), Message::decode(&bytes)), (bytes, Ok(message)));
    }
}

#[test]
fn each_fault_has_its_reason() {
    let refusal = |text| Message::decode(&sealed(hex(text), usize::MAX)).unwrap_err();
    assert_eq!(Message::decode(&hex("20000000")), Err(Error::Checksum));
    assert_eq!(refusal("30000000"), Error::Version(3));
    assert_eq!(refusal("26000000"), Error::Type(6));
    assert_eq!(refusal("20000000 00010004 0069"), Error::Truncated(Truncated));
    assert_eq!(refusal("22000000 02000020ef010203 01000a000009"), Error::Encoding);
    assert_eq!(refusal("22000000 01000020e0000005 01000a000009"), Error::Invalid("group"));
    let range_of_sources =
        "23000000 01000a000001 000100d2 01000020ef010203 00010000 010004180a000000";
    assert_eq!(refusal(range_of_sources), Error::Invalid("source"));
}

#[test]
fn a_set_for_a_range_is_passed_over_alone() {
    let text = "23000000 01000a000001 000200d2 01000004e0000000 00010000 010007200a000005
                01000020ef010203 00010000 010004200a000008";
    let Ok(Message::JoinPrune(message)) = Message::decode(&sealed(hex(text), usize::MAX)) else {
        panic!("it is refused");
    };
    assert_eq!((message.skipped, &message.sets[0].joins[..]), (1, &[Entry::Source(lan(8))][..]));
}

#[test]
fn damaged_messages_never_panic_and_what_is_read_can_be_written() {
    let (mut rng, vectors) = (fastrand::Rng::with_seed(1), vectors());
    for _ in 0..20_000 {
        let mut bytes = vectors[rng.usize(..vectors.len())].1.clone();
        damage(&mut rng, &mut bytes);
        let bytes = if bytes.len() < HEADER_LEN { bytes } else { sealed(bytes, usize::MAX) };
        if let Ok(message) = Message::decode(&bytes) {
            assert!(Message::decode(&message.encode()).is_ok(), "{message:?}");
        }
    }
}

fn sources(entry: fn(Ipv4Addr) -> Entry, count: u32) -> Vec<Entry> {
    (0..count).rev().map(|number| entry((0x0b00_0000 + number).into())).collect()
}

#[test]
fn long_lists_are_split_and_nothing_is_lost() {
    let set = |number: u32, count| GroupSet {
        group: (0xef00_0000 + number).into(),
        joins: sources(Entry::Source, count),
        prunes: sources(Entry::Rpt, count / 2),
    };
    for room in [48, 1480, 8980] {
        let sets = (0..600).map(|number| set(number, if number == 7 { 2000 } else { 1 }));
        let (messages, omitted) = JoinPrune::split(lan(1), 210, sets, room);
        let parts = messages.iter().flat_map(|message| &message.sets);
        let entries: usize = parts.map(|set| set.joins.len() + set.prunes.len()).sum();
        assert_eq!((entries, omitted), (599 + 3000, 0));
        for message in messages.into_iter().map(Message::JoinPrune) {
            assert!(message.encode().len() <= room);
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }
}

#[test]
fn a_shared_join_keeps_its_lowest_prunes_in_its_own_message() {
    let filler = GroupSet { group: GROUP, joins: sources(Entry::Source, 100), prunes: Vec::new() };
    let joins = [sources(Entry::Source, 5), vec![Entry::Shared(lan(5))]].concat();
    let set = GroupSet { group: GROUP, joins, prunes: sources(Entry::Rpt, 200) };
    let (messages, omitted) = JoinPrune::split(lan(1), 210, [filler, set], 1480);
    let [_, shared, rest] = &messages[..] else { panic!("{} messages", messages.len()) };
    let lowest = sources(Entry::Rpt, 180).into_iter().rev().collect();
    assert_eq!(
        shared.sets,
        [GroupSet { group: GROUP, joins: vec![Entry::Shared(lan(5))], prunes: lowest }]
    );
    assert_eq!((rest.sets[0].joins.len(), omitted), (5, 20));
}

#[test]
fn other_routers_messages_are_read() {
    // The counts are by message type, as tshark has them.
    let files = [
        ("tcpdump-PIMv2_hellos.pcap", [6, 0, 0, 0, 0, 0]),
        ("tcpdump-PIM-SM_join_prune.pcap", [34, 0, 0, 9, 0, 0]),
        ("tcpdump-PIM_register_register-stop.pcap", [0, 1, 1, 0, 0, 0]),
        ("tcpdump-PIMv2_bootstrap.pcap", [0, 0, 0, 0, 4, 4]),
    ];
    for (name, expected) in files {
        let Some(packets) = capture(name, Protocol::Pim) else { return };
        let mut counts = [0; 6];
        // Version 1 travels in IGMP, as its type 0x14.
        for (_, packet) in packets.iter().filter(|(_, packet)| packet.payload[0] != 0x14) {
            let (kind, is_sound) = match Message::decode(&packet.payload).unwrap() {
                Message::Hello(hello) => (0, hello.holdtime == Some(105)),
                Message::Register(channel) => (1, channel.group == GROUP),
                Message::RegisterStop(channel) => (2, channel.group == GROUP),
                message @ Message::JoinPrune(_) => (3, message.encode() == packet.payload),
                Message::Bootstrap { body, .. } => (4, Fragment::decode(&body).is_ok()),
                Message::Advertisement(body) => (5, Advertisement::decode(&body).is_ok()),
                Message::Assert(..) => panic!("{name} has no Assert"),
            };
            assert!(is_sound, "{name}: {packet:?}");
            counts[kind] += 1;
        }
        assert_eq!(counts, expected, "{name}");
    }
}
