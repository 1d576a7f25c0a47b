//! Forwarding on virtio-net and Debian 12's Linux 6.1. The guest is slow to boot, so every case runs
//! in one network. The link to `hj` has jumbo frames.
//!
//! ```text
//! h1 ── r1 ── guest (core) ── h2
//!               │
//!               hj
//! ```

mod machine;

use std::process::Command;

use pith_bench::lab::{Wire, wait_within};
use serde_json::Value;

pub use self::machine::{Guest, PATIENCE};
use crate::support::*;

scenarios! {
    pith_forwards_on_virtio: v2;
}

const STATIC_GROUP: Ipv4Addr = Ipv4Addr::new(238, 1, 1, 1);
/// The payload of a 1,500-byte packet.
const FULL: usize = 1472;

struct Network {
    guest: Guest,
    r1: Router,
    h1: Interface,
    h2: Interface,
    hj: Interface,
}

fn pith_forwards_on_virtio(net: &Net) -> Result<()> {
    if !Guest::is_available()? {
        return Ok(());
    }
    let mut it = Network::new(net)?;
    let outcome = (it.a_sender_is_tunnelled_to_the_core())
        .and_then(|()| it.a_tree_carries_both_ways_and_goes())
        .and_then(|()| it.a_static_route_and_the_kernels_traffic_pass())
        .and_then(|()| it.a_jumbo_port_forwards_what_fits())
        .and_then(|()| it.a_killed_data_plane_comes_back());
    eprintln!("---- the guest's pith ----\n{}", it.guest.sh("cat /run/log")?);
    outcome
}

impl Network {
    fn new(net: &Net) -> Result<Self> {
        let [r1, node] = net.gateways(["r1", "guest"])?;
        let core = net.link(&node, &r1)?.0.address;
        let (h1, h2) = (net.stub(&r1, "h1")?, net.stub(&node, "h2")?);
        let (_, hj) =
            net.link_with(&node, &net.host("hj")?, Wire { mtu: 9000, ..Wire::default() })?;
        net.route()?;
        // The timers are those of the defaults, but for elections: the guest may be slow to answer.
        let config = |node| {
            let timers = "cbt.timers.holdtime = '1s'\nigmp.last_member_query_interval = '300ms'";
            net.unhurried(node).core(GROUPS, core).toml(timers)
        };
        let file = config(&node).static_route(&STATIC_GROUP.to_string(), "to-h2", &["to-hj"]);
        let file = std::fs::read_to_string(file.toml("run_dir = '/run/pith'").write()?.config())?;
        let mut guest = Guest::boot(net, &node)?;
        guest.sh(&format!(
            "cat >/run/pith.toml <<'END'\n{file}\nEND
             '{PITH}' run -c /run/pith.toml </dev/null >/run/log 2>&1 & true"
        ))?;
        wait_within(PATIENCE, "pith to start in the guest", || {
            let log = guest.sh("sleep 0.5; cat /run/log")?;
            assert!(!log.contains("error: "), "{log}");
            Ok(log.contains("running on").then_some(()))
        })?;
        Ok(Self { guest, r1: config(&r1).start()?, h1, h2, hj })
    }

    fn show(&mut self, topic: &str) -> Result<Value> {
        let text = self.guest.sh(&format!("'{PITH}' show {topic} --json -c /run/pith.toml"))?;
        serde_json::from_str(&text).context(text)
    }

    fn wait_for_count(&mut self, name: &str, least: u64) -> Result<()> {
        wait_until(&format!("{name} to reach {least} in the guest"), || {
            Ok(self.show("counters")?["dataplane"]["total"][name].as_u64() >= Some(least))
        })
    }

    fn a_sender_is_tunnelled_to_the_core(&mut self) -> Result<()> {
        let (flow, member) =
            (Flow::new(&self.h1, OTHER_GROUP)?, Member::join(&self.h2, OTHER_GROUP)?);
        flow.reaches(&[&member])?;
        flow.delivers(&[&member], 20, FULL)?;
        self.wait_for_count("reassembled", 20)
    }

    fn a_tree_carries_both_ways_and_goes(&mut self) -> Result<()> {
        let members = [Member::join(&self.h1, GROUP)?, Member::join(&self.h2, GROUP)?];
        self.r1.wait_for_tree(GROUP, Some("to-guest"), &["to-h1"])?;
        let (bystander, wire) = (self.hj.tap()?, self.h1.tap()?);
        for [from, to] in [[0, 1], [1, 0]] {
            let (flow, to) = (Flow::new(&members[from].port, GROUP)?, [&members[to]]);
            flow.reaches(&to)?;
            flow.delivers(&to, 200, FULL)?;
            flow.delivers(&to, 5, 8000)?;
        }
        assert_no_data(&bystander, GROUP)?;
        let frame = wire.wait_for("a datagram", |frame| frame.is_data_for(GROUP))?;
        assert_eq!(frame.ipv4().map(|header| header.time_to_live), Some(Flow::TTL - 2));

        let (flow, witness) = (Flow::new(&self.h1, GROUP)?, Member::join(&self.hj, GROUP)?);
        let [_stays, leaves] = members;
        drop(leaves);
        flow.leaves(&self.h2, &witness)
    }

    fn a_static_route_and_the_kernels_traffic_pass(&mut self) -> Result<()> {
        let flow = Flow::new(&self.h2, STATIC_GROUP)?;
        flow.reaches(&[&Member::join(&self.hj, STATIC_GROUP)?])?;
        flow.socket.set_multicast_ttl_v4(1)?;
        flow.spray(5)?;
        self.wait_for_count("ttl_expired", 5)?;
        let target = self.h2.address.to_string();
        self.h1.node.check(Command::new("ping").args(["-c1", "-w20", "-s3000", &target])).map(drop)
    }

    /// Before Linux 6.6 a socket cannot take a packet that is larger than one frame.
    fn a_jumbo_port_forwards_what_fits(&mut self) -> Result<()> {
        let (flow, member) = (Flow::new(&self.hj, GROUP)?, Member::join(&self.h2, GROUP)?);
        flow.reaches(&[&member])?;
        flow.delivers(&[&member], 20, FULL)?;
        let release = self.guest.sh("uname -r")?;
        let version = release.split('.').map_while(|part| part.parse::<u32>().ok());
        if version.lt([6, 6]) {
            let log = self.guest.sh("cat /run/log")?;
            let is_warning =
                |line: &str| ["WARN", "to-hj", "9000"].iter().all(|it| line.contains(it));
            ensure!(log.lines().any(is_warning), "pith did not say that jumbo frames are too long");
            flow.socket.send_to(&[0; 8000], (GROUP, PORT))?;
            self.wait_for_count("frame_too_long", 1)?;
        }
        Ok(())
    }

    fn a_killed_data_plane_comes_back(&mut self) -> Result<()> {
        let (flow, member) = (Flow::new(&self.h2, GROUP)?, Member::join(&self.h1, GROUP)?);
        flow.reaches(&[&member])?;
        let workers = self.show("workers")?;
        let sockets = workers[0]["sockets"].as_array().context("no sockets")?;
        let native = json!({ "interface": "to-h2", "queue": 0, "mode": "copy" });
        ensure!(sockets.contains(&native), "virtio-net's own XDP is not in use: {workers}");
        let thread = &workers[0]["tid"];
        self.guest
            .sh(&format!("kill -9 {thread}; while [ -e /proc/{thread} ]; do sleep 0.1; done"))?;
        flow.reaches(&[&member])
    }
}
