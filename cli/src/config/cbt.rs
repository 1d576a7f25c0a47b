//! `[cbt]`, with its cores, timers and bootstrap.

use std::collections::BTreeMap;
use std::time::Duration;

use humantime::format_duration;
use pith_controlplane::bootstrap;
use pith_controlplane::settings::{Cbt, CbtTimers, Core, Interface, Version};

use super::{Result, Table, Value, originations};

const KEYS: &[&str] = &["version", "core", "timers", "bootstrap", "join", "prune"];
const LONGEST_TIMER: Duration = Duration::from_hours(24);
/// A candidate's holdtime, 2.5 intervals, travels as 16 bits of seconds.
const LONGEST_BOOTSTRAP_INTERVAL: Duration = Duration::from_hours(7);

/// Reads all of CBT's settings.
pub fn read(root: &Table<'_>, interfaces: &[Interface]) -> Result<Cbt> {
    let table = root.table("cbt", KEYS)?;
    let version = match table.read("version", |value| value.number(2..=3_u8))? {
        Some(3) => Version::V3,
        _ => Version::V2,
    };
    let mut cbt = Cbt {
        version,
        cores: cores(&table, "core")?,
        timers: timers(&table, version)?,
        bootstrap: table.read("bootstrap", |value| bootstrap(value, "core"))?,
        originations: Vec::new(),
    };
    cbt.originations = originations::read(&table, &cbt, interfaces)?;
    Ok(cbt)
}

/// Reads the cores, or the RPs: `noun` is their key.
pub fn cores(protocol: &Table<'_>, noun: &str) -> Result<Vec<Core>> {
    let (mut cores, mut seen) = (Vec::new(), BTreeMap::new());
    for table in protocol.tables(noun, &["groups", "address"])? {
        let groups = table.require("groups", "a prefix such as \"239.0.0.0/8\"")?.groups()?;
        let address = table.require("address", &format!("the {noun}'s address"))?.unicast()?;
        if let Some(first) = seen.insert(groups, table.clone()) {
            let one = if noun == "rp" { "an RP" } else { "a core" };
            let problem = format!("{groups} already has {one}, at line {}", first.line());
            return Err(table.blame("groups", problem));
        }
        cores.push(Core { groups, address });
    }
    Ok(cores)
}

fn timers(cbt: &Table<'_>, version: Version) -> Result<CbtTimers> {
    let table = cbt.table("timers", &[CbtTimers::NAMES, &["max_rtx"]].concat())?;
    let mut given = BTreeMap::new();
    for name in CbtTimers::NAMES {
        given.extend(table.read(name, |it| it.duration(LONGEST_TIMER))?.map(|it| (*name, it)));
    }
    let max_rtx = table.read("max_rtx", |value| value.number(1..=100))?;
    let timers = CbtTimers::new(version, max_rtx, |name| given.get(name).copied());

    // State that expires before its refresh is due would come and go for ever.
    let echo = timers.echo_interval;
    for name in ["group_expire_time", "expected_reply_time", "downstream_expire_time"] {
        if given.get(name).is_some_and(|timer| *timer <= echo) {
            let problem = format!("expected more than echo_interval ({})", format_duration(echo));
            return Err(table.blame(name, problem));
        }
    }
    Ok(timers)
}

/// Reads the settings for the discovery of cores, or of RPs: `noun` is part of two keys.
pub fn bootstrap(value: &Value<'_>, noun: &str) -> Result<bootstrap::Settings> {
    let (candidate, priority) = (&format!("candidate_{noun}"), &format!("{noun}_priority"));
    let keys = [
        "candidate_bsr",
        "bsr_priority",
        "hash_mask_len",
        candidate,
        priority,
        "groups",
        "interval",
    ];
    let table = value.table(&keys)?;
    let mut settings = bootstrap::Settings {
        candidate_bsr: table.read("candidate_bsr", Value::unicast)?,
        candidate_core: table.read(candidate, Value::unicast)?,
        ..Default::default()
    };
    table.set("bsr_priority", &mut settings.bsr_priority, |it| it.number(0..=255))?;
    table.set(priority, &mut settings.core_priority, |it| it.number(0..=255))?;
    table.set("hash_mask_len", &mut settings.hash_mask_len, |it| it.number(0..=32))?;
    table.set("interval", &mut settings.interval, |it| it.duration(LONGEST_BOOTSTRAP_INTERVAL))?;
    table.set("groups", &mut settings.groups, |value| match value.set(Value::groups)? {
        groups if (1..=255).contains(&groups.len()) => Ok(groups),
        groups => Err(value.error(format!("expected 1 to 255 ranges, found {}", groups.len()))),
    })?;
    Ok(settings)
}
