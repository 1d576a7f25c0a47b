//! FRR as `r3` of a logical subnet, on the guest kernel's vxlan device. It floods what it forwards,
//! and cannot turn join suppression off.

use super::guest::Frr;
use crate::cloud::{FULL, PIM, Sites};
use crate::guest::Guest;
use crate::support::*;

scenarios! {
    frr_is_a_peer: v2;
}

fn frr_is_a_peer(net: &Net) -> Result<()> {
    if !Guest::is_available()? {
        return Ok(());
    }
    let sites = Sites::<3>::new(net)?;
    let ([h1, h2, h3], guest) = (&sites.hosts, &sites.nodes[2]);
    let config =
        format!("ip pim rp {} {GROUPS}\ninterface cloud\n ip pim\nexit", sites.address(0)?);
    let mut frr = Frr::boot(net, guest, &config)?;
    let routers = all([0, 1].map(|site| sites.start(site, sites.config(site, PIM)?)))?;
    frr.sh(&sites.subnet.script(guest)?)?;
    for site in [0, 1] {
        let router = sites.address(site)?;
        frr.sh(&format!("ip route add {} via {router} metric 20", sites.hosts[site].subnet))?;
        frr.wait_for("pim neighbor", &["cloud", &router.to_string()])?;
        routers[site].wait_for_row("neighbors", json!({ "address": sites.address(2)? }))?;
    }

    let (flow, at_h3) = (Flow::new(h1, GROUP)?, Member::join(h3, GROUP)?);
    sites.copies(0, &flow, &[&at_h3], &["r3"])?;
    let at_h2 = Member::join(h2, GROUP)?;
    sites.copies(0, &flow, &[&at_h2, &at_h3], &["r2", "r3"])?;
    flow.delivers(&[&at_h2, &at_h3], 50, FULL)?;
    drop(at_h3);
    sites.copies(0, &flow, &[&at_h2], &["r2"])?;

    // As the source's DR it registers across the subnet, and then takes our joins.
    let at_h1 = Member::join(h1, GROUP)?;
    Flow::new(h3, GROUP)?.settles(&[&at_h1, &at_h2])
}
