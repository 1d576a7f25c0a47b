//! `[igmp]`, and the IGMP keys of an interface.

use std::collections::BTreeSet;
use std::time::Duration;

use humantime::format_duration;
use pith_controlplane::igmp::{Interface, Settings, StaticJoin, Version};

use super::{Result, Table, Value};

pub const KEYS: &[&str] = &[
    "robustness",
    "query_interval",
    "query_response_interval",
    "last_member_query_interval",
    "ssm_range",
    "max_sources",
];
// The largest values that a query can carry (RFC 3376, 4.1.1 and 4.1.7).
const LONGEST_RESPONSE: Duration = Duration::from_secs(3174);
const LONGEST_INTERVAL: Duration = Duration::from_secs(31_744);

/// Reads what holds on every interface.
pub fn read(root: &Table<'_>) -> Result<Settings> {
    let (table, mut igmp) = (root.table("igmp", KEYS)?, Settings::default());
    let response = |value: &Value<'_>| value.duration(LONGEST_RESPONSE);
    table.set("robustness", &mut igmp.robustness, |it| it.number(1..=7))?;
    table.set("query_interval", &mut igmp.query_interval, |it| it.duration(LONGEST_INTERVAL))?;
    table.set("query_response_interval", &mut igmp.query_response_interval, response)?;
    table.set("last_member_query_interval", &mut igmp.last_member_query_interval, response)?;
    table.set("ssm_range", &mut igmp.ssm_range, Value::groups)?;
    table.set("max_sources", &mut igmp.max_sources, |it| it.number(1..=65_535))?;
    if igmp.query_response_interval >= igmp.query_interval {
        let response = format_duration(igmp.query_response_interval);
        let interval = format_duration(igmp.query_interval);
        let problem =
            format!("expected less than query_interval ({interval}), but it is {response}");
        return Err(table.blame("query_response_interval", problem));
    }
    Ok(igmp)
}

/// Reads what one `[[interface]]` chooses.
pub fn read_interface(table: &Table<'_>, igmp: &Settings) -> Result<Interface> {
    let mut interface = Interface::default();
    table.set("igmp_version", &mut interface.version, |value| {
        Ok([Version::V1, Version::V2, Version::V3][value.number(1..=3_usize)? - 1])
    })?;
    table.set("fast_leave", &mut interface.fast_leave, Value::flag)?;
    let mut seen = BTreeSet::new();
    table.set("static_joins", &mut interface.static_joins, |joins| {
        joins.list(|value| match static_join(value, igmp)? {
            join if seen.insert(join.group) => Ok(join),
            join => Err(value.error(format!("{} is listed twice", join.group))),
        })
    })?;
    Ok(interface)
}

/// A bare group, or a table with its sources.
fn static_join(value: &Value<'_>, igmp: &Settings) -> Result<StaticJoin> {
    let (group, sources) = if value.raw().is_table() {
        let table = value.table(&["group", "sources"])?;
        let sources = table.read("sources", |list| list.set(Value::unicast))?;
        (table.require("group", "a multicast address")?.group()?, sources.unwrap_or_default())
    } else {
        (value.group()?, Vec::new())
    };
    let Settings { ssm_range, max_sources, .. } = *igmp;
    if sources.is_empty() && ssm_range.contains(&group) {
        return Err(value.error(format!("expected sources, since {group} is in {ssm_range}")));
    }
    if sources.len() > max_sources {
        return Err(value.error(format!("expected at most max_sources ({max_sources}) sources")));
    }
    Ok(StaticJoin { group, sources })
}
