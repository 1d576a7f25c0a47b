//! Byte vectors written from the specifications' figures.

use super::*;
use crate::scope::ANY;
use crate::settings::Version::{V2, V3};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const OTHER: Ipv4Addr = Ipv4Addr::new(239, 4, 5, 6);
const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 7);

/// Reads hexadecimal, and fills in a checksum written as `????` with arithmetic of its own.
fn bytes(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let word = |at: usize| u16::from_str_radix(&digits[at..at + 4], 16).ok();
    let words: Vec<_> = (0..digits.len()).step_by(4).map(word).collect();
    let sum = words.iter().flatten().map(|word| u64::from(*word)).sum::<u64>();
    let checksum = !(((sum - 1) % 0xffff + 1) as u16);
    words.into_iter().flat_map(|word| word.unwrap_or(checksum).to_be_bytes()).collect()
}

fn request(scope: Scope, options: Options) -> Request {
    Request { scopes: vec![scope], originator: ROUTER, options }
}

fn plain() -> Request {
    request(Scope::any_source(GROUP), Options::default())
}

fn list(originator: Ipv4Addr, groups: &[Ipv4Addr]) -> List {
    List {
        originator,
        scopes: groups.iter().copied().map(Scope::any_source).collect(),
        excluded: vec![],
    }
}

