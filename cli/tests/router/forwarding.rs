//! Trees across three routers, and static routes.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── r3 ── h3
//!             │
//!             h2
//! ```

use std::process::Command;

use socket2::{Domain, Socket, Type};

use crate::support::*;

scenarios! {
    a_tree_carries_both_ways_and_goes_with_its_last_member: v2 v3 offload;
    a_late_member_gets_a_running_stream_and_its_fragments: v2 offload;
    static_routes_need_no_member: v2 offload;
    the_kernel_keeps_its_own_traffic: v2 offload;
    ten_thousand_groups_join_and_leave: v2 v3;
}

/// The payload of a 1,500-byte packet.
const FULL: usize = 1472;

fn a_tree_carries_both_ways_and_goes_with_its_last_member(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, r2, r3], [h1, h2, h3]) = (chain.start(net)?, &chain.hosts);
    let bystander = h2.tap()?;
    let (left, right) = (Member::join(h1, GROUP)?, Member::join(h3, GROUP)?);
    r1.wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
    r2.wait_for_tree(GROUP, None, &["to-r1", "to-r3"])?;
    r3.wait_for_tree(GROUP, Some("to-r2"), &["to-h3"])?;

    for (from, to, last_hop) in [(h1, &right, &r3), (h3, &left, &r1)] {
        let flow = Flow::new(from, GROUP)?;
        flow.reaches(&[to])?;
        let (echo, wire) = (from.tap()?, to.port.tap()?);
        flow.delivers(&[to], 1000, 18)?;
        flow.delivers(&[to], 1000, FULL)?;
        assert_no_data(&echo, GROUP)?;
        let egress = net.port(last_hop.node(), &format!("to-{}", to.port.node.name()))?;
        let frames: Vec<_> = wire.drain()?.into_iter().filter(|it| it.is_data_for(GROUP)).collect();
        assert!(frames.len() >= 2000);
        for frame in frames {
            assert_eq!(frame.ipv4().map(|header| header.time_to_live), Some(Flow::TTL - 3));
            assert_eq!(frame.destination_mac(), [1, 0, 0x5e, 1, 1, 1]);
            assert_eq!(frame.source_mac(), egress.mac);
        }
    }
    assert_no_data(&bystander, GROUP)?;
    for router in [&r1, &r2, &r3] {
        assert_eq!(router.counter("offloaded")? > 0, net.variant.offload);
    }

    drop(right);
    r3.wait_for_no_row("groups", json!({}))?;
    r2.wait_for_tree(GROUP, None, &["to-r1"])?;
    let received = r3.counter("rx_bytes")?;
    Flow::new(h2, GROUP)?.delivers(&[&left], 100, FULL)?;
    assert!(r3.counter("rx_bytes")? - received < 10 * FULL as u64, "the branch still carries data");

    drop(left);
    for router in [&r1, &r2, &r3] {
        router.wait_for_no_row("groups", json!({}))?;
        router.wait_for_no_row("members", json!({}))?;
        assert_eq!(router.dataplane()?.refused_updates, 0);
    }
    Ok(())
}

fn a_late_member_gets_a_running_stream_and_its_fragments(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, _r2, _r3], [h1, h2, h3]) = (chain.start(net)?, &chain.hosts);
    let (_own, early) = (Member::join(h1, GROUP)?, Member::join(h2, GROUP)?);
    r1.wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
    let flow = Flow::new(h1, GROUP)?;
    flow.avoids(h3, &early)?;
    let late = Member::join(h3, GROUP)?;
    flow.reaches(&[&early, &late])?;
    flow.delivers(&[&early, &late], 20, 8000)?;

    flow.socket.set_multicast_ttl_v4(1)?;
    flow.spray(5)?;
    r1.wait_for_count("ttl_expired", 5)
}

