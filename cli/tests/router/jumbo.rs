//! Jumbo frames on a tree and through a tunnel, with every link at an MTU of 9,000.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── h2
//! ```

use pith_bench::lab::Wire;

use crate::support::*;

scenarios! {
    jumbo_datagrams_cross_a_tunnel_and_a_tree: v2;
}

fn jumbo_datagrams_cross_a_tunnel_and_a_tree(net: &Net) -> Result<()> {
    let ([r1, r2], wire) = (net.gateways(["r1", "r2"])?, Wire { mtu: 9000, ..Wire::default() });
    net.link_with(&r1, &r2, wire)?;
    let (_, h1) = net.link_with(&r1, &net.host("h1")?, wire)?;
    let (core, h2) = net.link_with(&r2, &net.host("h2")?, wire)?;
    net.route()?;
    let [entry, exit] = all([&r1, &r2].map(|it| net.quick(it).core(GROUPS, core.address).start()))?;
    let (member, flow) = (Member::join(&h2, GROUP)?, Flow::new(&h1, GROUP)?);
    flow.reaches(&[&member])?;
    // The last that fits one frame in a tunnel and the next; likewise for the MTU; and a full one.
    for size in [1730, 1731, 8952, 8953, 8972] {
        flow.delivers(&[&member], 8, size)?;
    }
    assert_eq!((entry.counter("fragmented")?, exit.counter("reassembled")?), (18, 18));

    let sender = Member::join(&h1, GROUP)?;
    exchange(&[&sender, &member])?;
    let tunnelled = entry.counter("encapsulated")?;
    flow.delivers(&[&member], 8, 8972)?;
    Flow::new(&h2, GROUP)?.delivers(&[&sender], 8, 8972)?;
    assert_eq!((entry.counter("encapsulated")?, entry.counter("fragmented")?), (tunnelled, 18));
    assert!(!entry.log().contains("WARN"), "{}", entry.log());
    Ok(())
}
