//! Planes that are killed under traffic, and the journal by which the control plane carries on.
//!
//! ```text
//! h1 ── r1 ── r2 ── r3 (core or RP) ── h3        h1 ── r1 (core) ── h2
//!             │                                        │
//!             h2                                       h3
//! ```

use std::fs;

use crate::support::*;

scenarios! {
    no_router_on_a_cbt_tree_loses_a_datagram_with_its_control_plane: v2 v3;
    no_router_on_a_pim_tree_loses_a_datagram_with_its_control_plane: v2;
    the_designated_router_of_a_lan_stays_so: v2 v3;
    members_that_left_or_came_meanwhile_are_followed: v2;
    entries_and_the_journal_expire_after_stale_time: v2;
    a_killed_plane_returns_at_once_with_the_running_configuration: v2;
    the_cache_converges_after_kills_in_mid_update: v2;
    a_full_disk_costs_the_journal_and_nothing_else: v2;
}

/// Longer than a new router takes to elect a DR or to flush its links, under the short timers.
const AFTERMATH: Duration = Duration::from_millis(700);

/// Kills each router's control plane in turn, while h1 and h3 stream to each other, and h1 to a group
/// that it has not joined.
fn kill_each(chain: &Chain, routers: &[Router; 3], upsets: &[&str]) -> Result<()> {
    let [h1, _, h3] = &chain.hosts;
    let [at_h1, at_h3] = [Member::join(h1, GROUP)?, Member::join(h3, GROUP)?];
    let [up, down] = [Flow::new(h1, GROUP)?, Flow::new(h3, GROUP)?];
    up.settles(&[&at_h3])?;
    down.settles(&[&at_h1])?;
    let (listener, outsider) = (Member::join(h3, OTHER_GROUP)?, Flow::new(h1, OTHER_GROUP)?);
    outsider.settles(&[&listener])?;
    let roles = |router: &Router| {
        let rows = router.rows("interfaces", &json!({}))?;
        let roles =
            Vec::from_iter(rows.iter().map(|row| (row["dr"].clone(), row["is_dr"].clone())));
        anyhow::Ok((roles, router.trees()?))
    };
    let upset = |router: &Router| upsets.iter().map(|it| router.counter(it)).sum::<Result<u64>>();
    for router in routers {
        router.wait_for_no_row("interfaces", json!({ "dr": null }))?;
    }
    let before = all(routers.each_ref().map(roles))?;
    for (victim, router) in routers.iter().enumerate() {
        let mut upsets = all(routers.each_ref().map(upset))?;
        upsets[victim] = 0;
        let kill = || {
            replace(router, "controlplane")?;
            wait_until("the trees", || Ok(!router.trees()?.is_empty()))?;
            ensure!(roles(router)? == before[victim], "it began with {:?}", roles(router)?);
            Ok(())
        };
        let both =
            || up.outlives(&at_h3, Duration::ZERO, || down.outlives(&at_h1, AFTERMATH, kill));
        outsider
            .outlives(&listener, Duration::ZERO, both)
            .with_context(|| format!("as r{} was killed", victim + 1))?;
        assert_eq!(router.counter("journal_recovered")?, 1);
        assert_eq!(all(routers.each_ref().map(upset))?, upsets);
        assert_eq!(all(routers.each_ref().map(roles))?, before);
    }
    Ok(())
}

fn no_router_on_a_cbt_tree_loses_a_datagram_with_its_control_plane(net: &Net) -> Result<()> {
    let mut chain = Chain::new(net)?;
    chain.core = net.port(&chain.nodes[2], "to-h3")?.address;
    kill_each(&chain, &chain.start(net)?, &["cbt_flushes_sent", "cbt_quits_sent"])
}

fn no_router_on_a_pim_tree_loses_a_datagram_with_its_control_plane(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let root = rp(GROUPS, net.port(&chain.nodes[2], "to-h3")?.address);
    let start = |node| net.pim(node).toml(&root).toml(PROMPT_HELLOS).start();
    kill_each(&chain, &all(chain.nodes.each_ref().map(start))?, &["pim_neighbors_lost"])
}

/// h1 shares a LAN with r1 and r2, and r2 is the core. r2 has the better claim, but comes second.
fn the_designated_router_of_a_lan_stays_so(net: &Net) -> Result<()> {
    let [r1, r2] = net.gateways(["r1", "r2"])?;
    let lan = net.lan("lan", &[&r1, &r2, &net.host("h1")?])?;
    let h2 = net.stub(&r2, "h2")?;
    net.route()?;
    let core = net.port(&r2, "to-h2")?.address;
    let first = net.quick(&r1).core(GROUPS, core).start()?;
    first.wait_to_be_dr("to-lan")?;
    let second =
        net.quick(&r2).core(GROUPS, core).interface("to-lan", "hello_preference = 1").start()?;
    let sitting = json!({ "name": "to-lan", "dr": lan.ports[0].address });
    second.wait_for_row("interfaces", sitting.clone())?;
    let (member, flow) = (Member::join(&lan.ports[2], GROUP)?, Flow::new(&h2, GROUP)?);
    flow.reaches(&[&member])?;
    flow.outlives(&member, AFTERMATH, || replace(&first, "controlplane"))?;
    for router in [&first, &second] {
        assert_eq!(router.rows("interfaces", &sitting)?.len(), 1);
    }
    Ok(())
}

