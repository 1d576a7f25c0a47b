//! Shared LANs. The router that starts first becomes the DR.
//!
//! ```text
//!                 ┌── ra ──┬── rc ── hc
//! h1 ── r1 (core) ┤        ├── rd ── hd
//!                 └── rb ──┴── h2
//! ```

use crate::support::*;

scenarios! {
    the_preferred_router_takes_over_from_a_dead_dr: v2 v3;
    a_downstream_dr_redirects_and_a_sibling_overrides_a_quit: v2 v3;
    routers_that_disagree_still_have_one_parent: v2 v3;
    of_two_drs_that_meet_one_yields: v2 v3;
    a_sender_on_a_transit_lan_is_heard_once: v2 v3;
}

struct Campus {
    core: Router,
    /// `ra`, `rb`, `rc` and `rd`, in the order of their addresses.
    routers: [Router; 4],
    addresses: [Ipv4Addr; 4],
    /// `h1`, `h2`, `hc` and `hd`.
    hosts: [Interface; 4],
    switch: Node,
}

const RA: usize = 0;
const RB: usize = 1;
const RC: usize = 2;
const RD: usize = 3;

impl Campus {
    /// `rb` has the best preference. `rc` and `rd` route by `ra`. Only the core is started.
    fn new(net: &Net) -> Result<Self> {
        let [r1, ra, rb, rc, rd] = net.gateways(["r1", "ra", "rb", "rc", "rd"])?;
        net.link(&r1, &ra)?;
        net.link(&r1, &rb)?;
        let lan = net.lan("lan", &[&ra, &rb, &rc, &rd, &net.host("h2")?])?;
        let hosts = [
            net.stub(&r1, "h1")?,
            lan.ports[4].clone(),
            net.stub(&rc, "hc")?,
            net.stub(&rd, "hd")?,
        ];
        net.route()?;
        let core = net.port(&r1, "to-h1")?.address;
        let config = |node| net.quick(node).core(GROUPS, core);
        let preferred = config(&rb).interface("to-lan", "hello_preference = 10");
        Ok(Self {
            core: config(&r1).start()?,
            routers: all(
                [config(&ra), preferred, config(&rc), config(&rd)].map(RouterConfig::write)
            )?,
            addresses: std::array::from_fn(|index| lan.ports[index].address),
            hosts,
            switch: lan.switch,
        })
    }

    fn start(&mut self, dr: usize, others: &[usize]) -> Result<()> {
        self.routers[dr].start()?;
        self.routers[dr].wait_to_be_dr("to-lan")?;
        others.iter().try_for_each(|index| self.routers[*index].start())?;
        self.wait_for_dr(dr, others)
    }

    fn wait_for_dr(&self, dr: usize, others: &[usize]) -> Result<()> {
        others.iter().chain([&dr]).try_for_each(|index| {
            let like = json!({ "name": "to-lan", "dr": self.addresses[dr], "is_dr": *index == dr });
            self.routers[*index].wait_for_row("interfaces", like).map(drop)
        })
    }

    fn join<const N: usize>(&self, hosts: [usize; N]) -> Result<[Member; N]> {
        all(hosts.map(|index| Member::join(&self.hosts[index], GROUP)))
    }

    /// Waits until `rc` and `rd` are on the tree by the LAN.
    fn wait_for_leaves(&self) -> Result<()> {
        let like = json!({ "group": GROUP, "parent": "to-lan", "state": "on-tree" });
        [RC, RD]
            .iter()
            .try_for_each(|it| self.routers[*it].wait_for_row("groups", like.clone()).map(drop))
    }
}

fn the_preferred_router_takes_over_from_a_dead_dr(net: &Net) -> Result<()> {
    let mut campus = Campus::new(net)?;
    campus.start(RC, &[RA, RB])?;
    let members = campus.join([0, 1])?;
    campus.routers[RA].wait_for_tree(GROUP, Some("to-r1"), &["to-lan"])?;
    exchange(&members.each_ref())?;

    campus.routers[RC].kill();
    campus.wait_for_dr(RB, &[RA])?;
    // The new DR joins through the router that already carries the group over the LAN.
    let through_ra = json!({ "state": "on-tree", "parent_address": campus.addresses[RA] });
    campus.routers[RB].wait_for_row("groups", through_ra)?;
    campus.core.wait_for_tree(GROUP, None, &["to-h1", "to-ra"])?;
    exchange(&members.each_ref())?;

    // For any other group it goes its own way.
    let others = all([0, 1].map(|host| Member::join(&campus.hosts[host], OTHER_GROUP)))?;
    campus.routers[RB].wait_for_tree(OTHER_GROUP, Some("to-r1"), &["to-lan"])?;
    exchange(&others.each_ref())
}

