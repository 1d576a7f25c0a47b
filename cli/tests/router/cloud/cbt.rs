//! CBT, whose routers relay between peers.

use super::{CBT, FULL, Sites};
use crate::support::*;

scenarios! {
    the_core_relays_to_all_but_the_sender: v2 v3;
    a_transit_router_relays_and_serves_the_hosts: v2;
    programs_send_and_receive: v2;
    a_tunnel_goes_to_the_core_alone: v2;
}

fn the_core_relays_to_all_but_the_sender(net: &Net) -> Result<()> {
    let sites = Sites::<4>::new(net)?;
    let routers = sites.start_all(CBT, |_| "")?;
    routers[3].wait_for_row("interfaces", json!({ "name": "cloud", "is_dr": false }))?;
    let ([_, h2, h3, h4], vm) = (&sites.hosts, &sites.vm);
    let [at_h2, at_h3] = all([h2, h3].map(|host| Member::join(host, GROUP)))?;
    let flow = Flow::new(h2, GROUP)?;
    sites.copies(1, &flow, &[&at_h3], &["r1"])?;
    sites.copies(0, &flow, &[&at_h3], &["r3"])?;

    let at_vm = Member::join(vm, GROUP)?;
    sites.copies(0, &flow, &[&at_h3, &at_vm], &["r3", "vm"])?;
    flow.delivers(&[&at_h3, &at_vm], 50, FULL)?;
    sites.copies(0, &Flow::new(vm, GROUP)?, &[&at_h2, &at_h3], &["r2", "r3"])?;
    // r4 is not on the tree, so it tunnels to the core, across the subnet.
    sites.copies(0, &Flow::new(h4, GROUP)?, &[&at_h2, &at_h3, &at_vm], &["r2", "r3", "vm"])?;

    drop(at_h3);
    sites.copies(0, &flow, &[&at_vm], &["vm"])?;
    drop((at_h2, at_vm));
    routers[0].wait_for_no_row("circuits", json!({ "group": GROUP }))
}

/// The core is `r2`, which `r3` reaches by way of `r1`.
fn a_transit_router_relays_and_serves_the_hosts(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let ([r1, r2, r3], [_, h2, h3]) = (&sites.nodes, &sites.hosts);
    let core = net.port(r2, "to-h2")?.address;
    let config = |site| anyhow::Ok(sites.config(site, CBT)?.core("239.1.0.0/16", core));
    let routers = all([0, 1, 2].map(|site| sites.start(site, config(site)?)))?;
    sites.subnet.route(r3, h2.subnet, r1)?;
    routers[2].wait_for_row("cores", json!({ "address": core, "next_hop": sites.address(0)? }))?;
    let [at_h2, at_h3, at_vm] = all([h2, h3, &sites.vm].map(|port| Member::join(port, GROUP)))?;
    sites.copies(0, &Flow::new(h2, GROUP)?, &[&at_h3, &at_vm], &["r3", "vm"])?;
    sites.copies(0, &Flow::new(h3, GROUP)?, &[&at_h2, &at_vm], &["r2", "vm"])?;
    sites.copies(0, &Flow::new(&sites.vm, GROUP)?, &[&at_h2, &at_h3], &["r2", "r3"])
}

fn programs_send_and_receive(net: &Net) -> Result<()> {
    super::programs_send_and_receive(net, CBT)
}

/// The core is `r2`, which is not the querier and has no tree to `r3`.
fn a_tunnel_goes_to_the_core_alone(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let (core, [_, h2, h3]) = (sites.address(1)?, &sites.hosts);
    let config = |site| anyhow::Ok(sites.config(site, CBT)?.core("239.1.0.0/16", core));
    let routers = all([0, 1, 2].map(|site| sites.start(site, config(site)?)))?;
    routers[2].wait_for_row("neighbors", json!({ "address": core, "preference": 0 }))?;
    let (member, flow) = (Member::join(h2, GROUP)?, Flow::new(h3, GROUP)?);
    flow.settles(&[&member])?;
    wait_until("the stream to pass the other peers by", || {
        let received = || -> Result<u64> {
            let count = sites.vm.node.sh("grep cloud: /proc/net/dev")?;
            Ok(count.split_whitespace().nth(2).context("no packet count")?.parse()?)
        };
        let before = received()?;
        flow.delivers(&[&member], 200, 100)?;
        Ok(received()? - before < 100)
    })
}
