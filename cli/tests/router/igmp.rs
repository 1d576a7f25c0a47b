//! Hosts of every IGMP version, and other queriers.
//!
//! ```text
//! h1 ── r1 (core) ── h2        h1 ── r1 (core) ── r2 ──┬── h2
//!       │                            └─────────── r3 ──┘
//!       h3
//! ```

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header};
use pith_bench::lab::Frame;
use pith_ipc::Mac;

use crate::support::*;

scenarios! {
    hosts_of_each_version_join_and_leave: v2;
    queries_have_router_alert_even_without_an_address: v2;
    odd_reports_count_and_broken_ones_are_counted: v2;
    the_querier_serves_a_lan_of_hosts_until_it_dies: v2;
    a_stream_outlives_an_older_querier: v2;
}

pub const TO_INCLUDE: u8 = 3;
pub const TO_EXCLUDE: u8 = 4;
const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

/// A padded frame around an IGMP message, whose checksum it fills in.
fn frame(source: Ipv4Addr, destination: Ipv4Addr, mut message: Vec<u8>) -> Result<Vec<u8>> {
    let checksum = Sum16BitWords::new().add_slice(&message).ones_complement();
    message[2..4].copy_from_slice(&checksum.to_ne_bytes());
    let mut ip = Ipv4Header::new(0, 1, IpNumber::IGMP, source.octets(), destination.octets())?;
    ip.options = ROUTER_ALERT.into();
    ip.set_payload_len(message.len())?;
    let mut frame = [&Mac::of_group(destination).0[..], &[2, 0, 0, 0, 0, 9, 8, 0]].concat();
    ip.write(&mut frame)?;
    frame.extend(message);
    frame.resize(frame.len().max(60), 0xaa);
    Ok(frame)
}

/// A version 3 report with one kind of record, without sources, for each group.
pub fn report(source: Ipv4Addr, record: u8, groups: &[Ipv4Addr]) -> Result<Vec<u8>> {
    let mut message = vec![0x22, 0, 0, 0, 0, 0, 0, groups.len().try_into()?];
    message.extend(groups.iter().flat_map(|group| [[record, 0, 0, 0], group.octets()]).flatten());
    frame(source, Ipv4Addr::new(224, 0, 0, 22), message)
}

pub fn is_query(frame: &Frame) -> bool {
    frame.ipv4().is_some_and(|ip| {
        ip.protocol == IpNumber::IGMP && frame.0.get(14 + ip.header_len()) == Some(&0x11)
    })
}

fn hosts_of_each_version_join_and_leave(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = config.toml(BRIEF_MEMBERSHIP).start()?;
    let (flow, witness) = (Flow::new(&h1, GROUP)?, Member::join(&h3, GROUP)?);
    for version in [3, 2, 1] {
        h2.node.sysctl("net.ipv4.conf.to-r1.force_igmp_version", version)?;
        let member = Member::join(&h2, GROUP)?;
        let like = json!({ "interface": "to-h2", "group": GROUP, "reporter": h2.address });
        assert_eq!(router.wait_for_row("members", like.clone())?["version"], version);
        flow.reaches(&[&member, &witness])?;
        // A version 1 host leaves in silence, so its membership must expire.
        drop(member);
        router.wait_for_no_row("members", like)?;
        flow.leaves(&h2, &witness)?;
    }
    Ok(())
}

fn queries_have_router_alert_even_without_an_address(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    node.ip("address flush dev to-h2")?;
    let numbered = net.port(&node, "to-h1")?.address;
    let taps = [(h1.tap()?, numbered), (h2.tap()?, Ipv4Addr::UNSPECIFIED)];
    let _router = config.interface("to-h2", "protocol = 'none'").start()?;
    for (tap, source) in taps {
        let ip = tap.wait_for("a query", is_query)?.ipv4().context("not IP")?;
        assert_eq!((ip.source, ip.destination), (source.octets(), ALL_SYSTEMS.octets()));
        assert_eq!((ip.time_to_live, ip.dscp.value(), &ip.options[..]), (1, 48, &ROUTER_ALERT[..]));
    }
    Flow::new(&h1, GROUP)?.reaches(&[&Member::join(&h2, GROUP)?])
}

