//! Routers whose only link to each other is a trunk.
//!
//! ```text
//! h1 ── r1 ──┬── r2 ── h2
//!          guest
//! ```

use pith_bench::lab::{Lan, wait_within};

use crate::guest::{Guest, PATIENCE};
use crate::support::*;

scenarios! {
    a_tree_grows_across_a_vlan: v2 offload;
    the_kernels_own_vlans_are_routed_one_to_another: v2;
}

fn build(net: &Net) -> Result<([Node; 2], [Interface; 2], Lan)> {
    let nodes = net.gateways(["r1", "r2"])?;
    let trunk = net.lan("trunk", &nodes.each_ref())?;
    let hosts = [net.stub(&nodes[0], "h1")?, net.stub(&nodes[1], "h2")?];
    // So r1's XDP program sees the tags, and r2's does not.
    trunk.switch.sh("ethtool -K to-r1 txvlan off")?;
    Ok((nodes, hosts, trunk))
}

/// A router that is `host` on the VLAN `tag`.
fn on_vlan(net: &Net, node: &Node, tag: u8, host: u8) -> RouterConfig {
    let keys = format!("parent = 'to-trunk'\nvlan = {tag}\naddress = '172.16.{tag}.{host}/24'");
    net.quick(node).without("to-trunk").interface("vlan", &keys)
}

fn a_tree_grows_across_a_vlan(net: &Net) -> Result<()> {
    let ([r1, r2], hosts, _trunk) = build(net)?;
    net.route()?;
    let start = |node, host| {
        on_vlan(net, node, 10, host).core(GROUPS, Ipv4Addr::new(172, 16, 10, 1)).start()
    };
    let [_r1, mut second] = [start(&r1, 1)?, start(&r2, 2)?];
    let [here, there] = all(hosts.each_ref().map(|host| Member::join(host, GROUP)))?;
    second.wait_for_row("groups", json!({ "group": GROUP, "parent": "vlan" }))?;
    exchange(&[&here, &there])?;
    Flow::new(&hosts[0], GROUP)?.delivers(&[&there], 100, 1472)?;
    Flow::new(&hosts[1], GROUP)?.delivers(&[&here], 100, 1472)?;

    second.stop()?;
    assert!(!r2.ip("-br link")?.contains("vlan"));
    second.start()?;
    exchange(&[&here, &there])
}

/// The guest has the kernel's 802.1Q. It pings both routers, and then runs pith between its VLANs.
fn the_kernels_own_vlans_are_routed_one_to_another(net: &Net) -> Result<()> {
    if !Guest::is_available()? {
        return Ok(());
    }
    let ([r1, r2], hosts, trunk) = build(net)?;
    let group = GROUP.to_string();
    let _r1 = on_vlan(net, &r1, 10, 1).static_route(&group, "to-h1", &["vlan"]).start()?;
    let _r2 = on_vlan(net, &r2, 20, 1).static_route(&group, "vlan", &["to-h2"]).start()?;
    trunk.switch.sh("ip tuntap add guest mode tap; ip link set guest up master br0")?;
    let script = format!(
        r#"set -e; ip link set eth0 up
        for tag in 10 20; do
            ip link add link eth0 name v$tag up type vlan id $tag
            ip address add 172.16.$tag.2/24 dev v$tag
            until busybox ping -c 1 -W 1 172.16.$tag.1; do :; done
        done
        echo "interface = [{{ name = 'v10' }}, {{ name = 'v20' }}]
              static_route = [{{ group = '{GROUP}', from = 'v10', to = ['v20'] }}]" >/run/pith.toml
        '{PITH}' run -c /run/pith.toml"#
    );
    let mut guest = trunk.switch.spawn(Guest::command(net, &script)?.arg("guest"))?;
    wait_within(PATIENCE, "pith to open the guest's trunk", || {
        assert!(guest.status()?.is_none(), "the guest has stopped: {}", guest.log());
        Ok(guest.log().contains("eth0: open in").then_some(()))
    })?;
    let (member, flow) = (Member::join(&hosts[1], GROUP)?, Flow::new(&hosts[0], GROUP)?);
    flow.reaches(&[&member])?;
    flow.delivers(&[&member], 20, 1472)
}
