//! The two planes as processes: their order, their deaths, and their supervisor.
//!
//! ```text
//! h1 ── r1 (core) ── h2        h1 ── r1 ── r2 (core) ── r3 ── h3
//!       │                                  │
//!       h3                                 h2
//! ```

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Command;
use std::time::Instant;

use crate::support::*;

scenarios! {
    the_planes_start_in_either_order: v2;
    a_new_data_plane_is_given_everything: v2 offload;
    a_new_control_plane_sweeps_what_is_stale: v2 offload;
    a_static_route_outlives_the_control_plane: v2;
    the_kernel_delivers_what_no_worker_takes: v2;
    a_full_update_ring_loses_nothing: v2;
    a_restarted_core_gets_its_branches_back: v2 v3;
    the_planes_match_their_interfaces_by_name: v2;
    the_supervisor_takes_its_planes_with_it: v2;
    what_cannot_start_says_why: v2;
    an_idle_router_sleeps: v2;
}

fn the_planes_start_in_either_order(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.toml(BRIEF_MEMBERSHIP).write()?;
    let members = [Member::join(&h1, GROUP)?, Member::join(&h2, GROUP)?];
    for (first, its_topic, second) in
        [("controlplane", "groups", "dataplane"), ("dataplane", "workers", "controlplane")]
    {
        let mut first = router.spawn(first)?;
        wait_for("the first plane", || router.show(its_topic).map(Some))?;
        let mut second = router.spawn(second)?;
        exchange(&members.each_ref())?;
        assert!(first.stop()?.success() && second.stop()?.success());
    }
    Ok(())
}

fn a_new_data_plane_is_given_everything(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let (routers, [h1, _, h3]) = (chain.start(net)?, &chain.hosts);
    let members = [Member::join(h1, GROUP)?, Member::join(h3, GROUP)?];
    routers[1].wait_for_tree(GROUP, None, &["to-r1", "to-r3"])?;
    exchange(&members.each_ref())?;
    let control = routers[1].plane_pid("controlplane")?;
    for session in 2..=3 {
        signal(&routers[1], "dataplane", Signal::SIGKILL)?;
        routers[1].wait_for_count("dataplane_sessions", session)?;
        exchange(&members.each_ref())?;
    }
    assert_eq!(routers[1].plane_pid("controlplane")?, control);
    Ok(())
}

fn a_new_control_plane_sweeps_what_is_stale(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = config.toml(BRIEF_MEMBERSHIP).write()?;
    let (_data, mut control) = (router.spawn("dataplane")?, router.spawn("controlplane")?);
    let (staying, leaving) = (Member::join(&h2, GROUP)?, Member::join(&h3, OTHER_GROUP)?);
    let (kept, dropped) = (Flow::new(&h1, GROUP)?, Flow::new(&h1, OTHER_GROUP)?);
    dropped.reaches(&[&leaving])?;
    kept.outlives(&staying, Duration::from_millis(200), || {
        control.kill();
        Ok(())
    })?;
    assert_eq!(router.show("counters")?["controlplane"], json!(null));

    drop(leaving);
    let _control = router.spawn("controlplane")?;
    router.wait_for_tree(GROUP, None, &["to-h2"])?;
    router.wait_to_be_dr("to-h1")?;
    wait_until("the stale entry to go", || {
        let wire = h3.tap()?;
        dropped.spray(10)?;
        kept.reaches(&[&staying])?;
        assert_no_data(&wire, OTHER_GROUP).map(|()| true)
    })
}

fn a_static_route_outlives_the_control_plane(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.static_route(&GROUP.to_string(), "to-h1", &["to-h2"]).start()?;
    Flow::new(&h1, GROUP)?.outlives(&Member::join(&h2, GROUP)?, Duration::ZERO, || {
        let old = signal(&router, "controlplane", Signal::SIGKILL)?;
        wait_until("a new control plane", || Ok(router.plane_pid("controlplane")? != old))?;
        router.wait_to_be_dr("to-h1")
    })
}

fn the_kernel_delivers_what_no_worker_takes(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([leaf, core, _], [h1, h2, _]) = (chain.configs(net), &chain.hosts);
    let (_leaf, core) = (leaf.start()?, core.write()?);
    let (mut data, _control) = (core.spawn("dataplane")?, core.spawn("controlplane")?);
    core.wait_to_be_dr("to-h2")?;
    data.stop()?;
    let members = [Member::join(h1, GROUP)?, Member::join(h2, GROUP)?];
    core.wait_for_tree(GROUP, None, &["to-h2", "to-r1"])?;
    assert!(core.counter("received_from_kernel")? >= 2);
    let _data = core.spawn("dataplane")?;
    exchange(&members.each_ref())
}

fn a_full_update_ring_loses_nothing(net: &Net) -> Result<()> {
    let Star { hosts: [_, h2, _], config, .. } = Star::new(net)?;
    let groups: Vec<_> = (0..40_000).map(|at| format!("239.9.{}.{}", at / 250, at % 250)).collect();
    h2.set("down")?;
    let router = config.interface("to-h2", &format!("static_joins = {groups:?}")).start()?;
    router.wait_to_be_dr("to-h1")?;
    let before = router.counter("cache_entries")?;
    signal(&router, "dataplane", Signal::SIGSTOP)?;
    h2.set("up")?;
    router.wait_for_count("update_ring_full", 1)?;
    signal(&router, "dataplane", Signal::SIGCONT)?;
    wait_until("every entry", || Ok(router.dataplane()?.entries == before + groups.len() as u64))
}

