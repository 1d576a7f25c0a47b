//! Changes of configuration, beside a flow that must lose nothing.
//!
//! ```text
//! h1 ── r1 (core) ── h2        h1 ── r1 ── r2 ── r3 ── h3        h1 ── r1 ──┬── r2 ── h2
//!       │                                  │                               vpc
//!       h3                                 h2                               └── r3 ── h3
//! ```

use std::fs;
use std::net::{TcpListener, TcpStream};

use crate::cloud::{PIM, Sites};
use crate::support::*;

scenarios! {
    interfaces_come_go_and_change_places: v2 offload;
    routes_timers_limits_and_tuning_change_in_place: v3;
    a_refused_file_changes_nothing: v2;
    sighup_to_any_process_reloads_them_all: v2;
    a_core_is_added_and_moved: v2;
    an_rp_is_added_and_moved: v2;
    peers_and_subnets_come_and_go: v2;
    what_others_have_taken_keeps_no_successor_down: v2;
}

fn subnet(name: &str, vni: u8) -> String {
    format!(
        "[[lis]]\nname = '{name}'\nprotocol = 'cbt'\naddress = '172.20.{vni}.1/24'\nvni = {vni}
         local = '192.0.2.1'\npeers = '192.0.2.2'"
    )
}

/// Runs `steps` while h1 streams to h2.
fn beside_a_flow(h1: &Interface, h2: &Interface, steps: impl FnOnce() -> Result<()>) -> Result<()> {
    let (member, flow) = (Member::join(h2, GROUP)?, Flow::new(h1, GROUP)?);
    flow.settles(&[&member])?;
    flow.outlives(&member, Duration::ZERO, steps)
}

fn interfaces_come_go_and_change_places(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, h3], config } = Star::new(net)?;
    let router = config.clone().without("to-h3").start()?;
    let pids = || all(["dataplane", "controlplane"].map(|plane| router.plane_pid(plane)));
    let (before, other) = (pids()?, Flow::new(&h1, OTHER_GROUP)?);
    let vlan = "parent = 'to-h3'\nvlan = 10\naddress = '172.16.10.1/24'";
    beside_a_flow(&h1, &h2, || {
        assert_eq!(reload(config.clone())?, "interface: added to-h3\n");
        other.reaches(&[&Member::join(&h3, OTHER_GROUP)?])?;
        let reordered = config.clone().without("to-h1").interface("to-h1", "");
        assert_eq!(reload(reordered.clone())?, "interface: reordered\n");
        assert_eq!(pids()?, before);
        // The successor has the file's order, and the journal the old one.
        replace(&router, "controlplane")?;

        assert_eq!(reload(reordered.clone().without("to-h3"))?, "interface: removed to-h3\n");
        assert_eq!(router.rows("interfaces", &json!({}))?.len(), 2);
        wait_until("XDP to go", || Ok(!node.ip("link show to-h3")?.contains("xdp")))?;
        reload(reordered.clone().without("to-h3").interface("red", vlan))?;
        router.wait_to_be_dr("red")?;
        reload(reordered.interface("to-h3", "protocol = 'none'"))?;
        wait_until("the VLAN to go", || Ok(!node.ip("-br link")?.contains("red")))?;
        other.reaches(&[&Member::join(&h3, OTHER_GROUP)?])
    })?;
    assert_eq!(pids()?[0], before[0]);
    Ok(())
}

