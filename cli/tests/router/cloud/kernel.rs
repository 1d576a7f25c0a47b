//! The subnet as one of the kernel's interfaces, and the underlay beneath it.

use super::{PIM, Sites};
use crate::bird::Bird;
use crate::support::*;

scenarios! {
    ping_and_ospf_cross_the_subnet: v2;
    strangers_are_dropped_and_other_vnis_left_alone: v2;
    the_device_is_adopted_replaced_and_removed: v2;
    copies_follow_the_underlay: v2;
    a_program_stays_a_member_of_a_lan_that_another_router_serves: v2;
}

/// Waits for the answer to a ping of 1,450 bytes, not to be fragmented.
fn ping(from: &Node, to: Ipv4Addr) -> Result<()> {
    wait_until("a ping", || from.sh(&format!("ping -c1 -W1 -Mdo -s1422 {to}")).map(|_| true))
}

fn ping_and_ospf_cross_the_subnet(net: &Net) -> Result<()> {
    let sites = Sites::<2>::new(net)?;
    let routers = all([0, 1].map(|site| sites.config(site, PIM)?.start()))?;
    routers[0].wait_for_row("subnets", json!({ "name": "cloud", "vni": 7, "mtu": 1450 }))?;
    ping(&sites.nodes[0], sites.address(1)?)?;
    ping(&sites.vm.node, sites.address(0)?)?;
    let ospf = "protocol kernel { ipv4 { export where source = RTS_OSPF; }; }
                protocol ospf v2 {
                    area 0 {
                        interface \"to-h*\" { stub; };
                        interface \"cloud\" { type broadcast; hello 1; wait 2; dead 10; retransmit 2; };
                    };
                }";
    let _birds = all(sites.nodes.each_ref().map(|node| Bird::start(net, node, ospf)))?;
    let [h1, h2] = &sites.hosts;
    // A channel flows only once OSPF has brought the route to its source.
    Flow::new(h1, CHANNEL)?.settles(&[&Member::subscribe(h2, h1, CHANNEL)?])?;
    ping(&sites.nodes[1], net.port(&sites.nodes[0], "to-h1")?.address)
}

fn strangers_are_dropped_and_other_vnis_left_alone(net: &Net) -> Result<()> {
    let sites = Sites::<2>::new(net)?;
    let ([r1, r2], vm) = (&sites.nodes, &sites.vm.node);
    let without_vm = sites.cloud.subnet("cloud", 7, &[r1, r2])?;
    let config = net.pim(r1).toml(&rp(GROUPS, sites.address(0)?));
    let router = sites.start(0, without_vm.join(config, r1, PIM)?)?;
    let (wire, _member) = (sites.hosts[0].tap()?, Member::join(&sites.hosts[0], GROUP)?);
    router.wait_for_row("groups", json!({ "group": GROUP }))?;
    let _stranger = Member::join(&sites.vm, OTHER_GROUP)?;
    Flow::new(&sites.vm, GROUP)?.spray(50)?;
    ensure!(vm.sh(&format!("ping -c1 -W0.2 {}", sites.address(0)?)).is_err(), "it was answered");
    router.wait_for_count("not_a_peer", 52)?;
    assert_no_data(&wire, GROUP)?;
    ensure!(router.rows("members", &json!({ "interface": "cloud" }))?.is_empty());
    ensure!(!r1.sh("bridge fdb show dev cloud")?.contains("198.18.3.2"), "it was learned");

    let other = sites.cloud.subnet("other", 8, &[r1, vm])?;
    [r1, vm].into_iter().try_for_each(|node| node.sh(&other.script(node)?).map(drop))?;
    ping(vm, other.port(r1)?.address)?;
    Flow::new(&other.port(vm)?, GROUP)?.reaches(&[&Member::join(&other.port(r1)?, GROUP)?])
}