fn a_restarted_core_gets_its_branches_back(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, mut r2, _r3], [h1, _, h3]) = (chain.start(net)?, &chain.hosts);
    let members = [Member::join(h1, GROUP)?, Member::join(h3, GROUP)?];
    let is_whole = |core: &Router| {
        core.wait_for_tree(GROUP, None, &["to-r1", "to-r3"])?;
        r1.wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
        exchange(&members.each_ref())
    };
    is_whole(&r2)?;
    let old = signal(&r2, "controlplane", Signal::SIGKILL)?;
    wait_until("a new control plane", || Ok(r2.plane_pid("controlplane")? != old))?;
    is_whole(&r2)?;
    r2.restart()?;
    is_whole(&r2)
}

fn the_planes_match_their_interfaces_by_name(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = config.clone().write()?;
    let _data = router.spawn("dataplane")?;
    wait_for("the data plane", || router.dataplane().map(Some))?;
    let control = config.without("to-h1").write()?.spawn("controlplane")?;
    control.wait_for_log("nothing is forwarded on to-h1")?;
    let _ignored = Member::join(&h1, OTHER_GROUP)?;
    exchange(&[&Member::join(&h2, GROUP)?, &Member::join(&h3, GROUP)?])?;
    router.wait_for_count("unknown_port", 1)
}

fn the_supervisor_takes_its_planes_with_it(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let [_, core, leaf] = chain.configs(net);
    // The core would keep a silent child for minutes, so only a quit can remove it in time.
    let core = core.toml("cbt.timers.downstream_expire_time = '5m'").start()?;
    let mut leaf = leaf.interface("to-h3", &format!("static_joins = '{GROUP}'")).write()?;
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGKILL] {
        leaf.start()?;
        core.wait_for_tree(GROUP, None, &["to-r3"])?;
        leaf.process()?.signal(signal)?;
        assert_eq!(leaf.process()?.wait()?.success(), signal != Signal::SIGKILL);
        core.wait_for_no_row("groups", json!({}))?;
        wait_until("both planes to end", || Ok(leaf.show("counters").is_err()))?;
        wait_until("XDP to go", || Ok(!leaf.node().ip("link show")?.contains("xdp")))?;
    }
    Ok(())
}

fn what_cannot_start_says_why(net: &Net) -> Result<()> {
    let Star { node, config, .. } = Star::new(net)?;
    let refusal = |command: &mut Command, words: &[&str]| assert_refused(&node, command, words);
    let mut router = config.clone().write()?;
    let file = router.config().to_owned();
    let without = |capabilities: &str, command: &str| {
        let mut setpriv = Command::new("setpriv");
        setpriv
            .args(["--inh-caps=-all", "--bounding-set", capabilities, PITH, command, "-c"])
            .arg(&file);
        setpriv
    };
    refusal(&mut without("-all", "controlplane"), &["CAP_NET_RAW", "CAP_NET_ADMIN", "allowed no"])?;
    refusal(&mut without("-all", "dataplane"), &["CAP_BPF"])?;
    refusal(&mut without("-net_admin", "run"), &["CAP_NET_ADMIN", "could not start"])?;
    node.check(&mut without("-all", "check"))?;

    router.start()?;
    for command in ["run", "dataplane", "controlplane"] {
        refusal(&mut router.command(command), &["already running"])?;
    }
    let socket = fs::metadata(router.run_dir().join("controlplane.sock"))?;
    assert_eq!(socket.permissions().mode() & 0o777, 0o600);
    router.stop()?;

    let mut data = router.spawn("dataplane")?;
    wait_for("the data plane", || router.dataplane().map(Some))?;
    let mut files = fs::read_dir(format!("/proc/{}/fd", data.pid()))?.flatten().map(|it| it.path());
    let memory = files.find(|it| {
        fs::read_link(it).is_ok_and(|to| to.display().to_string().starts_with("/memfd:"))
    });
    // The layout's version follows the magic number.
    fs::File::options().write(true).open(memory.context("no memory")?)?.write_all_at(&[0xff], 8)?;
    refusal(&mut router.command("controlplane"), &["layout"])?;
    data.stop()?;
    refusal(&mut config.worker("cpu = 1000").write()?.command("run"), &["1000", "could not start"])
}

fn an_idle_router_sleeps(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let (router, member) = (config.start()?, Member::join(&h2, GROUP)?);
    Flow::new(&h1, GROUP)?.reaches(&[&member])?;
    let planes = [router.plane_pid("dataplane")?, router.plane_pid("controlplane")?];
    let cpu_time = |pid: u32| {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.try_into()?))?;
        anyhow::Ok(Duration::from(clock.now()?))
    };
    wait_until("a second in which each plane uses under 1% of a CPU", || {
        let (start, before) = (Instant::now(), all(planes.map(cpu_time))?);
        std::thread::sleep(Duration::from_secs(1));
        let after = all(planes.map(cpu_time))?;
        let used = [0, 1].map(|plane| after[plane] - before[plane]);
        eprintln!("the data and control planes used {used:?} in {:?}", start.elapsed());
        Ok(used.iter().all(|used| *used < start.elapsed() / 100))
    })
}