fn net(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

#[track_caller]
fn both_ways(version: Version, message: Message, text: &str) {
    assert_eq!(message.encode(version, 1480), [bytes(text)]);
    assert_eq!(Message::decode(version, &bytes(text)), Ok(message));
}

#[test]
fn rfc_2189_figures_2_to_8() {
    both_ways(V2, Message::Hello(255), "2004 e0fa ff000000");
    both_ways(V2, Message::Join(CORE, plain()), "2104 ???? ef010203 c0000201 0a000007 00000000");
    both_ways(V2, Message::Ack(plain()), "2204 ???? ef010203 0a000007 00000000");
    both_ways(V2, Message::Quit(list(ROUTER, &[GROUP])), "2304 ???? ef010203 0a000007");
    both_ways(V2, Message::EchoRequest(list(ROUTER, &[])), "2404 d1f4 0a000007");
    both_ways(
        V2,
        Message::EchoReply(list(ROUTER, &[GROUP, OTHER])),
        "2504 ???? 0a000007 ef010203 ef040506",
    );
    both_ways(
        V2,
        Message::Flush(list(Ipv4Addr::UNSPECIFIED, &[GROUP, OTHER])),
        "2604 ???? ef010203 ef040506",
    );
    both_ways(V2, Message::Bootstrap(vec![1, 2]), "2704 ???? 0102");
    both_ways(V2, Message::Advertisement(vec![1, 2]), "2804 ???? 0102");
}

#[test]
fn version_2_options_may_be_absent_or_unknown() {
    for option in ["", "6302abcd"] {
        let join = bytes(&format!("2104 ???? ef010203 c0000201 0a000007 {option}"));
        assert_eq!(Message::decode(V2, &join), Ok(Message::Join(CORE, plain())));
        let ack = bytes(&format!("2204 ???? ef010203 0a000007 {option}"));
        assert_eq!(Message::decode(V2, &ack), Ok(Message::Ack(plain())));
    }
    assert_eq!(Message::decode(V2, &[0x20, 0x04, 0xd5, 0xfb, 10]), Ok(Message::Hello(10)));
}

#[test]
fn version_2_wildcards() {
    let join = request(Scope::any_source(Groups::Core(CORE)), Options::default());
    both_ways(V2, Message::Join(CORE, join), "2104 ???? 00000000 c0000201 0a000007 00000000");
    let flush = List { scopes: vec![Scope::WILDCARD], ..list(Ipv4Addr::UNSPECIFIED, &[]) };
    both_ways(V2, Message::Flush(flush), "2604 d9fb 00000000");
}

#[test]
fn version_3_figures_7_to_12() {
    both_ways(V3, Message::Hello(10), "3004 c0f9 04010000 01010a00");
    both_ways(V3, Message::Join(CORE, plain()), "3104 ???? 10000000 ef010203 c0000201 0a000007");
    both_ways(V3, Message::Ack(plain()), "3204 ???? 0c000000 ef010203 0a000007");
    let scope = Scope { groups: GROUP.into(), source: net("198.51.100.0/24") };
    both_ways(
        V3,
        Message::Join(CORE, request(scope, Options::default())),
        "3104 ???? 10010000 ef010203 c0000201 0a000007 050518c6 33640000",
    );
    let two = || list(ROUTER, &[GROUP, OTHER]);
    both_ways(V3, Message::EchoRequest(two()), "3404 ???? 10000000 0a000007 ef010203 ef040506");
    both_ways(V3, Message::EchoReply(two()), "3504 ???? 10000000 0a000007 ef010203 ef040506");
    both_ways(V3, Message::Quit(two()), "3304 ???? 10000000 0a000007 ef010203 ef040506");
    both_ways(V3, Message::Flush(two()), "3604 ???? 10000000 0a000007 ef010203 ef040506");
}

#[test]
fn version_3_options() {
    let whole_core = Scope::any_source(Groups::Core(CORE));
    let options =
        Options { excluded: vec![net("239.1.0.0/16"), net("239.2.0.0/16")], ..Options::default() };
    both_ways(
        V3,
        Message::Join(CORE, request(whole_core, options)),
        "3104 ???? 10010000 c0000201 c0000201 0a000007 040910ef 010000ef 02000000",
    );

    let aggregate =
        Scope { groups: Groups::Range(net("239.1.2.0/24")), source: net("10.9.8.7/32") };
    let options =
        Options { unidirectional: true, unknown: vec![(99, vec![1, 2, 3])], ..Options::default() };
    both_ways(
        V3,
        Message::Ack(request(aggregate, options)),
        "3204 ???? 0c040000 ef010200 0a000007 030518ef 01020000 0505200a 09080700 02000000 63030102 03000000",
    );
}

#[test]
fn a_source_applies_to_the_groups_before_it() {
    let text = "3304 ???? 0c020000 0a000007 ef010203 0505080a 00000000 030508e1 00000000 030508e2 00000000 0505080b 00000000";
    let Ok(Message::Quit(list)) = Message::decode(V3, &bytes(text)) else { panic!("not a quit") };
    let scopes: Vec<_> =
        list.scopes.iter().map(|scope| (scope.source, scope.groups.range().unwrap())).collect();
    let expected = [
        (net("10.0.0.0/8"), GROUP.into()),
        (ANY, net("225.0.0.0/8")),
        (net("11.0.0.0/8"), net("226.0.0.0/8")),
    ];
    assert_eq!(scopes, expected);
}

#[test]
fn every_group_is_an_aggregate_too() {
    let join = Message::Join(
        CORE,
        request(Scope::any_source(Groups::Range(net("224.0.0.0/4"))), Options::default()),
    );
    assert_eq!(Message::decode(V3, &join.encode(V3, 1480)[0]), Ok(join));
}

#[test]
fn long_lists_are_split_and_lose_nothing() {
    let groups: Vec<Ipv4Addr> = (0..1000).map(|number| (0xef00_0000_u32 + number).into()).collect();
    for (version, room, packets) in [(V2, 1480, 3), (V2, 48, 100), (V3, 1480, 17), (V3, 64, 100)] {
        let encoded = Message::EchoReply(list(ROUTER, &groups)).encode(version, room);
        assert_eq!(encoded.len(), packets);
        assert!(encoded.iter().all(|packet| packet.len() <= room));
        let scopes = encoded.iter().flat_map(|packet| match Message::decode(version, packet) {
            Ok(Message::EchoReply(list)) => list.scopes,
            other => panic!("{other:?}"),
        });
        assert!(scopes.eq(list(ROUTER, &groups).scopes));
    }
}

#[test]
fn each_fault_has_its_reason() {
    for (version, text, error) in [
        (V2, "2004", Error::Truncated),
        (V2, "2004 0000 ff000000", Error::Checksum),
        (V2, "3004 ???? 04010000 01010a00", Error::Version(3)),
        (V2, "2904 ????", Error::Type(9)),
        (V2, "2010 ???? ff000000", Error::AddressLength(16)),
        (V2, "2104 ???? ef010203 c0000201", Error::Truncated),
        (V2, "2104 ???? 0a000007 c0000201 0a000007", Error::Address(ROUTER)),
        (V2, "2104 ???? ef010203 ef010203 0a000007", Error::Address(GROUP)),
        (V2, "2304 ???? e000000f 0a000007", Error::Address(ALL_CBT_ROUTERS)),
        (V3, "3004 ???? 04000000", Error::Option(1)),
        (V3, "3404 ???? 10000000 0a000007", Error::Truncated),
        (V3, "3104 ???? 10000000 0a000007 c0000201 0a000007", Error::Address(ROUTER)),
        (V3, "3404 ???? 0c010000 0a000007 ef010203 050521c6 33640000", Error::Option(5)),
        (V3, "3404 ???? 08010000 0a000007 0305080a 00000000", Error::Option(3)),
    ] {
        assert_eq!(Message::decode(version, &bytes(text)), Err(error), "{text}");
    }
}

#[test]
fn whatever_parses_is_encoded_to_the_same_states() {
    let mut rng = fastrand::Rng::with_seed(2189);
    let seeds = [
        (V2, "2104 ???? ef010203 c0000201 0a000007 00000000"),
        (V2, "2504 ???? 0a000007 ef010203 ef040506"),
        (
            V3,
            "3104 ???? 10030000 ef010200 c0000201 0a000007 030518ef 01020000 0505200a 09080700 02000000",
        ),
        (V3, "3304 ???? 10020000 0a000007 ef010203 ef040506 0505080a 00000000 030508e1 00000000"),
    ];
    let states = |message: Message| match message {
        Message::Join(_, request) | Message::Ack(request) => request.scopes,
        Message::Quit(list)
        | Message::EchoRequest(list)
        | Message::EchoReply(list)
        | Message::Flush(list) => list.scopes,
        _ => vec![],
    };
    let mut parsed = 0;
    for (version, text) in seeds.into_iter().cycle().take(40_000) {
        let mut packet = bytes(text);
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..packet.len());
            packet[at] = if rng.bool() { rng.u8(..) } else { packet[at] ^ 1 << rng.u8(..8) };
        }
        packet.truncate(rng.usize(4..packet.len() * 3));
        packet[2..4].fill(0);
        let sum = checksum(&packet);
        packet[2..4].copy_from_slice(&sum);
        if let Ok(message) = Message::decode(version, &packet) {
            let again = message
                .encode(version, 1480)
                .into_iter()
                .map(|bytes| Message::decode(version, &bytes).unwrap());
            let again: std::collections::BTreeSet<_> = again.flat_map(states).collect();
            assert_eq!(again, states(message).into_iter().collect(), "{packet:02x?}");
            parsed += 1;
        }
    }
    assert!(parsed > 5_000, "only {parsed} mutants parsed");
}
