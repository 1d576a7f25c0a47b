//! `pith explain` on real routers, one fault at a time.
//!
//! ```text
//! h1 ── r1 ── h2        h1 ── r1 ── r2 (core or RP) ── r3 ── h3        ra ──┬── rb
//!       │                           │                                       │
//!       h3                          h2                                      h1
//! ```

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use serde_json::Value;

use crate::support::*;

scenarios! {
    members_and_their_senders: v2;
    an_offloaded_group_is_seen_too: offload;
    static_routes_policy_and_limits: v2;
    the_way_to_the_core: v2 v3;
    another_router_is_the_dr: v2;
    the_way_to_the_rp_and_the_source: v2;
    both_sides_of_a_border: v2;
    peers_on_a_logical_subnet: v2;
    a_plane_is_missing: v2;
}

fn group(last: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 3, 3, last)
}

/// Waits until `pith explain` gives this cause, with these words in its summary or its remedy.
fn explains(router: &Router, what: impl ToString, cause: &str, words: &str) -> Result<Value> {
    let command = format!("explain {} --json --watch 100ms", what.to_string());
    wait_for(&format!("{cause} from `{command}`"), || {
        let text = router.node().check(&mut router.command(&command))?;
        let report: Value = serde_json::from_str(&text)?;
        let verdict = format!("{} {}", report["summary"], report["remedy"]);
        ensure!(report["cause"] == cause && verdict.contains(words), "it says {report:#}");
        Ok(Some(report))
    })
}

/// The same, while a flow runs.
fn during(
    flow: &Flow,
    router: &Router,
    what: impl ToString,
    cause: &str,
    words: &str,
) -> Result<Value> {
    let (running, end) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let pause = || end.recv_timeout(Duration::from_millis(5));
            while flow.spray(1).is_ok() && pause() == Err(RecvTimeoutError::Timeout) {}
        });
        let _running = running;
        explains(router, what, cause, words)
    })
}