fn static_routes_need_no_member(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let (wide, narrow) = (Ipv4Addr::new(238, 1, 2, 3), Ipv4Addr::new(238, 1, 9, 9));
    let by_source = format!(
        "static_route = [{{ group = '{narrow}', source = '{}', from = 'to-h1', to = ['to-h2'] }}]",
        h1.address
    );
    let config = config.static_route("238.1.0.0/16", "to-h1", &["to-h2", "to-h3"]).toml(&by_source);
    let router = config.start()?;
    let children = json!(["to-h2", "to-h3"]);
    router.wait_for_row(
        "groups",
        json!({ "group": "238.1.0.0/16", "parent": "to-h1", "children": children }),
    )?;

    let (unasked, member, flow) = (h3.tap()?, Member::join(&h2, wide)?, Flow::new(&h1, wide)?);
    flow.reaches(&[&member])?;
    unasked.wait_for("a copy for a port with no member", |frame| frame.is_data_for(wide))?;
    Flow::new(&h1, narrow)?.avoids(&h3, &Member::join(&h2, narrow)?)?;

    let wrong_way = h1.tap()?;
    Flow::new(&h3, wide)?.spray(5)?;
    router.wait_for_count("wrong_interface", 5)?;
    assert_no_data(&wrong_way, wide)
}

fn the_kernel_keeps_its_own_traffic(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let (_router, gateway) = (config.start()?, net.port(&node, "to-h1")?);
    // Nothing has been resolved yet, so these need ARP too.
    for target in [gateway.address, h2.address] {
        h1.node.check(Command::new("ping").args(["-c1", "-w20", "-s3000", &target.to_string()]))?;
    }

    let all_spf_routers = Ipv4Addr::new(224, 0, 0, 5);
    let ospf = |port: &Interface| {
        port.node.run(|| {
            let socket = Socket::new(Domain::IPV4, Type::RAW, Some(89.into()))?;
            socket.join_multicast_v4(&all_spf_routers, &port.address)?;
            socket.set_multicast_ttl_v4(8)?;
            socket.set_read_timeout(Some(pith_bench::lab::DEADLINE))?;
            Ok(std::net::UdpSocket::from(socket))
        })
    };
    let (listener, beyond, mut packet) = (ospf(&gateway)?, h2.tap()?, [0; 100]);
    ospf(&h1)?.send_to(b"hello", (all_spf_routers, 0))?;
    let length = listener.recv(&mut packet)?;
    assert_eq!(&packet[20..length], b"hello");
    Flow::new(&h1, GROUP)?.reaches(&[&Member::join(&h2, GROUP)?])?;
    assert!(beyond.drain()?.iter().filter_map(|it| it.ipv4()).all(|ip| ip.protocol.0 != 89));
    Ok(())
}

fn ten_thousand_groups_join_and_leave(net: &Net) -> Result<()> {
    const COUNT: u32 = 10_000;
    let chain = Chain::new(net)?;
    let ([r1, r2, r3], [h1, _, h3]) = (chain.start(net)?, &chain.hosts);
    let groups = || (0..COUNT).map(|index| Ipv4Addr::from_bits(GROUP.to_bits() + index));
    let last = groups().next_back().context("no groups")?;
    let wait_for_trees = |router: &Router, count: u32| {
        wait_until(&format!("{count} trees at {}", router.node().name()), || {
            let trees = router.trees()?;
            ensure!(trees.len() == count as usize, "it has {}", trees.len());
            Ok(true)
        })
    };
    // A host's own stack is too slow at joining this many.
    let report = |record| {
        let (tap, groups) = (h3.tap()?, groups().collect::<Vec<_>>());
        groups
            .chunks(150)
            .try_for_each(|chunk| tap.send(&crate::igmp::report(h3.address, record, chunk)?))
    };

    report(crate::igmp::TO_EXCLUDE)?;
    wait_for_trees(&r2, COUNT)?;
    wait_for_trees(&r3, COUNT)?;
    assert_eq!(r3.rows("members", &json!({}))?.len(), COUNT as usize);
    Flow::new(h1, last)?.reaches(&[&Member::join(h3, last)?])?;
    report(crate::igmp::TO_INCLUDE)?;
    [r1, r2, r3].iter().try_for_each(|router| wait_for_trees(router, 0))
}
