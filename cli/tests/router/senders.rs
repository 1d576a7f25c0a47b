//! Senders that are not members, whose datagrams are tunnelled to the core.
//!
//! ```text
//! h1 ── r1 ── r2 (unicast only) ── r3 (core) ── h3
//! ```

use pith_bench::lab::Frame;

use crate::support::*;

scenarios! {
    the_first_datagram_arrives_and_so_do_full_ones: v2 v3 offload;
    without_a_core_datagrams_are_dropped_and_counted: v2 v3;
    a_tunnel_follows_the_neighbour_table: v2;
}

/// A chain whose tunnel is ready, though no datagram has been sent.
struct Tunnel {
    chain: Chain,
    entry: Router,
    exit: Router,
    /// The next hop of `entry`.
    hop: Interface,
    member: Member,
}

impl Tunnel {
    fn new(net: &Net) -> Result<Self> {
        let chain = Chain::new(net)?;
        let [r1, r2, r3] = &chain.nodes;
        let (core, hop) = (net.port(r3, "to-h3")?.address, net.port(r2, "to-r1")?);
        let [entry, exit] = all([r1, r3].map(|node| net.quick(node).core(GROUPS, core).start()))?;
        let member = Member::join(&chain.hosts[2], GROUP)?;
        wait_until("the next hop to be resolved", || {
            Ok(r1.ip("neighbour show dev to-r2")?.contains("lladdr"))
        })?;
        entry.wait_to_be_dr("to-h1")?;
        exit.wait_for_tree(GROUP, None, &["to-h3"])?;
        Ok(Self { chain, entry, exit, hop, member })
    }
}

fn the_first_datagram_arrives_and_so_do_full_ones(net: &Net) -> Result<()> {
    let Tunnel { chain, entry, exit, hop, member } = Tunnel::new(net)?;
    let (transit, flow) = (hop.tap()?, Flow::new(&chain.hosts[0], GROUP)?);
    flow.delivers(&[&member], 1, 18)?;
    let is_tunnelled = |frame: &Frame| frame.ipv4().is_some_and(|ip| ip.protocol.0 == 4);
    let frame = transit.wait_for("IP in IP", is_tunnelled)?;
    assert_eq!(frame.destination_mac(), hop.mac);
    assert_eq!(
        frame.ipv4().map(|ip| ip.destination),
        Some(net.port(exit.node(), "to-h3")?.address.octets())
    );

    // The largest that fits the tunnel, the smallest that does not, a full one, and fragments.
    for size in [1452, 1453, 1472, 5000] {
        flow.delivers(&[&member], 100, size)?;
    }
    assert_eq!(entry.trees()?, [], "a sender leaves no state");
    assert_eq!(entry.counter("encapsulated")?, exit.counter("decapsulated")?);
    Ok(())
}

fn without_a_core_datagrams_are_dropped_and_counted(net: &Net) -> Result<()> {
    let Tunnel { chain, entry, exit: _exit, member, .. } = Tunnel::new(net)?;
    Flow::new(&chain.hosts[0], Ipv4Addr::new(238, 1, 1, 1))?.spray(7)?;
    Flow::new(&chain.hosts[0], GROUP)?.delivers(&[&member], 1, 18)?;
    entry.wait_for_count("encapsulated", 2)?;
    assert_eq!((entry.counter("no_core")?, entry.counter("encapsulated")?), (7, 2));
    Ok(())
}

fn a_tunnel_follows_the_neighbour_table(net: &Net) -> Result<()> {
    let Tunnel { chain, entry, exit: _exit, hop, member } = Tunnel::new(net)?;
    let (r1, flow) = (entry.node(), Flow::new(&chain.hosts[0], GROUP)?);
    flow.reaches(&[&member])?;
    hop.set("address 02:00:00:00:99:01")?;
    r1.ip(&format!("neighbour delete {} dev to-r2", hop.address))?;
    flow.reaches(&[&member])?;

    hop.set("address 02:00:00:00:99:02")?;
    r1.ip(&format!(
        "neighbour replace {} dev to-r2 lladdr 02:00:00:00:99:02 nud permanent",
        hop.address
    ))?;
    flow.reaches(&[&member])?;
    // Longer than between two refreshes, which must leave the operator's entry alone.
    flow.outlives(&member, Duration::from_millis(3200), || Ok(()))?;
    assert!(r1.ip("neighbour show dev to-r2")?.contains("PERMANENT"));
    Ok(())
}
