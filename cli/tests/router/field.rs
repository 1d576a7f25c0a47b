//! Situations in which other multicast routers are known to fail, and that no other module has.
//! `docs/testing.md` lists them all.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── r3 ── h3        h1 ── r1 (core) ┬── r2 ──┬── h2
//!             │                                            └── r3 ──┘
//!             h2
//! ```

use std::collections::BTreeSet;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use pith_bench::lab::{Frame, Tap, Wire};
use pith_ipc::Mac;

use crate::igmp::{TO_EXCLUDE, report};
use crate::support::*;

scenarios! {
    a_stream_that_nobody_wanted_reaches_a_member_after_a_dr_change: v2 v3;
    a_report_counts_with_any_ip_options_or_none: v2;
    an_any_source_join_of_a_channel_has_its_reason_shown: v2;
    a_smaller_mtu_fragments_or_counts_and_a_tunnel_takes_df: v2 offload;
    cbt_keeps_more_groups_alive_than_one_packet_holds: v2 v3;
    pim_keeps_more_groups_alive_than_one_packet_holds: v2;
}

fn a_stream_that_nobody_wanted_reaches_a_member_after_a_dr_change(net: &Net) -> Result<()> {
    let [r1, r2, r3] = net.gateways(["r1", "r2", "r3"])?;
    let (h1, core) = (net.stub(&r1, "h1")?, net.port(&r1, "to-h1")?.address);
    net.link(&r1, &r2)?;
    net.link(&r1, &r3)?;
    let h2 = net.lan("lan", &[&r2, &r3, &net.host("h2")?])?.ports.remove(2);
    net.route()?;
    let start = |node| net.quick(node).core(GROUPS, core).start();
    let (root, mut first) = (start(&r1)?, start(&r2)?);
    first.wait_to_be_dr("to-lan")?;
    let second = start(&r3)?;
    let (down, up) = (Flow::new(&h1, GROUP)?, Flow::new(&h2, OTHER_GROUP)?);
    wait_until("both streams to be dropped", || {
        down.spray(1).and(up.spray(1))?;
        Ok(root.counter("no_outputs")? > 1 && second.counter("not_designated")? > 0)
    })?;

    first.stop()?;
    second.wait_to_be_dr("to-lan")?;
    down.reaches(&[&Member::join(&h2, GROUP)?])?;
    up.reaches(&[&Member::join(&h1, OTHER_GROUP)?])
}

fn a_report_counts_with_any_ip_options_or_none(net: &Net) -> Result<()> {
    let Star { hosts: [_, h2, _], config, .. } = Star::new(net)?;
    let (router, wire) = (config.start()?, h2.tap()?);
    // None; and no-operations and a route to be recorded, before the Router Alert.
    let options: [&[u8]; 2] = [&[], &[1, 7, 7, 4, 0, 0, 0, 0, 0x94, 4, 0, 0]];
    for (group, options) in [GROUP, OTHER_GROUP].into_iter().zip(options) {
        let usual = report(h2.address, TO_EXCLUDE, &[group])?;
        let (mut ip, rest) = Ipv4Header::from_slice(&usual[14..])?;
        let length = ip.payload_len()?;
        ip.options = options.try_into()?;
        ip.set_payload_len(length.into())?;
        let mut frame = usual[..14].to_vec();
        ip.write(&mut frame)?;
        wire.send(&[&frame, rest, &[0xaa; 20]].concat())?;
        router.wait_for_tree(group, None, &["to-h2"])?;
    }
    Ok(())
}

fn an_any_source_join_of_a_channel_has_its_reason_shown(net: &Net) -> Result<()> {
    let Star { hosts: [_, h2, _], config, .. } = Star::new(net)?;
    let (router, _member) = (config.start()?, Member::join(&h2, CHANNEL)?);
    router.wait_for_count("igmp_ssm_without_source", 1)?;
    wait_until("the reason in the log", || Ok(router.log().contains(&CHANNEL.to_string())))?;
    assert_eq!(router.trees()?, []);
    Ok(())
}