fn odd_reports_count_and_broken_ones_are_counted(net: &Net) -> Result<()> {
    let Star { hosts: [_, h2, _], config, .. } = Star::new(net)?;
    let (router, wire) = (config.start()?, h2.tap()?);
    router.wait_to_be_dr("to-h2")?;
    let mut damaged = report(h2.address, TO_EXCLUDE, &[OTHER_GROUP])?;
    damaged[24] ^= 1;
    wire.send(&damaged)?;
    wire.send(&report(h2.address, TO_INCLUDE, &[OTHER_GROUP])?)?;
    wire.send(&report(Ipv4Addr::UNSPECIFIED, TO_EXCLUDE, &[GROUP])?)?;
    router.wait_for_tree(GROUP, None, &["to-h2"])?;
    assert_eq!(router.rows("members", &json!({}))?.len(), 1);
    assert_eq!(router.counter("ip_bad_checksum")? + router.counter("bad_checksum")?, 1);
    Ok(())
}

fn the_querier_serves_a_lan_of_hosts_until_it_dies(net: &Net) -> Result<()> {
    let [r1, r2, r3] = net.gateways(["r1", "r2", "r3"])?;
    let h1 = net.stub(&r1, "h1")?;
    let core = net.link(&r1, &r2)?.0.address;
    net.link(&r1, &r3)?;
    let lan = net.lan("lan", &[&r2, &r3, &net.host("h2")?])?;
    net.route()?;
    r3.ip(&format!("route add {core} via {}", net.port(&r1, "to-r3")?.address))?;
    let config = |node| net.quick(node).core(GROUPS, core).toml(BRIEF_MEMBERSHIP);
    let leaf = |node| config(node).interface("to-lan", "protocol = 'none'").start();
    let (_r1, r3, mut r2) = (config(&r1).start()?, leaf(&r3)?, leaf(&r2)?);
    let querier = |index: usize| json!({ "name": "to-lan", "querier": lan.ports[index].address });
    r3.wait_for_row("interfaces", querier(0))?;

    let members = [Member::join(&h1, GROUP)?, Member::join(&lan.ports[2], GROUP)?];
    r2.wait_for_tree(GROUP, Some("to-r1"), &["to-lan"])?;
    exchange(&members.each_ref())?;
    assert_eq!(r3.trees()?, []);

    r2.kill();
    r3.wait_for_row("interfaces", querier(1))?;
    r3.wait_for_tree(GROUP, Some("to-r1"), &["to-lan"])?;
    exchange(&members.each_ref())
}

fn a_stream_outlives_an_older_querier(net: &Net) -> Result<()> {
    let [node] = net.gateways(["r1"])?;
    let h1 = net.stub(&node, "h1")?;
    let lan = net.lan("lan", &[&net.host("other")?, &node, &net.host("h2")?])?;
    net.route()?;
    let [other, ours, h2] = &lan.ports[..] else { anyhow::bail!("the LAN has three ports") };
    let config = net.quick(&node).core(GROUPS, ours.address).toml(BRIEF_MEMBERSHIP);
    let (router, member) = (config.toml("igmp.robustness = 3").start()?, Member::join(h2, GROUP)?);
    let (wire, query) =
        (other.tap()?, frame(other.address, ALL_SYSTEMS, vec![0x11, 5, 0, 0, 0, 0, 0, 0])?);
    let querier = |port: &Interface| json!({ "name": "to-lan", "querier": port.address });
    Flow::new(&h1, GROUP)?.outlives(&member, Duration::from_secs(1), || {
        wait_until("the other querier to win", || {
            wire.send(&query)?;
            Ok(!router.rows("interfaces", &querier(other))?.is_empty())
        })?;
        router.wait_for_row("interfaces", querier(ours)).map(drop)
    })
}
