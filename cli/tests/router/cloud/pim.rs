//! RFC 2337, section by section.

use super::{FULL, PIM, Sites};
use crate::support::*;

scenarios! {
    a_circuit_has_the_peers_that_asked: v2 offload;
    silent_peers_expire: v2;
    the_shared_circuit_reaches_every_peer: v2;
    the_others_follow_to_the_source_tree: v2;
    two_subnets_forward_between_each_other: v2;
    programs_send_and_receive: v2;
}

const NEVER: &str = "pim.spt_switch = 'never'";

fn a_circuit_has_the_peers_that_asked(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let [r1, ..] = &sites.start_all(PIM, |_| "")?;
    let ([h1, h2, h3], vm) = (&sites.hosts, &sites.vm);
    let (flow, at_h2) = (Flow::new(h1, GROUP)?, Member::join(h2, GROUP)?);
    sites.copies(0, &flow, &[&at_h2], &["r2"])?;
    r1.wait_for_row(
        "circuits",
        json!({ "group": GROUP, "source": null, "peers": ["198.18.2.2"] }),
    )?;
    r1.wait_for_row("peers", json!({ "peer": "198.18.2.2", "addresses": [sites.address(1)?] }))?;

    let [at_h3, at_vm] = all([h3, vm].map(|port| Member::join(port, GROUP)))?;
    sites.copies(0, &flow, &[&at_h2, &at_h3, &at_vm], &["r2", "r3", "vm"])?;
    r1.wait_for_row("members", json!({ "interface": "cloud", "reporter": vm.address }))?;
    for size in [FULL, 4000] {
        flow.delivers(&[&at_h2, &at_h3, &at_vm], 10, size)?;
    }
    drop(at_h2);
    sites.copies(0, &flow, &[&at_h3, &at_vm], &["r3", "vm"])?;
    Flow::new(vm, GROUP)?.settles(&[&at_h3])?;
    drop(at_vm);
    sites.copies(0, &flow, &[&at_h3], &["r3"])?;

    // r3 is the DR, and may not pass the channel on to the host for which it joins.
    let subscriber = Member::subscribe(vm, h2, CHANNEL)?;
    sites.copies(1, &Flow::new(h2, CHANNEL)?, &[&subscriber], &["r3", "vm"])?;
    sites.copies(2, &Flow::new(h2, CHANNEL)?, &[&subscriber], &[])
}

fn silent_peers_expire(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let timers = format!("pim.timers.join_prune_period = '1s'\n{BRIEF_MEMBERSHIP}");
    let [_r1, mut r2, _r3] = sites.start_all(PIM, |_| &timers)?;
    let [h1, h2, h3] = &sites.hosts;
    let members = all([h3, h2, &sites.vm].map(|port| Member::join(port, GROUP)))?;
    let flow = Flow::new(h1, GROUP)?;
    sites.copies(0, &flow, &members.each_ref(), &["r2", "r3", "vm"])?;
    r2.kill();
    sites.vm.node.ip("route replace blackhole 198.18.0.0/16")?;
    sites.copies(0, &flow, &[&members[0]], &["r3"])
}

fn the_shared_circuit_reaches_every_peer(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let _routers = sites.start_all(&format!("{PIM}\ncircuit = 'shared'"), |_| "")?;
    let (flow, member) =
        (Flow::new(&sites.hosts[0], GROUP)?, Member::join(&sites.hosts[1], GROUP)?);
    sites.copies(0, &flow, &[&member], &["r2", "r3", "vm"])?;
    sites.copies(1, &flow, &[&member], &[])?;
    flow.avoids(&sites.hosts[2], &member)
}

/// The source is behind `r2`. Only `r3` would leave the shared tree by itself.
fn the_others_follow_to_the_source_tree(net: &Net) -> Result<()> {
    let sites = Sites::<5>::new(net)?;
    let routers = sites.start_all(PIM, |site| if site == 2 { "" } else { NEVER })?;
    let [_, h2, h3, h4, h5] = &sites.hosts;
    let follows =
        json!({ "source": h2.address, "state": "joined", "parent_address": sites.address(1)? });
    let (flow, [at_h3, at_h4]) =
        (Flow::new(h2, GROUP)?, all([h3, h4].map(|it| Member::join(it, GROUP)))?);
    sites.copies(1, &flow, &[&at_h3, &at_h4], &["r3", "r4"])?;
    ensure!(routers[3].wait_for_row("sources", follows.clone())?["pim"]["spt"] == true);
    ensure!(routers[4].rows("sources", &follows)?.is_empty(), "r5 followed without members");

    let at_h5 = Member::join(h5, GROUP)?;
    sites.copies(1, &flow, &[&at_h3, &at_h4, &at_h5], &["r3", "r4", "r5"])?;
    ensure!(routers[4].wait_for_row("sources", follows)?["pim"]["spt"] == true);

    // Once the RP has members of its own it gets the source again, and still reflects none of it.
    let at_h1 = Member::join(&sites.hosts[0], GROUP)?;
    sites.copies(0, &flow, &[&at_h1, &at_h3, &at_h4, &at_h5], &[])
}

/// `r2` is on both: `r1` ── west ── `r2` ── east ── `r3`.
fn two_subnets_forward_between_each_other(net: &Net) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let ([r1, r2, r3], [h1, _, h3]) = (&sites.nodes, &sites.hosts);
    let west = sites.cloud.subnet("west", 1, &[r1, r2])?;
    let east = sites.cloud.subnet("east", 2, &[r2, r3])?;
    let root = west.port(r1)?;
    let config = |node| net.pim(node).toml(&rp(GROUPS, root.address));
    let _routers = [
        west.join(config(r1), r1, PIM)?.start()?,
        east.join(west.join(config(r2), r2, PIM)?, r2, PIM)?.start()?,
        east.join(config(r3), r3, PIM)?.start()?,
    ];
    for (subnet, from, prefix, via) in [
        (&west, r1, h3.subnet, r2),
        (&west, r1, east.port(r3)?.subnet, r2),
        (&west, r2, h1.subnet, r1),
        (&east, r2, h3.subnet, r3),
        (&east, r3, h1.subnet, r2),
        (&east, r3, root.subnet, r2),
    ] {
        subnet.route(from, prefix, via)?;
    }
    let [at_h1, at_h3] = all([h1, h3].map(|host| Member::join(host, GROUP)))?;
    sites.copies(1, &Flow::new(h1, GROUP)?, &[&at_h3], &["r3"])?;
    sites.copies(1, &Flow::new(h3, GROUP)?, &[&at_h1], &["r1"])
}

fn programs_send_and_receive(net: &Net) -> Result<()> {
    super::programs_send_and_receive(net, PIM)
}
