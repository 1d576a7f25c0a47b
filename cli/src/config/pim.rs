//! `[pim]`, with its RPs, timers and bootstrap, and what a border router must have.

use std::collections::BTreeMap;
use std::time::Duration;

use pith_controlplane::settings::Settings;
use pith_controlplane::{igmp, pim};

use super::{Result, Table, cbt};

const KEYS: &[&str] = &["rp", "spt_switch", "timers", "bootstrap"];

/// Reads all of PIM's settings.
pub fn read(root: &Table<'_>, igmp: &igmp::Settings) -> Result<pim::Settings> {
    let table = root.table("pim", KEYS)?;
    let mut settings = pim::Settings {
        rps: cbt::cores(&table, "rp")?,
        bootstrap: table.read("bootstrap", |value| cbt::bootstrap(value, "rp"))?,
        timers: timers(&table)?,
        ..Default::default()
    };
    let switches = [("immediate", pim::SptSwitch::Immediate), ("never", pim::SptSwitch::Never)];
    table.set("spt_switch", &mut settings.spt_switch, |value| value.choice(&switches))?;
    for (rp, table) in settings.rps.iter().zip(table.tables("rp", &["groups", "address"])?) {
        if igmp.ssm_range.contains(&rp.groups) {
            let problem = format!("{} is source-specific, and has no RP", igmp.ssm_range);
            return Err(table.blame("groups", problem));
        }
    }
    Ok(settings)
}

fn timers(pim: &Table<'_>) -> Result<pim::Timers> {
    let (table, mut given) = (pim.table("timers", pim::Timers::NAMES)?, BTreeMap::new());
    for name in pim::Timers::NAMES {
        let timer = table.read(name, |value| value.duration(Duration::from_hours(24)))?;
        given.extend(timer.map(|timer| (*name, timer)));
    }
    let timers = pim::Timers::new(|name| given.get(name).copied());
    timers.problem().map_or(Ok(timers), |(name, problem)| Err(table.blame(name, problem)))
}

/// As much of the rule of placement as the file alone can show.
pub fn check_border(root: &Table<'_>, settings: &Settings) -> Result<()> {
    if !settings.is_border() || settings.cbt.possible_cores().next().is_some() {
        return Ok(());
    }
    let problem = "with both cbt and pim interfaces this is a border router, which must be the core \
                   of the groups that cross: add a [[cbt.core]] with an address of its own or a \
                   cbt.bootstrap.candidate_core, or give every interface protocol \"pim\" or \"none\"";
    Err(root.blame("interface", problem))
}