fn a_downstream_dr_redirects_and_a_sibling_overrides_a_quit(net: &Net) -> Result<()> {
    let mut campus = Campus::new(net)?;
    campus.start(RC, &[RA, RB, RD])?;
    let [far, sibling] = campus.join([0, 3])?;
    campus.routers[RD].wait_for_tree(GROUP, Some("to-lan"), &["to-hd"])?;
    campus.routers[RA].wait_for_tree(GROUP, Some("to-r1"), &["to-lan"])?;
    exchange(&[&far, &sibling])?;
    assert_eq!(campus.routers[RC].trees()?, [], "a DR keeps nothing for a join that it redirects");
    assert_eq!(campus.routers[RB].trees()?, []);

    let [leaving] = campus.join([2])?;
    campus.wait_for_leaves()?;
    exchange(&[&far, &sibling, &leaving])?;
    // Until well after the last of the quits and the parent's timer.
    Flow::new(&far.port, GROUP)?.outlives(&sibling, Duration::from_millis(1500), || {
        drop(leaving);
        campus.routers[RC].wait_for_no_row("groups", json!({}))
    })?;
    drop(sibling);
    campus.routers[RA].wait_for_no_row("groups", json!({}))?;
    campus.core.wait_for_tree(GROUP, None, &["to-h1"])
}

fn routers_that_disagree_still_have_one_parent(net: &Net) -> Result<()> {
    let mut campus = Campus::new(net)?;
    let (subnet, by_rb) = (campus.hosts[0].subnet, campus.addresses[RB]);
    campus.routers[RD].node().ip(&format!("route replace {subnet} via {by_rb}"))?;
    campus.start(RD, &[RA, RB, RC])?;
    let members = campus.join([0, 1, 2, 3])?;
    campus.wait_for_leaves()?;
    exchange(&members.each_ref())?;
    assert_eq!(campus.routers[RA].trees()?.len() + campus.routers[RB].trees()?.len(), 1);
    Ok(())
}

fn of_two_drs_that_meet_one_yields(net: &Net) -> Result<()> {
    let mut campus = Campus::new(net)?;
    let switch = campus.switch.clone();
    let isolate = |state| {
        switch.sh(&format!(
            "for port in to-ra to-rb; do bridge link set dev $port isolated {state}; done"
        ))
    };
    isolate("on")?;
    campus.start(RA, &[])?;
    campus.start(RB, &[])?;
    let members = campus.join([0, 1])?;
    campus.core.wait_for_tree(GROUP, None, &["to-h1", "to-ra", "to-rb"])?;

    isolate("off")?;
    campus.wait_for_dr(RA, &[RB])?;
    campus.core.wait_for_tree(GROUP, None, &["to-h1", "to-ra"])?;
    exchange(&members.each_ref())
}

fn a_sender_on_a_transit_lan_is_heard_once(net: &Net) -> Result<()> {
    let mut campus = Campus::new(net)?;
    campus.start(RD, &[RA, RB, RC])?;
    let ([far], flow) = (campus.join([0])?, Flow::new(&campus.hosts[1], GROUP)?);
    flow.reaches(&[&far])?;
    assert!(campus.routers[RD].counter("encapsulated")? > 0);

    // Now others carry the group over the LAN, and the DR must stop tunnelling.
    let [near] = campus.join([2])?;
    campus.routers[RC].wait_for_row("groups", json!({ "parent": "to-lan", "state": "on-tree" }))?;
    Flow::new(&far.port, GROUP)?.reaches(&[&near])?;
    flow.reaches(&[&far, &near])?;

    drop(near);
    campus.routers[RA].wait_for_no_row("groups", json!({}))?;
    flow.reaches(&[&far])
}