fn routes_timers_limits_and_tuning_change_in_place(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, h3], config } = Star::new(net)?;
    let router = config.clone().worker("cpu = 0").start()?;
    let (fixed, scoped) = (Ipv4Addr::new(238, 1, 1, 1), OTHER_GROUP);
    let listens = |port: u16| node.run(|| Ok(TcpStream::connect(("127.0.0.1", port)).is_ok()));
    beside_a_flow(&h1, &h2, || {
        let [by_route, _by_join] = [Member::join(&h3, fixed)?, Member::join(&h3, scoped)?];
        router.wait_for_tree(scoped, None, &["to-h3"])?;
        let said = reload(
            (config.clone().worker("cpu = 0\npoll = 'sleep'\nbatch = 8"))
                .static_route("238.1.1.1", "to-h1", &["to-h3"])
                .interface("to-h3", "boundary = '239.2.0.0/16'\ndescription = 'desk 3'")
                .toml("cbt.timers.echo_interval = '3s'\nlimits.groups = 9\nlog_level = 'warn'")
                .toml("dataplane.max_groups = 100_000\nmetrics.listen = '127.0.0.1:9707'"),
        )?;
        for line in ["cbt.timers.echo_interval: \"4s\" -> \"3s\"", "worker0.toml: batch: set to 8"]
        {
            assert!(said.contains(line), "{said}");
        }
        Flow::new(&h1, fixed)?.reaches(&[&by_route])?;
        router.wait_for_no_row("groups", json!({ "group": scoped }))?;
        router.wait_for_row("interfaces", json!({ "description": "desk 3" }))?;
        wait_until("the new batch", || Ok(router.dataplane()?.workers[0].batch == 8))?;
        assert!(listens(9707)?);

        reload(config.clone().worker("cpu = 0").toml("metrics.listen = '0.0.0.0:9707'"))?;
        router.wait_for_no_row("groups", json!({ "kind": "static" }))?;
        assert!(listens(9707)?);
        reload(config.clone().worker("cpu = 0"))?;
        assert!(!listens(9707)?);
        assert_eq!(reload(config.worker("# as it was\ncpu = 0"))?, "nothing has changed\n");
        Ok(())
    })
}

fn a_refused_file_changes_nothing(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let config = config.without("to-h3");
    let mut router = config.clone().start()?;
    let _taken = node.run(|| Ok(TcpListener::bind("127.0.0.1:9707")?))?;
    beside_a_flow(&h1, &h2, || {
        for (toml, words) in [
            ("cbt.timers.holdtime = 3", "cbt.timers.holdtime: expected a duration with its unit"),
            ("cbt.version = 3", "a restart is needed to change cbt.version"),
            ("dataplane.offload = true", "offload"),
            ("run_dir = 'elsewhere'", "if run_dir was changed, that needs a restart"),
            // Only the control plane can tell.
            ("metrics.listen = '127.0.0.1:9707'", "metrics.listen"),
            ("metrics.listen = '127.0.0.1:80'", "a port below 1024 needs a restart"),
            (&subnet("lo", 7), "lo: a device of that name exists"),
        ] {
            let refusal = reload(config.clone().without("to-h2").interface("to-h3", "").toml(toml));
            let said = format!("{:#}", refusal.err().context(words)?);
            assert!(said.contains("exit status: 1") && said.contains(words), "{said}");
        }
        assert_eq!(reload(config.clone())?, "nothing has changed\n");
        assert_eq!(router.counter("reloads")?, 0);
        assert!(router.dataplane()?.ports.iter().all(|port| port.name != "to-h3"));

        config.toml("run_dir = 'elsewhere'").write()?;
        router.process()?.signal(Signal::SIGHUP)?;
        router.process()?.wait_for_log("a restart is needed to change run_dir")?;
        fs::remove_file(router.config())?;
        router.process()?.signal(Signal::SIGHUP)?;
        router.process()?.wait_for_log("cannot be read")
    })
}

fn what_others_have_taken_keeps_no_successor_down(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let config = config.toml("metrics.listen = '127.0.0.1:9707'");
    let mut router = config.clone().start()?;
    node.ip("link add name theirs type vxlan id 7 dstport 4789")?;
    let config = config.toml(&subnet("blocked", 7)).toml(&subnet("free", 8));
    let supervisor = router.process()?.pid();
    beside_a_flow(&h1, &h2, || {
        reload(config.clone())?;
        router.wait_for_row("subnets", json!({ "name": "free", "state": "up" }))?;
        signal_process(supervisor, Signal::SIGSTOP)?;
        signal(&router, "controlplane", Signal::SIGKILL)?;
        let bind = || node.run(|| Ok(TcpListener::bind("127.0.0.1:9707")?));
        let taken = wait_for("the metrics port", || bind().map(Some))?;
        signal_process(supervisor, Signal::SIGCONT)?;
        router.wait_to_be_dr("to-h1")?;
        reload(config.clone().toml("limits.groups = 9"))?;
        drop(taken);
        reload(config.toml("limits.groups = 9"))?;
        ensure!(bind().is_err(), "the metrics are not back");
        Ok(())
    })
}

