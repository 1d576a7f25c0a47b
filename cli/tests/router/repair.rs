//! Trees that follow the kernel's links and routes.
//!
//! ```text
//!                 ┌── r2 ──┐
//! h1 ── r1 (core) ┤        ├ r4 ── h4
//!                 └── r3 ──┘
//! ```

use std::fmt::Write;

use crate::support::*;

scenarios! {
    carrier_loss_is_repaired_at_once_on_default_timers: v2 v3;
    a_multipath_route_loses_one_way: v2;
    carrier_is_watched_without_sysfs_too: v2;
    next_hop_objects_are_followed: v2;
    a_changed_route_leaves_a_branch_and_a_lost_one_ends_it: v2 v3;
    the_multicast_table_outranks_the_main_one: v2;
    routes_that_vanish_without_notice_are_missed: v2;
    a_flap_counts_even_if_it_is_over_when_seen: v2;
    a_flood_of_routes_loses_none: v2;
    bfd_repairs_a_silent_failure: v2 v3;
}

/// Far more than a repair takes, and less than the shortest default timer, HOLDTIME.
const PROMPT: Duration = Duration::from_secs(2);

/// A diamond with a member at each end.
struct Setting {
    diamond: Diamond,
    routers: [Router; 4],
    members: [Member; 2],
    flow: Flow,
}

impl Setting {
    /// `script` sets the routes of `r4`, which has none to the core before.
    fn start(net: &Net, script: &str, configure: impl Fn(&Node) -> RouterConfig) -> Result<Self> {
        let diamond = Diamond::new(net)?;
        net.route()?;
        at_r4(&diamond, &format!("ip route delete {}\n{script}", diamond.hosts[0].subnet))?;
        let routers = diamond.start(configure)?;
        let members = all(diamond.hosts.each_ref().map(|host| Member::join(host, GROUP)))?;
        let flow = Flow::new(&diamond.hosts[0], GROUP)?;
        Ok(Self { diamond, routers, members, flow })
    }

    fn quick(net: &Net, script: &str) -> Result<Self> {
        Self::start(net, script, |node| net.quick(node))
    }

    fn sh(&self, script: &str) -> Result<()> {
        at_r4(&self.diamond, script)
    }

    /// Waits until `r4` is on the tree by this interface, and traffic flows both ways.
    fn flows_by(&self, parent: &str) -> Result<()> {
        self.routers[3].wait_for_row("groups", json!({ "parent": parent, "state": "on-tree" }))?;
        exchange(&self.members.each_ref())
    }

    /// Waits until a new branch of `r4` would leave by this interface.
    fn routes_by(&self, interface: Option<&str>) -> Result<()> {
        self.routers[3].wait_for_row("cores", json!({ "interface": interface })).map(drop)
    }

    /// Requires a prompt repair of what `cut` breaks.
    fn repairs(&self, cut: impl FnOnce() -> Result<()>) -> Result<()> {
        let gap = self.flow.gap(&self.members[1], cut)?;
        eprintln!("traffic was back after {:?}; {} datagrams were lost", gap.longest, gap.lost);
        ensure!(gap.longest < PROMPT, "the repair took {:?}", gap.longest);
        Ok(())
    }
}

/// Runs a script in `r4`, with the addresses `$core`, `$r2` and `$r3`.
fn at_r4(diamond: &Diamond, script: &str) -> Result<()> {
    let (core, [r2, r3]) = (diamond.core, diamond.ways.each_ref().map(|way| way.address));
    diamond.nodes[3].sh(&format!("core={core} r2={r2} r3={r3}\n{script}")).map(drop)
}

const TWO_METRICS: &str =
    "ip route add $core via $r2 metric 10; ip route add $core via $r3 metric 20";