fn members_and_their_senders(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, h3], config } = Star::new(net)?;
    net.port(&node, "to-h3")?.set("mtu 1000")?;
    let router = config.start()?;
    let flow = Flow::new(&h1, GROUP)?;
    during(&flow, &router, GROUP, "no-member", "arrives on to-h1")?;
    let _member = Member::join(&h2, GROUP)?;
    explains(&router, GROUP, "nothing-arrives", "is ready")?;
    let report = during(&flow, &router, GROUP, "flowing", "All is well")?;
    assert_eq!(report["flows"][0]["to"], json!(["to-h2"]));

    flow.socket.set_multicast_ttl_v4(1)?;
    flow.spray(3)?;
    explains(&router, GROUP, "ttl-expired", "IP_MULTICAST_TTL")?;
    let text = router.node().check(&mut router.command(&format!("explain {GROUP} -w 0s")))?;
    let last: Vec<_> = text.lines().rev().take(2).collect();
    assert!(last[1].contains("a TTL of 1") && last[0].starts_with("Raise"), "{text}");

    // Linux sets DF on a datagram that fits its own link.
    let _narrow = Member::join(&h3, group(1))?;
    router.wait_for_tree(group(1), None, &["to-h3"])?;
    h1.sender(8)?.send_to(&[0; 1200], (group(1), PORT))?;
    explains(&router, group(1), "too-big", "1228 bytes pass the MTU of to-h3, 1000,")?;

    let _picky = Member::subscribe(&h2, &h3, group(2))?;
    let only = format!("ask only for {}", h3.address);
    explains(&router, format!("{} --source {}", group(2), h1.address), "source-filtered", &only)?;
    during(&Flow::new(&h1, group(2))?, &router, group(2), "source-filtered", &only)?;

    // A flood from the unwanted source does not hide the wanted one.
    let mut asking = router.spawn(&format!("explain {} --json --watch 20s", group(2)))?;
    let (unwanted, wanted) = (Flow::new(&h1, group(2))?, Flow::new(&h3, group(2))?);
    wait_for("the verdict", || {
        unwanted.spray(200).and(wanted.spray(10)).and_then(|()| asking.status())
    })?;
    assert!(asking.log().contains(r#""cause": "flowing""#), "{}", asking.log());

    let (_coreless, _vague) =
        (Member::join(&h2, [238, 1, 1, 1].into())?, Member::join(&h2, CHANNEL)?);
    explains(&router, "238.1.1.1", "no-core", "[[cbt.core]]")?;
    explains(&router, CHANNEL, "any-source-join", &h2.address.to_string())?;
    explains(&router, "224.0.0.5", "not-routable", "224.0.0.0/24").map(drop)
}

fn an_offloaded_group_is_seen_too(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let router = config.static_route("239.1.1.1", "to-h1", &["to-h2"]).start()?;
    let flow = Flow::new(&h1, GROUP)?;
    let member = Member::join(&h2, GROUP)?;
    wait_until("the offload", || {
        flow.reaches(&[&member]).and(Ok(router.counter("offloaded")? > 0))
    })?;
    during(&flow, &router, GROUP, "flowing", "sent to to-h2").map(drop)
}

fn static_routes_policy_and_limits(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    let router = (config.static_route("238.0.0.0/8", "to-h1", &["to-h2"]))
        .interface("to-h1", "allow_send = ['238.0.0.0/8']")
        .interface("to-h2", "allow_join = ['239.1.0.0/16']")
        .interface("to-h3", "limits.groups = 1")
        .start()?;
    let fixed = Ipv4Addr::new(238, 1, 1, 1);
    during(&Flow::new(&h3, fixed)?, &router, fixed, "wrong-interface", "`from` to to-h3")?;
    during(&Flow::new(&h1, fixed)?, &router, fixed, "flowing", "sent to to-h2")?;

    let _refused = Member::join(&h2, group(1))?;
    explains(&router, group(1), "refused-by-policy", "`allow_join` of to-h2")?;
    let _first = Member::join(&h3, GROUP)?;
    router.wait_for_tree(GROUP, None, &["to-h3"])?;
    explains(&router, format!("{GROUP} -s {}", h1.address), "refused-by-policy", "`allow_send`")?;
    during(&Flow::new(&h1, GROUP)?, &router, GROUP, "refused-by-policy", "`allow_send` of to-h1")?;
    let _second = Member::join(&h3, group(2))?;
    explains(&router, group(2), "limit-reached", "limits.groups").map(drop)
}

fn the_way_to_the_core(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let ([r1, r2, _], [h1, h2, _]) = (chain.configs(net), &chain.hosts);
    let r1 = r1.core("238.0.0.0/8", [192, 0, 2, 9].into()).start()?;
    let _members = [Member::join(h1, GROUP)?, Member::join(h1, [238, 1, 1, 1].into())?];
    explains(&r1, "238.1.1.1", "no-route", "ip route add 192.0.2.9")?;
    explains(&r1, GROUP, "join-unanswered", "sent to 10.0.1.2 on to-r2")?;
    let r2 = r2.start()?;
    explains(&r1, GROUP, "nothing-arrives", "10.0.1.2, the router upstream")?;
    let flow = Flow::new(h2, GROUP)?;
    during(&flow, &r2, GROUP, "flowing", "on to-h2, and is sent to to-r1")?;
    during(&flow, &r1, GROUP, "flowing", "on to-r2, and is sent to to-h1")?;
    during(&Flow::new(h1, OTHER_GROUP)?, &r1, OTHER_GROUP, "flowing", "tunnel:10.0.4.1").map(drop)
}

fn another_router_is_the_dr(net: &Net) -> Result<()> {
    let [ra, rb] = net.gateways(["ra", "rb"])?;
    let lan = net.lan("lan", &[&ra, &rb, &net.host("h1")?])?;
    let (dr, h1) = (lan.ports[0].address, &lan.ports[2]);
    let ra = net.quick(&ra).core(GROUPS, dr).start()?;
    ra.wait_to_be_dr("to-lan")?;
    let rb = net.quick(&rb).core(GROUPS, dr).start()?;
    let _member = Member::join(h1, GROUP)?;
    explains(&rb, GROUP, "not-dr", &format!("on the DR, {dr}"))?;
    during(&Flow::new(h1, OTHER_GROUP)?, &rb, OTHER_GROUP, "not-dr", "where the sender is")
        .map(drop)
}

fn the_way_to_the_rp_and_the_source(net: &Net) -> Result<()> {
    let Chain { nodes: [r1, r2, _], hosts: [h1, h2, _], core } = Chain::new(net)?;
    let r1 = net.pim(&r1).toml(&rp(GROUPS, core)).start()?;
    let _members = [
        Member::join(&h1, GROUP)?,
        Member::join(&h1, [238, 1, 1, 1].into())?,
        Member::subscribe(&h1, &h2, CHANNEL)?,
    ];
    let channel = format!("{CHANNEL} --source {}", h2.address);
    explains(&r1, "238.1.1.1", "no-rp", "[[pim.rp]]")?;
    explains(&r1, GROUP, "no-neighbor", "towards the RP")?;
    explains(&r1, CHANNEL, "no-neighbor", "towards the source")?;
    explains(&r1, &channel, "no-neighbor", "10.0.1.2 on to-r2")?;
    let r2 = net.pim(&r2).toml(&rp(GROUPS, core)).start()?;
    during(&Flow::new(&h2, GROUP)?, &r1, GROUP, "flowing", "All is well")?;
    during(&Flow::new(&h2, CHANNEL)?, &r1, &channel, "flowing", "All is well")?;
    during(&Flow::new(&h2, OTHER_GROUP)?, &r2, OTHER_GROUP, "no-member", "arrives on to-h2")?;
    explains(&r1, format!("{CHANNEL} --source 10.9.9.9"), "source-filtered", "only for").map(drop)
}

fn both_sides_of_a_border(net: &Net) -> Result<()> {
    let Chain { nodes: [r1, r2, _], hosts: [h1, h2, _], core } = Chain::new(net)?;
    let (rp, inside) = (rp(GROUPS, core), net.port(&r1, "to-h1")?.address);
    let border = speak_pim(net.inside(&r1, inside), "to-r2").toml(&rp).start()?;
    let _member = Member::join(&h1, GROUP)?;
    explains(&border, GROUP, "no-neighbor", "towards the RP")?;
    let _outside = net.pim(&r2).toml(&rp).start()?;
    during(&Flow::new(&h2, GROUP)?, &border, GROUP, "flowing", "All is well")?;
    let _member = Member::join(&h2, OTHER_GROUP)?;
    during(&Flow::new(&h1, OTHER_GROUP)?, &border, OTHER_GROUP, "flowing", "sent to to-r2")
        .map(drop)
}

fn peers_on_a_logical_subnet(net: &Net) -> Result<()> {
    let sites = crate::cloud::Sites::<1>::new(net)?;
    let router = sites.start(0, sites.config(0, crate::cloud::PIM)?)?;
    let _member = Member::join(&sites.vm, GROUP)?;
    let flow = Flow::new(&sites.hosts[0], GROUP)?;
    during(&flow, &router, GROUP, "flowing", "sent to cloud:198.18.2.2.").map(drop)
}

fn a_plane_is_missing(net: &Net) -> Result<()> {
    let router = Star::new(net)?.config.write()?;
    let neither = router.node().output(&mut router.command(&format!("explain {GROUP}")))?;
    assert!(neither.status.code() == Some(1) && neither.stderr.starts_with(b"error: no router"));
    for (plane, cause) in [("dataplane", "no-control-plane"), ("controlplane", "no-data-plane")] {
        let mut process = router.spawn(plane)?;
        explains(&router, GROUP, cause, "pith run")?;
        process.stop()?;
    }
    let (_data, mut control) = (router.spawn("dataplane")?, router.spawn("controlplane")?);
    explains(&router, GROUP, "no-member", "")?;
    control.signal(Signal::SIGSTOP)?;
    let is_missed = || Ok(router.dataplane()?.control_plane_absent >= Some(Duration::from_secs(1)));
    wait_until("the hung control plane to be missed", is_missed)?;
    explains(&router, GROUP, "no-control-plane", "has not run for")?;
    let top = router.node().check(&mut router.command("top -d 200ms"))?;
    assert!(top.contains("no control plane for") && top.contains("to-h1"), "{top}");
    Ok(())
}
