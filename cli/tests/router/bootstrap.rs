//! Core discovery: no router is told of any core.
//!
//! ```text
//! h1 ── r1 ── r2 ── h2
//!       │     │
//!       c1    c2        the candidates
//! ```

use crate::support::*;

scenarios! {
    groups_move_when_their_core_dies: v2 v3;
    groups_move_when_the_bsr_dies_with_their_core: v2 v3;
    ranges_and_the_hash_share_the_groups_out: v2;
}

struct Domain {
    leaves: [Router; 2],
    candidates: [Router; 2],
    addresses: [Ipv4Addr; 2],
    hosts: [Interface; 2],
}

impl Domain {
    /// Each candidate stands as both BSR and core, with these further keys.
    fn start(net: &Net, keys: [&str; 2]) -> Result<Self> {
        let [r1, r2, c1, c2] = net.gateways(["r1", "r2", "c1", "c2"])?;
        net.link(&r1, &r2)?;
        let addresses = [net.link(&c1, &r1)?.0.address, net.link(&c2, &r2)?.0.address];
        let hosts = [net.stub(&r1, "h1")?, net.stub(&r2, "h2")?];
        net.route()?;
        let start = |node, keys: &str| {
            net.quick(node).toml(&format!("[cbt.bootstrap]\ninterval = '1s'\n{keys}")).start()
        };
        let candidate = |node, index: usize| {
            let (address, keys) = (addresses[index], keys[index]);
            start(
                node,
                &format!("candidate_bsr = '{address}'\ncandidate_core = '{address}'\n{keys}"),
            )
        };
        let leaves = [start(&r1, "")?, start(&r2, "")?];
        Ok(Self { leaves, candidates: [candidate(&c1, 0)?, candidate(&c2, 1)?], addresses, hosts })
    }

    fn wait_for_core(&self, group: Ipv4Addr, core: usize) -> Result<()> {
        let like = json!({ "group": group, "core": self.addresses[core], "state": "on-tree" });
        self.leaves.iter().try_for_each(|leaf| leaf.wait_for_row("groups", like.clone()).map(drop))
    }

    fn wait_for_candidate(&self, core: usize, bsr: usize) -> Result<()> {
        let like = json!({ "address": self.addresses[core], "origin": "bootstrap", "bsr": self.addresses[bsr] });
        self.leaves.iter().try_for_each(|leaf| leaf.wait_for_row("cores", like.clone()).map(drop))
    }

    fn join(&self, group: Ipv4Addr) -> Result<[Member; 2]> {
        all(self.hosts.each_ref().map(|host| Member::join(host, group)))
    }

    /// Kills `c1`, which is the core, under the BSR of this number.
    fn survives_c1(mut self, bsr: usize) -> Result<()> {
        let members = self.join(GROUP)?;
        self.wait_for_candidate(0, bsr)?;
        self.wait_for_core(GROUP, 0)?;
        exchange(&members.each_ref())?;

        self.candidates[0].kill();
        self.wait_for_candidate(1, 1)?;
        self.wait_for_core(GROUP, 1)?;
        exchange(&members.each_ref())?;
        // The tunnel of a sender that is no member leads to the new core too.
        Flow::new(&self.hosts[0], OTHER_GROUP)?
            .reaches(&[&Member::join(&self.hosts[1], OTHER_GROUP)?])
    }
}

fn groups_move_when_their_core_dies(net: &Net) -> Result<()> {
    Domain::start(net, ["core_priority = 1", "bsr_priority = 200"])?.survives_c1(1)
}

fn groups_move_when_the_bsr_dies_with_their_core(net: &Net) -> Result<()> {
    Domain::start(net, ["core_priority = 1\nbsr_priority = 200", ""])?.survives_c1(0)
}

fn ranges_and_the_hash_share_the_groups_out(net: &Net) -> Result<()> {
    let keys =
        ["groups = ['239.0.0.0/8', '239.2.0.0/16']", "groups = '239.0.0.0/8'\nbsr_priority = 200"];
    let domain = Domain::start(net, keys)?;
    domain.wait_for_candidate(0, 1)?;
    domain.wait_for_candidate(1, 1)?;
    let _narrow = domain.join(OTHER_GROUP)?;
    domain.wait_for_core(OTHER_GROUP, 0)?;

    let mut chosen = Vec::new();
    for group in (0..12).map(|index| Ipv4Addr::new(239, 1, index, 4 * index)) {
        let members = domain.join(group)?;
        let tree = domain.leaves[0].wait_for_row("groups", json!({ "group": group }))?;
        let core = usize::from(tree["core"] == json!(domain.addresses[1]));
        domain.wait_for_core(group, core)?;
        exchange(&members.each_ref())?;
        chosen.push(core);
    }
    assert!(chosen.contains(&0) && chosen.contains(&1), "{chosen:?}");
    Ok(())
}