fn the_device_is_adopted_replaced_and_removed(net: &Net) -> Result<()> {
    let sites = Sites::<2>::new(net)?;
    let [_r1, mut r2] = sites.start_all(PIM, |_| BRIEF_MEMBERSHIP)?;
    let (node, [h1, h2]) = (&sites.nodes[1], &sites.hosts);
    let (flow, member) = (Flow::new(h1, CHANNEL)?, Member::subscribe(h2, h1, CHANNEL)?);
    flow.settles(&[&member])?;
    let ifindex = || node.sh("cat /sys/class/net/cloud/ifindex");
    let first = ifindex()?;
    let crashed = signal(&r2, "controlplane", Signal::SIGKILL)?;
    wait_until("a successor", || Ok(r2.plane_pid("controlplane")? != crashed))?;
    r2.wait_for_row("sources", json!({ "state": "joined" }))?;
    // It needs the route through the device, which nobody adds again.
    flow.settles(&[&member])?;
    ensure!(ifindex()? == first, "the device was made anew");

    node.ip("link delete cloud")?;
    ping(node, sites.address(0)?)?;
    r2.kill();
    let fewer = sites.cloud.subnet("cloud", 7, &sites.nodes.each_ref())?;
    let config = fewer.join(net.pim(node), node, PIM)?;
    let mut r2 = wait_for("the old planes to be gone", || config.clone().start().map(Some))?;
    wait_until("one peer to be left", || {
        Ok(node.sh("bridge fdb show dev cloud")?.matches("00:00:00:00:00:00").count() == 1)
    })?;
    ensure!(r2.stop()?.success() && ifindex().is_err(), "the device outlived a clean stop");

    node.sh(&fewer.script(node)?)?;
    let (_dataplane, theirs) = (r2.spawn("dataplane")?, ifindex()?);
    let refusal = String::from_utf8(node.output(&mut r2.command("controlplane"))?.stderr)?;
    ensure!(refusal.contains("cloud: a device of that name exists"), "{refusal}");
    ensure!(ifindex()? == theirs, "somebody else's device was touched");
    Ok(())
}

fn copies_follow_the_underlay(net: &Net) -> Result<()> {
    let sites = Sites::<2>::new(net)?;
    let [r1, _r2] = &sites.start_all(PIM, |_| "")?;
    let (flow, member) =
        (Flow::new(&sites.hosts[0], GROUP)?, Member::join(&sites.hosts[1], GROUP)?);
    sites.copies(0, &flow, &[&member], &["r2"])?;

    let (gateway, uplink) = sites.cloud.link(r1.node())?;
    gateway.set("address 02:00:00:00:99:99")?;
    r1.node().ip(&format!("neighbour flush dev {}", uplink.name))?;
    flow.settles(&[&member])?;

    let (detour, _) = net.link(&gateway.node, r1.node())?;
    r1.node().ip(&format!("route add 198.18.2.2 via {}", detour.address))?;
    r1.wait_for_row("peers", json!({ "next_hop": detour.address, "state": "resolved" }))?;
    sites.copies(0, &flow, &[&member], &[])?;

    uplink.set("mtu 1400")?;
    r1.wait_for_row("subnets", json!({ "mtu": 1350 }))?;
    r1.node().ip("route replace blackhole 198.18.2.2")?;
    r1.wait_for_row("peers", json!({ "peer": "198.18.2.2", "state": "no-route" })).map(drop)
}

/// The kernel hears no query on a port, so the router must answer for it.
fn a_program_stays_a_member_of_a_lan_that_another_router_serves(net: &Net) -> Result<()> {
    let [r1, r2] = &net.gateways(["r1", "r2"])?;
    let (source, (querier, port)) = (net.stub(r1, "h1")?, net.link(r1, r2)?);
    let config = |node, name| {
        let config = net.quick(node).core(GROUPS, querier.address).toml(BRIEF_MEMBERSHIP);
        config.interface(name, "protocol = 'none'")
    };
    let _routers = [config(r1, "to-r2").start()?, config(r2, "to-r1").start()?];
    let (flow, member) = (Flow::new(&source, GROUP)?, Member::join(&port, GROUP)?);
    flow.reaches(&[&member])?;
    flow.outlives(&member, Duration::from_secs(4), || Ok(()))
}
