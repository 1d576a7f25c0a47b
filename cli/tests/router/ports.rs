//! Devices of every shape, and devices that come and go.
//!
//! ```text
//! h1 ── r1 (core) ── h2
//!       │
//!       h3 ...
//! ```

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pith_bench::lab::Wire;

use crate::support::*;

scenarios! {
    several_workers_share_the_queues: v2 offload;
    a_device_without_native_xdp_falls_back_to_generic: v2 offload;
    a_device_may_appear_late_and_be_recreated: v2 offload;
    forty_interfaces_work: v2;
    a_stalled_port_does_not_hold_up_the_others: v2;
}

fn several_workers_share_the_queues(net: &Net) -> Result<()> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus: Vec<_> =
        (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect();
    ensure!(cpus.len() >= 2, "this test needs two CPUs");
    let (node, wire) = (net.gateway("r1")?, Wire { queues: 4, ..Wire::default() });
    let (core, h1) = net.link_with(&node, &net.host("h1")?, wire)?;
    let (_, h2) = net.link_with(&node, &net.host("h2")?, wire)?;
    // With one queue, this port belongs to one worker, to which the other must hand its copies.
    let h3 = net.stub(&node, "h3")?;
    net.route()?;
    let config = net.quick(&node).core(GROUPS, core.address);
    let config = config.worker(&format!("cpu = {}\nqueues = [0]", cpus[0]));
    let router = config.worker(&format!("cpu = {}\nqueues = [1]", cpus[1])).start()?;

    let members = [Member::join(&h2, GROUP)?, Member::join(&h3, GROUP)?];
    // Each socket has a port of its own, and so a queue by chance.
    (0..32).try_for_each(|_| Flow::new(&h1, GROUP)?.reaches(&members.each_ref()))?;
    let workers = router.rows("workers", &json!({}))?;
    let sockets = workers.iter().filter_map(|worker| worker["sockets"].as_array()).flatten();
    assert_eq!(sockets.filter(|socket| socket["mode"] == "copy").count(), 9);
    assert_eq!(workers.iter().map(|it| &it["cpu"]).collect::<Vec<_>>(), [cpus[0], cpus[1]]);
    if !net.variant.offload {
        assert!(workers.iter().all(|it| it["rx_packets"].as_u64() > Some(100)), "{workers:?}");
    }
    Ok(())
}

fn a_device_without_native_xdp_falls_back_to_generic(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let lower = net.port(&node, "to-h2")?;
    node.sh(&format!(
        "ip address flush dev to-h2
         ip link add name br0 up type bridge mcast_snooping 0
         ip link set dev to-h2 master br0
         ip address add {}/24 dev br0",
        lower.address
    ))?;
    let router = config.without("to-h2").interface("br0", "").start()?;
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;
    let workers = router.show("workers")?;
    let sockets = workers[0]["sockets"].as_array().context("no sockets")?;
    assert!(sockets.contains(&json!({ "interface": "br0", "queue": 0, "mode": "generic" })));
    Ok(())
}

fn a_device_may_appear_late_and_be_recreated(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let near = net.port(&node, "to-h2")?;
    node.ip("link delete to-h2")?;
    let (router, sender) = (config.start()?, Member::join(&h1, GROUP)?);
    for _ in 0..2 {
        router.wait_for_row("interfaces", json!({ "name": "to-h2", "state": "waiting" }))?;
        node.add_veth(&near.name, &h2.node, &h2.name, Wire::default())?;
        near.configure()?;
        h2.configure()?;
        router.wait_for_row("interfaces", json!({ "name": "to-h2", "state": "up" }))?;
        router.wait_until_ready()?;
        let member = Member::join(&h2, GROUP)?;
        exchange(&[&sender, &member])?;
        node.ip("link delete to-h2")?;
        router.wait_for_tree(GROUP, None, &["to-h1"])?;
    }
    Ok(())
}

fn forty_interfaces_work(net: &Net) -> Result<()> {
    let (node, crowd) = (net.gateway("r1")?, net.host("h2")?);
    let (core, h1) = net.link(&node, &net.host("h1")?)?;
    let ports = (0..39).map(|_| Ok(net.link(&node, &crowd)?.1)).collect::<Result<Vec<_>>>()?;
    let _router = net.quick(&node).core(GROUPS, core.address).start()?;
    let members = ports.iter().map(|port| Member::join(port, GROUP)).collect::<Result<Vec<_>>>()?;
    Flow::new(&h1, GROUP)?.reaches(&members.iter().collect::<Vec<_>>())
}

fn a_stalled_port_does_not_hold_up_the_others(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    node.sh("tc qdisc add dev to-h3 root pfifo limit 0")?;
    let router = config.start()?;
    router.wait_for_count("send_blocked", 1)?;
    let queries = h2.tap()?;
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;
    queries.wait_for("the query after a leave", crate::igmp::is_query)?;
    assert!(router.log().contains("by to-h3"), "the log does not name the port");
    Ok(())
}
