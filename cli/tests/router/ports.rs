//! Devices of every shape, and devices that come and go.
//!
//! ```text
//! h1 ── r1 (core) ── h2
//!       │
//!       h3 ...
//! ```

use std::process::Command;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pith_bench::lab::Wire;
use pith_ipc::Mac;

use crate::support::*;

scenarios! {
    several_workers_share_the_queues: v2 offload;
    a_device_without_native_xdp_falls_back_to_generic: v2 offload;
    a_device_may_appear_late_and_be_recreated: v2 offload;
    forty_interfaces_work: v2;
    a_stalled_port_does_not_hold_up_the_others: v2;
    traffic_returns_whether_the_route_or_the_neighbour_is_first: v2;
    a_device_that_filters_multicast_takes_it_all_while_pith_lives: v2;
    an_unfit_device_is_named_with_the_command_that_mends_it: v2;
    a_data_plane_starts_on_the_heels_of_a_killed_one: v2 offload;
    too_little_memory_or_privilege_is_told_in_numbers_and_names: v2;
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

/// `h1` is no member, so `r1` needs both to tunnel its datagrams to the core.
fn traffic_returns_whether_the_route_or_the_neighbour_is_first(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, r2, _], [h1, h2, _]) = (&chain.nodes, &chain.hosts);
    let [entry, core, _] = chain.configs(net);
    let (entry, _core) = (entry.start()?, core.start()?);
    let (near, hop) = (net.port(r1, "to-r2")?, net.port(r2, "to-r1")?);
    let (member, flow) = (Member::join(h2, GROUP)?, Flow::new(h1, GROUP)?);
    flow.reaches(&[&member])?;
    // From now on it answers no ARP request.
    r2.sysctl("net.ipv4.conf.to-r1.arp_ignore", 8)?;
    let route = format!("route add {} via {}", h2.subnet, hop.address);
    let neighbour = format!("neighbour replace {} dev to-r2 lladdr {}", hop.address, Mac(hop.mac));
    for [first, second] in [[&route, &neighbour], [&neighbour, &route]] {
        near.set("down").and(near.set("up")).and(r1.wait_for_carrier(&near.name))?;
        r1.ip(first)?;
        entry.wait_for_row("interfaces", json!({ "name": "to-r2", "state": "up" }))?;
        let dropped = || {
            ["no_core", "unknown_next_hop", "no_entry"]
                .iter()
                .map(|it| entry.counter(it))
                .sum::<Result<u64>>()
        };
        let before = dropped()?;
        wait_until("a drop for want of the other", || flow.spray(1).and(Ok(dropped()? > before)))?;
        r1.ip(second)?;
        flow.reaches(&[&member])?;
    }
    Ok(())
}

/// A macvlan passes only the groups that were joined on it, as a NIC does.
fn a_device_that_filters_multicast_takes_it_all_while_pith_lives(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let address = net.port(&node, "to-h2")?.address;
    node.sh(&format!(
        "ip address flush dev to-h2
         ip link add name nic link to-h2 up type macvlan mode bridge
         ip address add {address}/24 dev nic"
    ))?;
    let takes_all = || {
        let flags = node.sh("cat /sys/class/net/nic/flags")?;
        anyhow::Ok(u32::from_str_radix(flags.trim().trim_start_matches("0x"), 16)? & 0x200 != 0)
    };
    let mut router = config.without("to-h2").interface("nic", "").start()?;
    Flow::new(&h2, GROUP)?.reaches(&[&Member::join(&h1, GROUP)?])?;
    assert!(takes_all()?);
    router.kill();
    wait_until("the filter to return", || Ok(!takes_all()?))
}

fn an_unfit_device_is_named_with_the_command_that_mends_it(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    net.link_with(&node, &net.host("wide")?, Wire { queues: 257, ..Wire::default() })?;
    net.port(&node, "to-h2")?.set("mtu 20000")?;
    // In this node's own /sys, a veth is given the mark of a device on a bus.
    node.sh("mount -t tmpfs none /sys/class/net/to-h3 && mkdir /sys/class/net/to-h3/device")?;
    let router = config.interface("to-wide", "").write()?;
    let process = router.spawn("run")?;
    for remedy in [
        "ethtool -L to-wide combined 256",
        "ip link set dev to-h2 mtu 16370",
        "ethtool -K to-h3 rxvlan off",
    ] {
        process.wait_for_log(remedy)?;
    }
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])
}

/// Nobody waits for the old process, so its lock, its program and its sockets are still there.
fn a_data_plane_starts_on_the_heels_of_a_killed_one(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.static_route(&GROUP.to_string(), "to-h1", &["to-h2"]).write()?;
    let (member, flow) = (Member::join(&h2, GROUP)?, Flow::new(&h1, GROUP)?);
    let (_control, mut planes) = (router.spawn("controlplane")?, vec![router.spawn("dataplane")?]);
    flow.reaches(&[&member])?;
    for old in 0..2 {
        planes[old].signal(Signal::SIGKILL)?;
        planes.push(router.spawn("dataplane")?);
        wait_until("the new one", || Ok(router.dataplane()?.pid == planes[old + 1].pid()))?;
        flow.reaches(&[&member])?;
    }
    Ok(())
}

fn too_little_memory_or_privilege_is_told_in_numbers_and_names(net: &Net) -> Result<()> {
    let Star { node, config, .. } = Star::new(net)?;
    let router = config.clone().write()?;
    let start = |kib: u32, without: &str| {
        let mut command = Command::new("prlimit");
        command.arg(format!("--memlock={}", kib << 10));
        command.args(["setpriv", "--inh-caps=-all", "--bounding-set", without, PITH, "run", "-c"]);
        node.spawn(command.arg(router.config()))
    };
    start(64, "-ipc_lock")?
        .wait_for_log("need 18560 KiB of locked memory, and 64 KiB is allowed")?;
    start(64, "-bpf,-sys_admin")?.wait_for_log(
        "lacks CAP_BPF (it needs CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON, and has \
         CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON)",
    )?;

    // With room for small rings and no spare frames, it runs.
    config.clone().worker("cpu = 0\nrx_ring = 64\ntx_ring = 64").write()?;
    let frugal = start(4096, "-ipc_lock")?;
    frugal.wait_for_log("would take 16384 KiB more").and(frugal.wait_for_log("to-h3: open"))?;

    let starved = config.worker("cpu = 0\nframes = 9279").write()?;
    let verdict = node.output(&mut starved.command("check"))?;
    let words = String::from_utf8(verdict.stderr)?;
    assert!(!verdict.status.success() && words.contains("at least 9280, found 9279"), "{words}");
    Ok(())
}
