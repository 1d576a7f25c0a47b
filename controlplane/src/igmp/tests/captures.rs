//! Captures of other people's hosts and routers.

use super::*;
use crate::fixtures::{capture, unwrap_frame};
use crate::network::Address;

/// Plays a capture to a router whose address loses every election, and whose subnet holds everyone.
fn replay(name: &str) -> Option<Router> {
    let mut router = Router::new();
    let own = Address { local: Ipv4Addr::new(223, 0, 0, 1), subnet: Default::default() };
    router.set_device(Some(crate::network::Device { addresses: vec![own], ..device(US) }));
    for (time, mut packet) in capture(name, Protocol::Igmp)? {
        if name.contains("vxlan") {
            packet = unwrap_frame(&packet.payload[16..], Protocol::Igmp);
        }
        let message = Message::decode(&packet.payload).unwrap();
        assert_eq!(
            (message.encode(), message.destination()),
            (packet.payload.clone(), packet.destination)
        );
        router.run_until(time).receive(&packet);
    }
    Some(router)
}

fn members(router: &Router) -> Vec<String> {
    let members = router.igmp.members(router.now, PORT, "eth0");
    members.iter().map(|member| format!("{} v{}", member.group, member.version)).collect()
}

#[test]
fn version_1_hosts() {
    let Some(router) = replay("tcpdump-IGMP_V1.pcap") else { return };
    let groups = ["224.0.1.24 v1", "224.0.1.60 v1", "239.255.255.250 v1", "239.255.255.254 v1"];
    assert_eq!(members(&router), groups);
    assert_eq!(router.igmp.querier(PORT), Some(Ipv4Addr::new(10, 0, 200, 151)));
}

#[test]
fn version_2_hosts_of_which_one_leaves_two_groups() {
    let Some(router) = replay("tcpdump-IGMP_V2.pcap") else { return };
    assert_eq!(members(&router), ["225.1.1.5 v2", "225.10.10.10 v2", "239.255.255.250 v2"]);
    assert_eq!(router.specific_queries(), "");
}

#[test]
fn version_3_queries() {
    let Some(router) = replay("tcpdump-igmpv3-queries.pcap") else { return };
    assert_eq!(router.igmp.querier(PORT), Some(Ipv4Addr::new(192, 2, 0, 2)));
    assert_eq!(
        (router.count(Counter::Queries), router.count(Counter::QuerierVersionMismatch)),
        (6, 0)
    );
}

#[test]
fn mixed_and_link_local_reports() {
    for (name, groups, link_local) in [
        ("zeek-igmp.pcap", &["239.255.255.250 v3"][..], 8),
        ("zeek-vxlan-encapsulated-igmp-v2.pcap", &[], 3),
        ("pcpp-igmpv3.pcap", &[], 1),
    ] {
        let Some(router) = replay(name) else { return };
        assert_eq!(members(&router), groups);
        assert_eq!(router.count(Counter::LinkLocalGroup), link_local);
    }
}
