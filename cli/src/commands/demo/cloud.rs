//! `pith demo cloud`: multicast across an underlay that has none.
//!
//! The circuits are read back with `pith show circuits`, and the copies are counted on the underlay.

use anyhow::{Result, ensure};
use pith_bench::lab::{Cloud, Interface, Lab, Router, wait_until};

use super::{DATAGRAMS, GROUP, Screen, TTL, join, send};

const PICTURE: &str = "\
h1 ── r1 (RP) ──┐         ┌── r2 ── h2
                ├── vpc ──┤
vm (no pith) ───┘         └── r3 ── h3";

struct Story<'a> {
    screen: &'a Screen,
    cloud: Cloud,
    routers: Vec<Router>,
    source: Interface,
}

pub fn run(lab: Lab, screen: &Screen) -> Result<()> {
    screen.step(
        "Starting three routers and a plain Linux host on a network that routes only unicast",
    )?;
    let (story, [h2, h3, vm]) = build(&lab, screen)?;
    PICTURE.lines().try_for_each(|line| screen.say(line))?;
    screen.rest()?;

    screen.step(&format!("h2 joins {GROUP}, and r2's PIM join puts it on a circuit of r1's"))?;
    let at_h2 = join(&h2)?;
    story.tell(&[&h2], &["r2"])?;

    screen.step("h3 joins, and so does vm, with IGMP on the kernel's own vxlan device")?;
    let others = (join(&h3)?, join(&vm)?);
    story.tell(&[&h3, &vm], &["r2", "r3", "vm"])?;

    screen.step("h2 leaves, and r2's prune takes it off the circuit")?;
    drop(at_h2);
    story.tell(&[&vm], &["r3", "vm"])?;

    drop((others, story, lab));
    screen.step("Done. The routers and their namespaces are gone.")
}

fn build<'a>(lab: &Lab, screen: &'a Screen) -> Result<(Story<'a>, [Interface; 3])> {
    let [r1, r2, r3] = &[lab.gateway("r1")?, lab.gateway("r2")?, lab.gateway("r3")?];
    let stub = |gateway, host| anyhow::Ok(lab.link(gateway, &lab.host(host)?)?.1);
    let (source, h2, h3, vm) =
        (stub(r1, "h1")?, stub(r2, "h2")?, stub(r3, "h3")?, &lab.host("vm")?);
    let cloud = lab.cloud(&[r1, r2, r3, vm])?;
    let subnet = cloud.subnet("cloud", 7, &[r1, r2, r3, vm])?;
    vm.sh(&subnet.script(vm)?)?;
    let common = format!(
        "igmp.last_member_query_interval = '300ms'\npim.timers.triggered_hello_delay = '100ms'
         [[pim.rp]]\ngroups = '239.0.0.0/8'\naddress = '{}'",
        subnet.port(r1)?.address
    );
    let mut routers = Vec::new();
    for (node, port) in [(r1, "to-h1"), (r2, "to-h2"), (r3, "to-h3")] {
        let config = lab.router(node).interface(port, "protocol = 'pim'").toml(&common);
        routers.push(subnet.join(config, node, "protocol = 'pim'")?.start()?);
    }
    [r2, r3].into_iter().try_for_each(|node| subnet.route(node, source.subnet, r1))?;
    for router in &routers {
        let neighbors = || Ok(router.show("neighbors")?.as_array().map(Vec::len) == Some(2));
        wait_until("the routers to meet", neighbors)?;
    }
    Ok((Story { screen, cloud, routers, source }, [h2, h3, subnet.port(vm)?]))
}

impl Story<'_> {
    /// Shows r1's circuits once they have these leaves, and sends to each of `members` in turn.
    fn tell(&self, members: &[&Interface], leaves: &[&str]) -> Result<()> {
        let root = &self.routers[0];
        wait_until("the circuits", || {
            let circuits = root.show("circuits")?;
            let sizes = circuits.as_array().into_iter().flatten().skip(1);
            let mut sizes = sizes.map(|it| it["peers"].as_array().map(Vec::len)).peekable();
            Ok(sizes.peek().is_some() && sizes.all(|size| size == Some(leaves.len())))
        })?;
        let table = root.node().check(&mut root.command("show circuits"))?;
        table.lines().try_for_each(|line| self.screen.say(&self.screen.paint("2", line)))?;
        self.screen.say(&format!("h1 sends {DATAGRAMS} datagrams at a time, with TTL {TTL}"))?;
        let underlay = self.cloud.tap(root.node())?;
        members.iter().try_for_each(|member| self.screen.say(&send(&self.source, member)?))?;
        let copies = self.cloud.copies(&underlay, GROUP)?;
        let counts =
            ["r2", "r3", "vm"].map(|it| format!("{} to {it}", copies.get(it).unwrap_or(&0)));
        self.screen.say(&format!("unicast copies from r1: {}", counts.join(", ")))?;
        ensure!(copies.keys().eq(leaves), "copies went to a peer that had not asked for them");
        self.screen.rest()
    }
}
