//! What the operator allows, and how much of it.
//!
//! ```text
//! h1 ── r1 (core) ── h2        h1 ── r1 ── r2 (core) ── r3 ── h3
//!       │                                  │
//!       h3                                 h2
//! ```

use crate::support::*;

scenarios! {
    joins_senders_and_boundaries_are_policed: v2 offload;
    only_listed_routers_are_heard_and_may_encapsulate: v2;
    routing_messages_from_hosts_or_from_afar_change_nothing: v2;
    a_host_that_asks_for_a_million_groups_harms_nobody: v2;
}

fn joins_senders_and_boundaries_are_policed(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let scoped = Ipv4Addr::new(239, 1, 255, 1);
    let keys = "allow_join = ['239.1.0.0/16', '239.200.0.1']\nallow_send = '239.1.0.0/16'
                boundary = '239.1.255.0/24'";
    let config = config.interface("to-h3", keys);
    let router = config.static_route("239.1.255.1", "to-h1", &["to-h2", "to-h3"]).start()?;
    let [at_h2, at_h3] = all([&h2, &h3].map(|host| Member::join(host, GROUP)))?;
    exchange(&[&at_h2, &at_h3])?;

    let [other, _refused] = all([&h2, &h3].map(|host| Member::join(host, OTHER_GROUP)))?;
    router.wait_for_count("igmp_join_refused", 1)?;
    Flow::new(&h1, OTHER_GROUP)?.avoids(&h3, &other)?;
    Flow::new(&h1, scoped)?.avoids(&h3, &Member::join(&h2, scoped)?)?;

    let (wire, bounded) = (h2.tap()?, router.counter("scope_boundary")?);
    Flow::new(&h3, OTHER_GROUP)?.spray(5)?;
    Flow::new(&h3, scoped)?.spray(3)?;
    Flow::new(&h3, GROUP)?.reaches(&[&at_h2])?;
    router.wait_for_count("send_refused", 5)?;
    router.wait_for_count("scope_boundary", bounded + 3)?;
    assert!(!wire.drain()?.iter().any(|it| it.is_data_for(OTHER_GROUP) || it.is_data_for(scoped)));
    Ok(())
}

fn only_listed_routers_are_heard_and_may_encapsulate(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, core, r3], [h1, h2, h3]) = (chain.configs(net), &chain.hosts);
    let friend = net.port(&chain.nodes[0], "to-r2")?.address;
    let core = core.interface("to-r1", &format!("allow_neighbors = '{friend}'"));
    let strict = (core.clone().interface("to-r3", "allow_neighbors = []"))
        .toml(&format!("policy.allow_encapsulated_from = '{friend}'"));
    let [_r1, r2, _r3] = all([r1, strict, r3].map(RouterConfig::start))?;
    let [at_h1, at_h2, at_h3] = all([h1, h2, h3].map(|host| Member::join(host, GROUP)))?;
    exchange(&[&at_h1, &at_h2])?;
    r2.wait_for_count("policy_not_a_neighbor", 1)?;
    r2.wait_for_tree(GROUP, None, &["to-h2", "to-r1"])?;
    assert_eq!(r2.rows("neighbors", &json!({ "interface": "to-r3" }))?.len(), 0);

    let (member, stranger) = (Member::join(h2, OTHER_GROUP)?, Flow::new(h3, OTHER_GROUP)?);
    Flow::new(h1, OTHER_GROUP)?.reaches(&[&member])?;
    let wire = h2.tap()?;
    wait_until("a refusal", || {
        stranger.spray(1)?;
        Ok(r2.counter("encapsulator_refused")? > 0)
    })?;
    assert_no_data(&wire, OTHER_GROUP)?;

    reload(core)?;
    stranger.reaches(&[&member])?;
    exchange(&[&at_h1, &at_h3])
}

fn routing_messages_from_hosts_or_from_afar_change_nothing(net: &Net) -> Result<()> {
    let Star { node, hosts: [_, h2, h3], config } = Star::new(net)?;
    let router = config.interface("to-h3", "protocol = 'none'").start()?;
    let (core, mut neighbor) = (net.port(&node, "to-h1")?.address, Speaker::new(&h2)?);
    router.wait_to_be_dr("to-h2")?;
    Speaker::new(&h3)?.join(GROUP, core)?;
    router.wait_for_count("cbt_wrong_interface", 1)?;
    neighbor.address = Ipv4Addr::new(192, 0, 2, 9);
    neighbor.join(GROUP, core)?;
    neighbor.report([GROUP])?;
    router.wait_for_count("cbt_off_link", 1)?;
    router.wait_for_count("igmp_off_link_source", 1)?;

    // The same message is good from the link.
    neighbor.address = h2.address;
    neighbor.join(OTHER_GROUP, core)?;
    router.wait_for_tree(OTHER_GROUP, None, &["to-h2"])?;
    assert_eq!(router.tree(GROUP)?, None);
    Ok(())
}

fn a_host_that_asks_for_a_million_groups_harms_nobody(net: &Net) -> Result<()> {
    const GROUPS_ASKED: u32 = 1_000_000;
    const LIMIT: u32 = 2000;
    const PER_REPORT: u32 = 160;
    /// Reports in flight at once: too few to fill a ring, so that the router sees every one.
    const WINDOW: u32 = 250;
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = config.interface("to-h3", &format!("limits.groups = {LIMIT}")).start()?;
    let [at_h2, at_h3] = all([&h2, &h3].map(|host| Member::join(host, GROUP)))?;
    let (flow, host) = (Flow::new(&h1, GROUP)?, Speaker::new(&h3)?);
    flow.reaches(&[&at_h2, &at_h3])?;
    let resident = || {
        let kib = process_status(router.plane_pid("controlplane")?, "VmRSS")?.remove(0);
        anyhow::Ok(kib.trim_end_matches(" kB").parse::<u64>()?)
    };
    let (before, first) = (resident()?, Ipv4Addr::new(239, 64, 0, 0).to_bits());
    flow.outlives(&at_h3, Duration::ZERO, || {
        for report in 1..=GROUPS_ASKED / PER_REPORT {
            let asked = report * PER_REPORT;
            host.report((asked - PER_REPORT..asked).map(|at| Ipv4Addr::from_bits(first + at)))?;
            if report % WINDOW == 0 {
                router.wait_for_count("igmp_group_limit", (asked - LIMIT).into())?;
            }
        }
        Ok(())
    })?;
    let grown = resident()?.saturating_sub(before);
    assert!(grown < 16 << 10, "the control plane grew by {grown} KiB");
    assert_eq!(router.rows("members", &json!({ "interface": "to-h3" }))?.len(), LIMIT as usize);
    Flow::new(&h1, OTHER_GROUP)?.reaches(&[&Member::join(&h2, OTHER_GROUP)?])?;
    let log = router.log();
    assert!(log.contains("its limit of groups") && log.lines().count() < 500, "{log}");
    Ok(())
}