fn members_that_left_or_came_meanwhile_are_followed(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = config.write()?;
    let (_data, mut control) = (router.spawn("dataplane")?, router.spawn("controlplane")?);
    let (staying, leaving) = (Member::join(&h2, GROUP)?, Member::join(&h3, GROUP)?);
    let flow = Flow::new(&h1, GROUP)?;
    flow.reaches(&[&staying, &leaving])?;
    control.kill();
    // No host would repeat this, so only the frame that waits in a ring can tell of it.
    let frames = router.counter("control_frames")?;
    Speaker::new(&h3)?.report([OTHER_GROUP])?;
    drop(leaving);
    router.wait_for_count("control_frames", frames + 2)?;
    let mut control = router.spawn("controlplane")?;
    flow.outlives(&staying, Duration::ZERO, || router.wait_for_tree(GROUP, None, &["to-h2"]))?;
    router.wait_for_tree(OTHER_GROUP, None, &["to-h3"])?;
    flow.leaves(&h3, &staying)?;

    assert!(control.stop()?.success());
    assert!(!router.run_dir().join("journal").exists());
    Ok(())
}

fn entries_and_the_journal_expire_after_stale_time(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.toml("dataplane.stale_time = '1s'").write()?;
    let (_data, mut control) = (router.spawn("dataplane")?, router.spawn("controlplane")?);
    let (member, flow) = (Member::join(&h2, GROUP)?, Flow::new(&h1, GROUP)?);
    flow.reaches(&[&member])?;
    flow.outlives(&member, Duration::from_millis(1200), || Ok(()))?;
    control.kill();
    wait_until("the entries to expire", || Ok(router.dataplane()?.entries == 0))?;
    let wire = h2.tap()?;
    flow.spray(5)?;
    wait_until("the drops", || Ok(router.counter("no_entry")? + router.counter("no_core")? >= 5))?;
    assert_no_data(&wire, GROUP)?;
    router.spawn("controlplane")?.wait_for_log("more than stale_time")
}

fn a_killed_plane_returns_at_once_with_the_running_configuration(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.clone().start()?;
    let (member, flow) = (Member::join(&h2, GROUP)?, Flow::new(&h1, GROUP)?);
    flow.reaches(&[&member])?;
    config.without("to-h2").write()?;
    let data = router.plane_pid("dataplane")?;
    flow.outlives(&member, Duration::ZERO, || replace(&router, "controlplane"))?;
    assert_eq!(router.plane_pid("dataplane")?, data);

    fs::write(router.config(), "[[broken")?;
    let control = router.plane_pid("controlplane")?;
    for _ in 0..4 {
        let old = signal(&router, "dataplane", Signal::SIGKILL)?;
        wait_until("a new data plane", || Ok(router.dataplane()?.pid != old))?;
        flow.reaches(&[&member])?;
    }
    assert_eq!(router.plane_pid("controlplane")?, control);
    let log = router.log();
    let waits = log.lines().filter_map(|line| line.split("again in ").nth(1)?.strip_suffix(" ms"));
    let waits = waits.map(str::parse).collect::<Result<Vec<u32>, _>>()?;
    assert!(waits.len() == 5 && waits.iter().all(|wait| *wait <= 50), "{waits:?}");
    Ok(())
}

/// Each control plane has other routes than the last, and is killed while they are being stated.
fn the_cache_converges_after_kills_in_mid_update(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let group = |life: u32, at: u32| Ipv4Addr::from(0xef40_0000 + (life << 16) + at);
    let with_routes = |life, count| {
        let route = |at| format!("{{group='{}',from='to-h1',to=['to-h2']}},", group(life, at));
        let routes: String = (0..count).map(route).collect();
        config.clone().toml(&format!("static_route = [{routes}]")).write()
    };
    let (router, mut random) = (with_routes(0, 0)?, fastrand::Rng::with_seed(9));
    let _dataplane = router.spawn("dataplane")?;
    let entries = || wait_for("the data plane", || Ok(Some(router.dataplane()?.entries)));
    for life in 1..4 {
        let before = entries()?;
        let mut control = with_routes(life, before as u32 + 1000)?.spawn("controlplane")?;
        let point = before + random.u64(1..1000);
        wait_until("the point", || Ok(entries()? >= point))?;
        control.kill();
    }
    let _control = with_routes(5, 100)?.spawn("controlplane")?;
    Flow::new(&h1, group(5, 99))?.reaches(&[&Member::join(&h2, group(5, 99))?])?;
    wait_until("the sweep", || Ok(entries()? == router.counter("cache_entries")?))
}

fn a_full_disk_costs_the_journal_and_nothing_else(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, h3], config } = Star::new(net)?;
    let router = config.write()?;
    let dir = router.run_dir().display();
    node.sh(&format!("mkdir {dir}; mount -t tmpfs -o size=1m,mode=700 none {dir}"))?;
    let run = router.spawn("run")?;
    router.wait_to_be_dr("to-h3")?;
    node.sh(&format!("! head -c 2M /dev/zero > {dir}/ballast"))?;
    let host = Speaker::new(&h3)?;
    for block in 0..4 {
        host.report((0..150).map(|last| Ipv4Addr::new(239, 9, block, last)))?;
    }
    run.wait_for_log("No space left on device")?;
    router.wait_for_count("journal_failed", 1)?;
    node.sh(&format!("test ! -e {dir}/journal"))?;
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;
    node.sh(&format!("rm {dir}/ballast"))?;
    run.wait_for_log("is whole again")
}
