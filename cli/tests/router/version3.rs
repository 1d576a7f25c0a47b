//! The joins and prunes of CBT version 3, originated by `r3` for `h3`, which joins nothing.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── r3 ── h3
//!             │
//!             h2
//! ```

use crate::support::*;

scenarios! {
    a_core_join_brings_every_group_but_the_pruned: v3;
    a_source_join_brings_one_sender: v3;
    an_aggregate_join_brings_a_range_but_the_excluded: v3;
    a_unidirectional_join_only_sends: v3;
    a_neighbour_of_the_other_version_is_named: v3;
}

struct Border {
    chain: Chain,
    routers: [Router; 3],
}

impl Border {
    /// In `tables`, `$core` and `$h1` stand for those addresses.
    fn start(net: &Net, tables: &str) -> Result<Self> {
        let chain = Chain::new(net)?;
        let (core, h1) = (chain.core.to_string(), chain.hosts[0].address.to_string());
        let [r1, r2, r3] = chain.configs(net);
        let r3 = r3.toml(&tables.replace("$core", &core).replace("$h1", &h1));
        Ok(Self { routers: all([r1, r2, r3].map(RouterConfig::start))?, chain })
    }

    /// Waits until what a host sends to a group reaches the wire of `h3`.
    fn brings(&self, host: usize, group: Ipv4Addr) -> Result<()> {
        let (flow, wire) = (Flow::new(&self.chain.hosts[host], group)?, self.chain.hosts[2].tap()?);
        wait_until(&format!("{group} from h{} at h3", host + 1), || {
            flow.spray(1)?;
            Ok(wire.drain()?.iter().any(|frame| frame.is_data_for(group)))
        })
    }

    /// Requires that it reaches the other host, and that the core does not even send it to `r3`.
    fn withholds(&self, host: usize, group: Ipv4Addr) -> Result<()> {
        let hosts = &self.chain.hosts;
        let (flow, witness) =
            (Flow::new(&hosts[host], group)?, Member::join(&hosts[1 - host], group)?);
        flow.avoids(&hosts[2], &witness)?;
        wait_until(&format!("{group} to stay off the link to r3"), || {
            let received = self.routers[2].counter("rx_bytes")?;
            flow.delivers(&[&witness], 100, 1000)?;
            Ok(self.routers[2].counter("rx_bytes")? - received < 10_000)
        })
    }

    /// Requires that what `h3` sends reaches a member at `h1`, and not by a tunnel.
    fn sends(&self, group: Ipv4Addr) -> Result<()> {
        let hosts = &self.chain.hosts;
        Flow::new(&hosts[2], group)?.reaches(&[&Member::join(&hosts[0], group)?])?;
        assert_eq!(self.routers[2].counter("encapsulated")?, 0);
        Ok(())
    }
}

fn a_core_join_brings_every_group_but_the_pruned(net: &Net) -> Result<()> {
    let pruned = Ipv4Addr::new(239, 3, 3, 3);
    let tables = format!(
        "cbt.join = [{{ core = '$core', interface = 'to-h3' }}]
         cbt.prune = [{{ group = '{pruned}' }}, {{ group = '{OTHER_GROUP}', source = '$h1' }}]"
    );
    let mut border = Border::start(net, &tables)?;
    let core = &border.routers[1];
    core.wait_for_row("groups", json!({ "kind": "(*,Core)", "children": ["to-r3"] }))?;
    border.brings(0, GROUP)?;
    border.brings(1, OTHER_GROUP)?;
    border.withholds(0, OTHER_GROUP)?;
    border.withholds(1, pruned)?;
    // A more specific entry at the core inherits the child, and a prune still lets data up.
    let _member = Member::join(&border.chain.hosts[0], GROUP)?;
    border.routers[0].wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
    border.brings(0, GROUP)?;
    border.sends(pruned)?;

    border.routers[2].stop()?;
    border.routers[1].wait_for_no_row("groups", json!({ "kind": "(*,Core)" }))
}

fn a_source_join_brings_one_sender(net: &Net) -> Result<()> {
    let tables = format!("[[cbt.join]]\ngroup = '{GROUP}'\nsource = '$h1'\ninterface = 'to-h3'");
    let border = Border::start(net, &tables)?;
    let source = border.chain.hosts[0].address;
    border.routers[1].wait_for_row("groups", json!({ "kind": "(S,G)", "source": source }))?;
    border.brings(0, GROUP)?;
    border.withholds(1, GROUP)
}

fn an_aggregate_join_brings_a_range_but_the_excluded(net: &Net) -> Result<()> {
    let tables =
        "[[cbt.join]]\ngroups = '239.1.0.0/16'\nexclude = ['239.1.9.0/24']\ninterface = 'to-h3'";
    let border = Border::start(net, tables)?;
    border.routers[1].wait_for_row("groups", json!({ "group": "239.1.0.0/16" }))?;
    border.brings(0, GROUP)?;
    border.brings(1, Ipv4Addr::new(239, 1, 200, 7))?;
    border.withholds(0, Ipv4Addr::new(239, 1, 9, 1))?;
    border.withholds(0, OTHER_GROUP)?;
    border.sends(GROUP)
}

fn a_unidirectional_join_only_sends(net: &Net) -> Result<()> {
    let tables =
        format!("[[cbt.join]]\ngroup = '{GROUP}'\nunidirectional = true\ninterface = 'to-h3'");
    let border = Border::start(net, &tables)?;
    border.routers[1].wait_for_row("groups", json!({ "group": GROUP, "pruned": ["to-r3"] }))?;
    border.routers[2].wait_for_row("groups", json!({ "group": GROUP, "state": "on-tree" }))?;
    border.sends(GROUP)?;
    border.withholds(0, GROUP)?;
    // A member behind it makes the branch carry both ways.
    Flow::new(&border.chain.hosts[0], GROUP)?
        .reaches(&[&Member::join(&border.chain.hosts[2], GROUP)?])
}

fn a_neighbour_of_the_other_version_is_named(net: &Net) -> Result<()> {
    let Border { chain, routers: [_r1, r2, r3] } = Border::start(net, "cbt.version = 2")?;
    let _member = Member::join(&chain.hosts[2], GROUP)?;
    let neighbour = |name, version, mismatch| json!({ "interface": name, "version": version, "version_mismatch": mismatch });
    r2.wait_for_row("neighbors", neighbour("to-r1", 3, false))?;
    r2.wait_for_row("neighbors", neighbour("to-r3", 2, true))?;
    r3.wait_for_row("neighbors", neighbour("to-r2", 3, true))?;
    r3.wait_for_row("groups", json!({ "state": "joining" }))?;
    assert!(r2.node().check(&mut r2.command("show neighbors"))?.contains("v2(mismatch)"));
    assert_eq!(r2.trees()?, []);
    Ok(())
}
