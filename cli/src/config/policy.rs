//! `[policy]`, `[limits]`, and the keys by which an interface has its own.

use std::time::Duration;

use ipnet::Ipv4Net;
use pith_controlplane::policy::{Limits, Policy, PortPolicy};
use pith_ipc::{Allowed, Guard};

use super::{Result, Table, Value};

/// Those of every interface and logical subnet.
pub const PORT_KEYS: &[&str] =
    &["allow_join", "allow_send", "boundary", "allow_neighbors", "limits"];
pub const LIMIT_KEYS: &[&str] =
    &["groups", "sources", "neighbors", "pending_joins", "messages_per_second"];
/// The workers search a list from end to end, and it must fit in one update.
const MAX_PREFIXES: usize = 1024;
const LONGEST_STALE_TIME: Duration = Duration::from_hours(7 * 24);

/// Reads the policy of the router, whose ports have these tables.
pub fn read(root: &Table<'_>, dataplane: &Table<'_>, ports: &[Table<'_>]) -> Result<Policy> {
    let defaults = limits(root, Limits::DEFAULT)?;
    let table = root.table("policy", &["allow_encapsulated_from"])?;
    let mut policy = Policy {
        ports: ports.iter().map(|port| read_port(port, defaults)).collect::<Result<_>>()?,
        encapsulators: allowed(&table, "allow_encapsulated_from", Value::sources)?,
        ..Policy::default()
    };
    dataplane.set("stale_time", &mut policy.stale_time, stale_time)?;
    Ok(policy)
}

fn read_port(table: &Table<'_>, defaults: Limits) -> Result<PortPolicy> {
    Ok(PortPolicy {
        join: allowed(table, "allow_join", Value::groups)?,
        guard: Guard {
            send: allowed(table, "allow_send", Value::groups)?,
            boundary: prefixes(table, "boundary", Value::groups)?.unwrap_or_default(),
        },
        neighbors: allowed(table, "allow_neighbors", Value::sources)?,
        limits: limits(table, defaults)?,
    })
}

/// A list that is left out allows everything, and an empty one nothing.
fn allowed<'a>(
    table: &Table<'a>,
    key: &str,
    read: fn(&Value<'a>) -> Result<Ipv4Net>,
) -> Result<Allowed> {
    Ok(prefixes(table, key, read)?.map_or(Allowed::Any, Allowed::Only))
}

fn prefixes<'a>(
    table: &Table<'a>,
    key: &str,
    read: fn(&Value<'a>) -> Result<Ipv4Net>,
) -> Result<Option<Vec<Ipv4Net>>> {
    table.read(key, |list| match list.list(read)? {
        items if items.len() <= MAX_PREFIXES => Ok(items),
        items => {
            Err(list.error(format!("expected at most {MAX_PREFIXES} items, found {}", items.len())))
        }
    })
}

fn limits(owner: &Table<'_>, mut limits: Limits) -> Result<Limits> {
    let table = owner.table("limits", LIMIT_KEYS)?;
    let count = |value: &Value<'_>| value.number(1..=1_usize << 24);
    limits.groups = table.read("groups", count)?.or(limits.groups);
    limits.sources = table.read("sources", count)?.or(limits.sources);
    limits.pending_joins = table.read("pending_joins", count)?.or(limits.pending_joins);
    table.set("neighbors", &mut limits.neighbors, count)?;
    let rate = &mut limits.messages_per_second;
    table.set("messages_per_second", rate, |value| value.number(1..=100_000_000))?;
    Ok(limits)
}

fn stale_time(value: &Value<'_>) -> Result<Option<Duration>> {
    value.choice(&[("never", None)]).or_else(|_| {
        let duration = value.duration(LONGEST_STALE_TIME).map(Some);
        duration.map_err(|mut error| {
            error.problem += "; \"never\" keeps entries for ever";
            error
        })
    })
}
