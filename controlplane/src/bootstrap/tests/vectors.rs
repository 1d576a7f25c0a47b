//! Bodies written out from the figures of RFC 5059, and those of a captured PIM router.

use super::*;
use crate::Protocol;
use crate::bootstrap::wire::{Error, Groups};
use crate::fixtures::{capture, hex};
use crate::reader::Truncated;

const HEADER: &str = "1234 1e 40  0100 c0000201";
const CORE: Core = Core { address: Ipv4Addr::new(192, 0, 2, 7), holdtime: 150, priority: 192 };

fn fragment(ranges: Vec<Range>) -> Fragment {
    Fragment {
        tag: 0x1234,
        hash_mask_len: 30,
        bsr: Weight { priority: 64, address: own(1) },
        ranges,
    }
}

#[test]
fn a_bootstrap_message_has_the_bytes_of_its_figure() {
    let flagged = Groups { prefix: prefix("238.1.0.0/16"), bidir: true, admin_scope: true };
    let message = fragment(vec![
        Range { total: 2, ..Range::whole(prefix("239.0.0.0/8"), vec![CORE]) },
        Range { groups: flagged, total: 0, cores: Vec::new() },
    ]);
    let ranges = "0100 00 08 ef000000  02 01 0000  0100 c0000207  0096 c0 00
                  0100 81 10 ee010000  00 00 0000";
    let bytes = [hex(HEADER), hex(ranges)].concat();
    assert_eq!((message.encode(1472), Fragment::decode(&bytes)), (vec![bytes], Ok(message)));
}

#[test]
fn an_advertisement_has_the_bytes_of_its_figure() {
    let offer = Advertisement { core: CORE, groups: vec![ALL_GROUPS.into()] };
    let bytes = hex("01 c0 0096  0100 c0000207  0100 00 04 e0000000");
    assert_eq!((offer.encode(), Advertisement::decode(&bytes)), (bytes, Ok(offer.clone())));
    assert_eq!(Advertisement::decode(&hex("00 c0 0096  0100 c0000207")), Ok(offer));
}

#[test]
fn a_range_is_split_only_if_no_fragment_holds_it() {
    let ranges = [1, 2, 4].map(|cores| Range::whole(ALL_GROUPS, vec![CORE; cores]));
    let counts = |body: &Vec<u8>| {
        let ranges = Fragment::decode(body).unwrap().ranges;
        Vec::from_iter(ranges.iter().map(|range| (range.total, range.cores.len())))
    };
    let bodies = fragment(ranges.into()).encode(54);
    assert_eq!(Vec::from_iter(bodies.iter().map(counts)), [[(1, 1)], [(2, 2)], [(4, 3)], [(4, 1)]]);
}

#[test]
fn each_fault_is_named() {
    for (ranges, error) in [
        ("0100 00 08 ef000000  01 01 0000", Error::Truncated(Truncated)),
        ("0200 00 08 ef000000  00 00 0000", Error::Invalid("address family")),
        ("0100 00 21 ef000000  00 00 0000", Error::Invalid("mask length")),
        ("0100 00 03 e0000000  00 00 0000", Error::Invalid("group range")),
        ("0100 00 08 ef000000  00 01 0000", Error::Invalid("count of cores")),
        ("0100 00 08 ef000000  01 01 0000  0100 00000000", Error::Invalid("unicast address")),
    ] {
        assert_eq!(Fragment::decode(&[hex(HEADER), hex(ranges)].concat()), Err(error));
    }
    let wide = Fragment::decode(&hex("1234 21 40  0100 c0000201"));
    assert_eq!(wide, Err(Error::Invalid("hash mask length")));
}

#[test]
fn a_captured_bootstrap_router_is_followed_and_forwarded_byte_for_byte() {
    let Some(packets) = capture("tcpdump-PIMv2_bootstrap.pcap", Protocol::Cbt) else { return };
    let mut net = Net::new(&[(1, 2)], &[], &[]).start();
    let Node { bootstrap, network, .. } = net.node(2);
    network.apply(Change::Route(Table::Unicast, Ipv4Net::default(), vec![path(1)]));
    for (time, packet) in packets {
        let body = packet.payload[4..].to_vec();
        if packet.destination.is_multicast() {
            bootstrap.handle_bootstrap(time, network, neighbor(1), false, false, &body);
            assert_eq!(bootstrap.poll_transmit(), Some(Transmit::Flood { port: PortId(1), body }));
        } else {
            assert_eq!(Advertisement::decode(&body).unwrap().encode(), body);
        }
    }
    assert_eq!((bootstrap.bsr(), cores_of(bootstrap)), (Some([1; 4].into()), vec![2, 3]));
}
