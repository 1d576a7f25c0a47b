//! The rule of placement: a group crosses a border router only if that router is its core.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use pith_controlplane::settings::Settings;

/// Holds a border router's cores against this machine's addresses. Returns what its operator should
/// know, or an error if nothing could cross.
pub fn check(settings: &Settings) -> Result<Vec<String>> {
    if !settings.is_border() {
        return Ok(Vec::new());
    }
    let (mut devices, mut addresses) = (BTreeSet::new(), BTreeSet::new());
    for entry in nix::ifaddrs::getifaddrs()? {
        addresses.extend(entry.address.and_then(|it| Some(it.as_sockaddr_in()?.ip())));
        devices.insert(entry.interface_name);
    }
    // A logical subnet's device and address come with the router.
    let (subnets, ports): (Vec<_>, _) = settings.interfaces.iter().partition(|it| it.lis.is_some());
    addresses.extend(subnets.iter().filter_map(|it| Some(it.lis.as_ref()?.address.addr())));
    let is_here = ports.iter().all(|interface| devices.contains(&interface.name));
    let cores: BTreeSet<Ipv4Addr> = settings.cbt.possible_cores().collect();
    if cores.is_disjoint(&addresses) {
        let list = Vec::from_iter(cores.iter().map(Ipv4Addr::to_string)).join(", ");
        let problem = format!(
            "a border router must be the core of the groups that cross, but this machine owns no \
             core's address ({list})"
        );
        ensure!(!is_here, "{problem}: name one of its addresses as the core, on every CBT router");
        return Ok(vec![format!(
            "{problem}; as it lacks an interface too, check again on the router"
        )]);
    }
    let elsewhere = settings.cbt.cores.iter().filter(|core| !addresses.contains(&core.address));
    let warnings = elsewhere.map(|core| {
        format!(
            "{} does not cross here: its core, {}, is another router",
            core.groups, core.address
        )
    });
    let has_no_rp = settings.pim.rps.is_empty() && settings.pim.bootstrap.is_none();
    let no_rp = has_no_rp.then(|| "with no [[pim.rp]], only source-specific groups cross".into());
    let candidate = settings.pim.bootstrap.as_ref().and_then(|it| it.candidate_core);
    let rps: BTreeSet<_> = settings.pim.rps.iter().map(|rp| rp.address).chain(candidate).collect();
    let both =
        rps.intersection(&cores).filter(|address| addresses.contains(address)).map(|address| {
            format!("{address} is both a core and an RP, so no second border router may own it")
        });
    Ok(warnings.chain(no_rp).chain(both).collect())
}