fn carrier_loss_is_repaired_at_once_on_default_timers(net: &Net) -> Result<()> {
    let it = Setting::start(net, TWO_METRICS, |node| net.unhurried(node))?;
    let [by_r2, by_r3] = &it.diamond.ways;
    it.flows_by("to-r2")?;
    let has_dr =
        |router: &Router| Ok(router.rows("interfaces", &json!({ "dr": null }))?.is_empty());
    it.routers.iter().try_for_each(|router| wait_until("the elections", || has_dr(router)))?;
    it.repairs(|| by_r2.set("down"))?;
    it.flows_by("to-r3")?;
    it.sh("ip route show $core | grep -q linkdown")?;

    // The first way returns, and then the second fails.
    by_r2.set("up")?;
    it.routes_by(Some("to-r2"))?;
    [1, 3]
        .iter()
        .try_for_each(|index| wait_until("the election", || has_dr(&it.routers[*index])))?;
    it.repairs(|| by_r3.set("down"))?;
    it.flows_by("to-r2")?;
    it.routers[0].wait_for_tree(GROUP, None, &["to-h1", "to-r2"])
}

/// Cuts the way that the tree has taken, and requires it to take the other.
fn loses_either_way(it: &Setting) -> Result<()> {
    let tree = it.routers[3].wait_for_row("groups", json!({ "state": "on-tree" }))?;
    let taken = usize::from(tree["parent"] == "to-r3");
    it.repairs(|| it.diamond.ways[taken].set("down"))?;
    it.flows_by(["to-r3", "to-r2"][taken])
}

fn a_multipath_route_loses_one_way(net: &Net) -> Result<()> {
    loses_either_way(&Setting::quick(net, "ip route add $core nexthop via $r2 nexthop via $r3")?)
}

fn carrier_is_watched_without_sysfs_too(net: &Net) -> Result<()> {
    // The node has mounts of its own.
    let script = format!("mount -t tmpfs none /sys/class/net; {TWO_METRICS}");
    loses_either_way(&Setting::quick(net, &script)?)
}

fn next_hop_objects_are_followed(net: &Net) -> Result<()> {
    let script = "echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode
                  ip nexthop add id 2 via $r2 dev to-r2
                  ip nexthop add id 3 via $r3 dev to-r3
                  ip nexthop add id 9 group 3
                  ip route add $core nhid 9";
    let it = Setting::quick(net, script)?;
    it.flows_by("to-r3")?;
    it.sh("ip nexthop replace id 9 group 2/3")?;
    it.routes_by(Some("to-r2"))?;
    loses_either_way(&it)?;
    it.sh("ip nexthop delete id 9")?;
    it.routes_by(None)
}

fn a_changed_route_leaves_a_branch_and_a_lost_one_ends_it(net: &Net) -> Result<()> {
    let it = Setting::quick(net, "ip route add $core via $r2; ip route add default via $r2")?;
    it.flows_by("to-r2")?;
    it.flow.outlives(&it.members[1], Duration::ZERO, || {
        it.sh("ip route replace $core via $r3; ip route append $core via $r2")?;
        it.routes_by(Some("to-r3"))
    })?;
    it.flows_by("to-r2")?;

    it.sh("ip route prepend blackhole $core")?;
    it.routers[3].wait_for_row("groups", json!({ "state": "no-route" }))?;
    it.routers[0].wait_for_tree(GROUP, None, &["to-h1"])?;
    it.sh("ip route delete blackhole $core")?;
    it.flows_by("to-r3")
}

fn the_multicast_table_outranks_the_main_one(net: &Net) -> Result<()> {
    let script = "ip route add $core via $r2
                  ip route add 10.0.0.0/8 via $r3 table 1000
                  ip route add blackhole $core table 1001";
    let it = Setting::start(net, script, |node| net.quick(node).toml("multicast_table = 1000"))?;
    it.flows_by("to-r3")?;
    it.repairs(|| it.diamond.ways[1].set("down"))?;
    it.flows_by("to-r2")
}