fn sighup_to_any_process_reloads_them_all(net: &Net) -> Result<()> {
    let Star { config, .. } = Star::new(net)?;
    let mut router = config.clone().without("to-h3").start()?;
    let mut has_three = false;
    let mut toggle = |router: &Router, pid: u32| {
        has_three = !has_three;
        if has_three { config.clone() } else { config.clone().without("to-h3") }.write()?;
        signal_process(pid, Signal::SIGHUP)?;
        wait_until("both planes to follow", || {
            let data = router.dataplane()?.ports.iter().any(|port| port.name == "to-h3");
            let control = router.rows("interfaces", &json!({ "name": "to-h3" }))?.len() == 1;
            Ok([data, control] == [has_three; 2])
        })
    };
    let supervisor = router.process()?.pid();
    for pid in [supervisor, router.plane_pid("dataplane")?, router.plane_pid("controlplane")?] {
        toggle(&router, pid)?;
    }
    assert!(router.stop()?.success());
    let planes = [router.spawn("dataplane")?, router.spawn("controlplane")?];
    router.wait_until_ready()?;
    planes.iter().try_for_each(|plane| toggle(&router, plane.pid()))?;
    planes[1].wait_for_log("SIGHUP: interface: added to-h3")?;
    assert_eq!(reload(config.without("to-h3"))?, "interface: removed to-h3\n");
    Ok(())
}

/// Gives 238.0.0.0/8 a root at one end of the chain and then at the other.
fn move_a_root(
    net: &Net,
    topic: &str,
    config: impl Fn(&Node, &[(&str, Ipv4Addr)]) -> RouterConfig,
) -> Result<()> {
    let Chain { nodes, hosts: [h1, _, h3], core } = Chain::new(net)?;
    let routers = all(nodes.each_ref().map(|node| config(node, &[(GROUPS, core)]).start()))?;
    let group = Ipv4Addr::new(238, 1, 1, 1);
    let (member, flow) = (Member::join(&h3, group)?, Flow::new(&h1, group)?);
    beside_a_flow(&h1, &h3, || {
        for root in [net.port(&nodes[0], "to-h1")?.address, net.port(&nodes[2], "to-h3")?.address] {
            for (node, router) in nodes.iter().zip(&routers) {
                reload(config(node, &[(GROUPS, core), ("238.0.0.0/8", root)]))?;
                router.wait_for_row(topic, json!({ "groups": "238.0.0.0/8", "address": root }))?;
            }
            routers[2].wait_for_row("groups", json!({ "group": group, "core": root }))?;
            flow.settles(&[&member])?;
        }
        Ok(())
    })
}

fn a_core_is_added_and_moved(net: &Net) -> Result<()> {
    move_a_root(net, "cores", |node, cores| {
        cores.iter().fold(net.quick(node), |config, (groups, core)| config.core(groups, *core))
    })
}

fn an_rp_is_added_and_moved(net: &Net) -> Result<()> {
    move_a_root(net, "rps", |node, rps| {
        let config = net.pim(node).toml(PROMPT_HELLOS);
        rps.iter().fold(config, |config, (groups, address)| config.toml(&rp(groups, *address)))
    })
}

fn peers_and_subnets_come_and_go(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let ([r1, r2, r3], [h1, h2, h3]) = (&sites.nodes, &sites.hosts);
    let pair = sites.cloud.subnet("cloud", 7, &[r1, r2])?;
    let base = net.pim(r1).toml(&rp(GROUPS, sites.address(0)?)).toml(PROMPT_HELLOS);
    let narrow = pair.join(base, r1, PIM)?;
    let first = sites.start(0, narrow.clone())?;
    let _second = sites.start(1, sites.config(1, PIM)?)?;
    let alone = net.pim(r3).without("to-vpc");
    let _third = alone.clone().start()?;
    let late = sites.cloud.link(r3)?.1.address.to_string();
    let floods = || anyhow::Ok(r1.sh("bridge fdb show dev cloud")?.contains(&late));
    beside_a_flow(h1, h2, || {
        assert!(reload(sites.config(0, PIM)?)?.contains(&format!("peers: added \"{late}\"")));
        assert!(floods()? && r1.ip("route")?.contains(&h2.subnet.to_string()));
        assert!(reload(sites.config(2, PIM)?)?.contains("lis: added cloud"));
        sites.subnet.route(r3, h1.subnet, r1)?;
        Flow::new(h1, OTHER_GROUP)?.settles(&[&Member::join(h3, OTHER_GROUP)?])?;
        replace(&first, "controlplane")?;

        reload(alone)?;
        reload(narrow)?;
        assert!(!floods()? && !r3.ip("-br link")?.contains("cloud"));
        Ok(())
    })
}
