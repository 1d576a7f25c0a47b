//! PIM between pith routers. The source's tree, by the lower link, is not the shared one.
//!
//! ```text
//!            ┌── r2 (RP) ──┐
//! h1 ── r1 ──┴─────────────┴── r3 ── h3
//! ```

use crate::support::*;

scenarios! {
    the_first_datagram_arrives_and_the_source_tree_takes_over: v2 offload;
    the_shared_tree_stays_if_asked_and_a_silent_source_is_forgotten: v2;
    a_channel_needs_no_rp: v2;
}

struct Triangle {
    routers: [Router; 3],
    source: Interface,
    receiver: Interface,
}

impl Triangle {
    fn new(net: &Net, toml: &str) -> Result<Self> {
        let nodes = net.gateways(["r1", "r2", "r3"])?;
        let [r1, r2, r3] = &nodes;
        for (one, other) in [(r1, r2), (r2, r3), (r1, r3)] {
            net.link(one, other)?;
        }
        let [source, receiver] = all([net.stub(r1, "h1"), net.stub(r3, "h3")])?;
        let spare = net.link(r2, &net.host("h2")?)?.0;
        net.route()?;
        let start = |node| net.pim(node).toml(&rp(GROUPS, spare.address)).toml(toml).start();
        let routers = all(nodes.each_ref().map(start))?;
        wait_until("the next hop to the RP to be resolved", || {
            Ok(r1.ip("neighbour show dev to-r2")?.contains("lladdr"))
        })?;
        Ok(Self { routers, source, receiver })
    }
}

fn the_first_datagram_arrives_and_the_source_tree_takes_over(net: &Net) -> Result<()> {
    let Triangle { routers: [r1, r2, r3], source, receiver } = Triangle::new(net, "")?;
    let (member, flow) = (Member::join(&receiver, GROUP)?, Flow::new(&source, GROUP)?);
    r2.wait_for_row("groups", json!({ "kind": "(*,G)", "state": "rp", "children": ["to-r3"] }))?;
    // Too large for one Register.
    flow.sends_one(&[&member], 1472)?;
    assert_eq!((r1.counter("encapsulated")?, r2.counter("decapsulated")?), (1, 1));

    flow.settles(&[&member])?;
    r1.wait_for_row("sources", json!({ "state": "first-hop", "children": ["to-r3"] }))?;
    let last_hop = r3.wait_for_row("sources", json!({ "parent": "to-r1" }))?;
    assert_eq!(
        (&last_hop["pim"]["spt"], &last_hop["pim"]["rpt_pruned"]),
        (&json!(true), &json!(true))
    );
    let registers = r1.counter("encapsulated")?;
    flow.delivers(&[&member], 100, 18)?;
    assert_eq!(r1.counter("encapsulated")?, registers, "the RP has stopped the Registers");

    r1.wait_for_row("rps", json!({ "groups": GROUPS, "interface": "to-r2" }))?;
    assert_eq!(r1.rows("neighbors", &json!({ "is_dr": true }))?.len(), 2);
    drop(member);
    r1.wait_for_row("sources", json!({ "children": [] })).map(drop)
}

fn the_shared_tree_stays_if_asked_and_a_silent_source_is_forgotten(net: &Net) -> Result<()> {
    let toml = "[pim]\nspt_switch = 'never'\n\
                timers = { keepalive_period = '1s', register_suppression_time = '1s' }";
    let Triangle { routers: [r1, r2, r3], source, receiver } = Triangle::new(net, toml)?;
    let (member, flow) = (Member::join(&receiver, GROUP)?, Flow::new(&source, GROUP)?);
    flow.settles(&[&member])?;
    assert_eq!(r3.rows("sources", &json!({}))?.len(), 0);
    // Only the workers' count can keep the state for this long.
    flow.outlives(&member, Duration::from_secs(4), || Ok(()))?;
    r1.wait_for_count("pim_null_registers_sent", 1)?;
    [r1, r2].iter().try_for_each(|router| router.wait_for_no_row("sources", json!({})))
}

fn a_channel_needs_no_rp(net: &Net) -> Result<()> {
    let Triangle { routers: [r1, r2, _r3], source, receiver } = Triangle::new(net, "")?;
    let member = Member::subscribe(&receiver, &source, CHANNEL)?;
    r1.wait_for_row("sources", json!({ "children": ["to-r3"] }))?;
    Flow::new(&source, CHANNEL)?.delivers(&[&member], 100, 18)?;
    assert_eq!((r1.counter("encapsulated")?, r2.rows("groups", &json!({}))?.len()), (0, 0));
    Ok(())
}