fn routes_that_vanish_without_notice_are_missed(net: &Net) -> Result<()> {
    let it = Setting::quick(net, TWO_METRICS)?;
    it.flows_by("to-r2")?;
    // The kernel drops the route with the link, and does not bring it back.
    it.sh("ip link set to-r2 down; ip link set to-r2 up")?;
    it.flows_by("to-r3")?;
    it.routers[3].wait_for_row("interfaces", json!({ "name": "to-r2", "state": "up" }))?;
    it.routes_by(Some("to-r3"))?;

    let own = net.port(&it.diamond.nodes[3], "to-r3")?.address;
    it.sh(&format!("ip address flush dev to-r3; ip address add {own}/24 dev to-r3"))?;
    it.routers[3].wait_for_row("groups", json!({ "state": "no-route" }))?;
    it.sh("ip route add $core via $r2")?;
    it.flows_by("to-r2")
}

fn a_flap_counts_even_if_it_is_over_when_seen(net: &Net) -> Result<()> {
    let rare_echoes = |node: &Node| net.quick(node).toml("cbt.timers.echo_interval = '5m'");
    let it = Setting::start(net, "ip route add $core via $r2", rare_echoes)?;
    it.flows_by("to-r2")?;
    signal(&it.routers[3], "controlplane", Signal::SIGSTOP)?;
    it.diamond.ways[0].set("down")?;
    it.routers[1].wait_for_no_row("groups", json!({}))?;
    it.diamond.ways[0].set("up")?;
    it.diamond.nodes[3].wait_for_carrier("to-r2")?;
    signal(&it.routers[3], "controlplane", Signal::SIGCONT)?;
    it.flows_by("to-r2")
}

fn a_flood_of_routes_loses_none(net: &Net) -> Result<()> {
    let it = Setting::quick(net, "")?;
    it.routes_by(None)?;
    let (mut batch, by_r3) = (String::new(), it.diamond.ways[1].address);
    for index in 0..40_000 {
        writeln!(batch, "route add {} via {by_r3}", Ipv4Addr::from_bits(20 << 24 | index))?;
    }
    let file = net.dir().join("routes");
    std::fs::write(&file, batch)?;
    // While it is stopped its socket overflows, and the notice that matters is lost.
    signal(&it.routers[3], "controlplane", Signal::SIGSTOP)?;
    it.sh(&format!("ip -batch {}; ip route add $core via $r3", file.display()))?;
    it.sh("awk 'NR > 1 { drops += $9 } END { exit !drops }' /proc/net/netlink")?;
    signal(&it.routers[3], "controlplane", Signal::SIGCONT)?;
    it.flows_by("to-r3")
}

fn bfd_repairs_a_silent_failure(net: &Net) -> Result<()> {
    let mut it = Setting::start(net, TWO_METRICS, |node| {
        // Echoes alone would take over a minute.
        let config = net.quick(node).toml("cbt.timers.echo_interval = '60s'");
        let bfd = "bfd = { interval = '100ms', multiplier = 6 }";
        match node.name() {
            "r2" => config.interface("to-r4", bfd),
            "r4" => config.interface("to-r2", bfd),
            _ => config,
        }
    })?;
    it.flows_by("to-r2")?;
    let session = |state| json!({ "address": it.diamond.ways[0].address, "bfd": state });
    let (up, down) = (session("up"), session("down"));
    it.routers[3].wait_for_row("neighbors", up.clone())?;
    it.routers[1].wait_for_row("neighbors", json!({ "bfd": "up" }))?;
    let gap = it.flow.gap(&it.members[1], || {
        it.routers[1].kill();
        Ok(())
    })?;
    eprintln!("traffic was back after {:?}", gap.longest);
    it.routers[3].wait_for_row("neighbors", down)?;
    it.flows_by("to-r3")?;

    it.routers[1].start()?;
    it.routers[3].wait_for_row("neighbors", up)?;
    it.routes_by(Some("to-r2"))
}