/// A frame with a datagram to [`GROUP`] that fills 1,500 bytes.
fn full_size(from: &Interface, dont_fragment: bool) -> Result<Vec<u8>> {
    let ip = Ipv4Header::new(0, 16, IpNumber::UDP, from.address.octets(), GROUP.octets())?;
    let ip = IpHeaders::Ipv4(Ipv4Header { dont_fragment, ..ip }, Default::default());
    let (mut frame, ethernet) =
        (Vec::new(), PacketBuilder::ethernet2(from.mac, Mac::of_group(GROUP).0));
    ethernet.ip(ip).udp(PORT, PORT).write(&mut frame, &[dont_fragment.into(); 1472])?;
    Ok(frame)
}

fn a_smaller_mtu_fragments_or_counts_and_a_tunnel_takes_df(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let [h1, h2, h3] = &chain.hosts;
    for end in [h3, &net.port(&chain.nodes[2], "to-h3")?] {
        end.set("mtu 1000")?;
    }
    let [r1, _r2, r3] = chain.start(net)?;
    let (wide, narrow, wire) = (Member::join(h2, GROUP)?, Member::join(h3, GROUP)?, h1.tap()?);
    Flow::new(h1, GROUP)?.reaches(&[&wide, &narrow])?;
    let next = |member: &Member| {
        let mut datagram = [0; 2000];
        wait_for("a full-size datagram", || {
            Ok((member.socket.recv(&mut datagram)? == 1472).then_some(datagram[1471]))
        })
    };
    wire.send(&full_size(h1, true)?)?;
    assert_eq!(next(&wide)?, 1);
    r3.wait_for_count("too_big", 1)?;
    wire.send(&full_size(h1, false)?)?;
    assert_eq!((next(&wide)?, next(&narrow)?), (0, 0));
    assert_eq!((r1.counter("fragmented")?, r3.counter("fragmented")?), (2, 1));
    Ok(())
}

fn cbt_keeps_more_groups_alive_than_one_packet_holds(net: &Net) -> Result<()> {
    let config = |node: &Node, core| {
        net.quick(node).core(GROUPS, core).toml("cbt.timers.echo_interval = '1s'")
    };
    // ECHO_REPLY.
    lists_are_split(net, config, (IpNumber(7), 5))
}

fn pim_keeps_more_groups_alive_than_one_packet_holds(net: &Net) -> Result<()> {
    let config = |node: &Node, core| {
        net.pim(node).toml(&rp(GROUPS, core)).toml("pim.timers.join_prune_period = '1s'")
    };
    // Join/Prune.
    lists_are_split(net, config, (IpNumber::PIM, 3))
}

/// Requires that, once the trees stand, the messages of one protocol and type name every group,
/// in packets that fit the link.
fn lists_are_split(
    net: &Net,
    config: impl Fn(&Node, Ipv4Addr) -> RouterConfig,
    (protocol, kind): (IpNumber, u8),
) -> Result<()> {
    let [r1, r2] = net.gateways(["r1", "r2"])?;
    let wire = Wire { mtu: 576, ..Default::default() };
    let (lan, _) = (net.lan_with("lan", &[&r1, &r2], wire)?, net.stub(&r2, "h2")?);
    net.route()?;
    let groups = Vec::from_iter((0..600).map(|at| Ipv4Addr::from_bits(GROUP.to_bits() + at)));
    let (core, joins) = (lan.ports[0].address, format!("static_joins = {}", json!(groups)));
    let root = config(&r1, core).start()?;
    let _leaf = config(&r2, core).interface("to-h2", &joins).start()?;
    wait_until("the trees", || Ok(root.trees()?.len() == groups.len()))?;

    let taps = all(["to-r1", "to-r2"].map(|port| Tap::open(&lan.switch, port)))?;
    let mut unnamed = BTreeSet::from_iter(groups.iter().map(Ipv4Addr::octets));
    let is_list = |frame: &Frame| {
        frame.ipv4().is_some_and(|ip| {
            assert!(!ip.is_fragmenting_payload(), "a control message is in fragments");
            ip.protocol == protocol && frame.0[14 + ip.header_len()] & 0x0f == kind
        })
    };
    wait_until("every group to be refreshed", || {
        for list in taps.iter().flat_map(|tap| tap.drain()).flatten().filter(is_list) {
            list.0.array_windows::<4>().for_each(|address| _ = unnamed.remove(address));
        }
        ensure!(unnamed.is_empty(), "{} were not", unnamed.len());
        Ok(true)
    })?;
    assert_eq!(root.trees()?.len(), groups.len());
    Ok(())
}
