//! `[[cbt.join]]` and `[[cbt.prune]]`: what a version 3 router asks for on its own account.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_controlplane::scope::LINK_LOCAL;
use pith_controlplane::settings::{Cbt, Core, Interface, Origination, OriginationKind, Version};

use super::{Result, Table, Value, interfaces};

const KEYS: &[&str] = &["groups", "group", "source", "core", "interface"];

/// Reads the joins, each followed by its exclusions, and then the prunes.
pub fn read(table: &Table<'_>, cbt: &Cbt, interfaces: &[Interface]) -> Result<Vec<Origination>> {
    let joins = table.tables("join", &[KEYS, &["unidirectional", "exclude"]].concat())?;
    let prunes = table.tables("prune", KEYS)?;
    if let Some(key) = ["join", "prune"].into_iter().find(|key| table.get(key).is_some())
        && cbt.version != Version::V3
    {
        return Err(
            table.blame(key, "expected version = 3 under [cbt]; version 2 has no such state")
        );
    }

    let mut originations = Vec::new();
    let mut seen = BTreeMap::new();
    let mut claim = |it: Origination, table: &Table<'_>| match seen
        .insert((it.groups, it.source, it.core, it.port), table.line())
    {
        Some(line) => Err(table.blame(groups_key(table), format!("repeats line {line}"))),
        None => Ok(it),
    };
    for table in &joins {
        let kind = match table.read("unidirectional", Value::flag)? {
            Some(true) => OriginationKind::Unidirectional,
            _ => OriginationKind::Join,
        };
        let join = claim(read_one(table, kind, cbt, interfaces)?, table)?;
        originations.push(join);
        let excluded = table.read("exclude", |list| list.list(|it| exclusion(it, join, cbt)))?;
        for prune in excluded.into_iter().flatten() {
            originations.extend(cut_out(&join, claim(prune, table)?, cbt));
        }
    }
    for table in &prunes {
        let prune = claim(read_one(table, OriginationKind::Prune, cbt, interfaces)?, table)?;
        let joins =
            Vec::from_iter(originations.iter().copied().filter(|it| covers(it, &prune, cbt)));
        if joins.is_empty() {
            return Err(table.blame(groups_key(table), "expected to lie under a [[cbt.join]]"));
        }
        originations.extend(joins.iter().flat_map(|join| cut_out(join, prune, cbt)));
    }
    // Nothing comes back by a uni-directional join, even if a wider join is for the same interface.
    let of_kind = |kind| originations.iter().filter(move |it| it.kind == kind);
    let implied = Vec::from_iter(of_kind(OriginationKind::Unidirectional).flat_map(|narrow| {
        let above = of_kind(OriginationKind::Join);
        let above = above.filter(|wide| wide.port == narrow.port && covers(wide, narrow, cbt));
        let prunes = above.flat_map(|wide| cut_out(wide, *narrow, cbt));
        prunes.map(|prune| Origination { core: narrow.core, ..prune })
    }));
    let mut distinct = BTreeSet::new();
    originations.extend(implied);
    originations
        .retain(|it| distinct.insert((it.kind as u8, it.groups, it.source, it.core, it.port)));
    Ok(originations)
}

/// What is valid, but may not do what it says.
pub fn doubts(cbt: &Cbt) -> impl Iterator<Item = String> {
    let is_known = |core| cbt.cores.iter().any(|known| known.address == core);
    let is_joined_whole =
        |core| cbt.originations.iter().any(|it| (it.groups, it.core) == (None, Some(core)));
    cbt.originations.iter().filter_map(move |it| match (it.groups, it.core?, &cbt.bootstrap) {
        (None, core, None) if !is_known(core) => Some(format!(
            "the [[cbt.join]] of core {core} brings no traffic: no [[cbt.core]] gives it groups"
        )),
        (Some(groups), core, Some(_))
            if it.kind == OriginationKind::Prune
                && groups.prefix_len() < 32
                && is_joined_whole(core)
                && cores_of(groups, &cbt.cores).is_empty() =>
        {
            Some(format!(
                "pruning {groups} from core {core} is right only while it is the core of them all"
            ))
        }
        _ => None,
    })
}

/// The prunes that take `part` out of `join`. They have its interface and, unless `part` names one,
/// its core. A range that reaches beyond the groups of a (*,Core) join is cut down to those, since
/// it would otherwise draw the other cores' groups onto this core's tree.
fn cut_out(join: &Origination, part: Origination, cbt: &Cbt) -> Vec<Origination> {
    let (kind, core) = (OriginationKind::Prune, part.core.or(join.core));
    let prune = Origination { kind, core, port: join.port, ..part };
    match (join.groups, join.core, part.groups) {
        (None, Some(core), Some(groups)) => {
            let ranges = ranges_of(core, groups, cbt).into_iter();
            ranges.map(|groups| Origination { groups: Some(groups), ..prune }).collect()
        }
        _ => vec![prune],
    }
}

/// The parts of `groups` that belong to `core`, or that it may be learned to have.
fn ranges_of(core: Ipv4Addr, groups: Ipv4Net, cbt: &Cbt) -> Vec<Ipv4Net> {
    let is_covered = cbt.cores.iter().any(|core| core.groups.contains(&groups));
    match cores_of(groups, &cbt.cores)[..] {
        _ if LINK_LOCAL.contains(&groups) => Vec::new(),
        [] => Vec::from_iter(cbt.bootstrap.is_some().then_some(groups)),
        [only] if is_covered => Vec::from_iter((only == core).then_some(groups)),
        _ => {
            let halves = groups.subnets(groups.prefix_len() + 1).into_iter().flatten();
            halves.flat_map(|half| ranges_of(core, half, cbt)).collect()
        }
    }
}

fn groups_key(table: &Table<'_>) -> &'static str {
    if table.get("group").is_some() { "group" } else { "groups" }
}

fn read_one(
    table: &Table<'_>,
    kind: OriginationKind,
    cbt: &Cbt,
    interfaces: &[Interface],
) -> Result<Origination> {
    let key = groups_key(table);
    if key == "group" && table.get("groups").is_some() {
        return Err(table.blame(key, "expected group or groups, not both"));
    }
    let origination = Origination {
        kind,
        groups: table.read(key, Value::groups)?,
        source: table.read("source", Value::sources)?.unwrap_or_default(),
        core: table.read("core", Value::unicast)?,
        port: table.read("interface", |value| interfaces::port(value, interfaces))?,
    };
    let problem = match (origination.groups, origination.core) {
        (None, None) => "missing; expected groups, or a core for all of its groups".into(),
        (None, _) if table.get("source").is_some() => "missing; a source needs its groups".into(),
        (Some(groups), None) if kind != OriginationKind::Prune => {
            match cores_of(groups, &cbt.cores)[..] {
                [] if cbt.bootstrap.is_none() => format!("no [[cbt.core]] covers {groups}"),
                [a, b, ..] => {
                    format!("expected groups of one core, but {groups} spans {a} and {b}")
                }
                _ => return Ok(origination),
            }
        }
        _ => return Ok(origination),
    };
    Err(table.blame(key, problem))
}

/// An item of `exclude`: groups under the join's, or senders under its source.
fn exclusion(value: &Value<'_>, join: Origination, cbt: &Cbt) -> Result<Origination> {
    let prune = Origination { kind: OriginationKind::Prune, ..join };
    let prune = match value.sources() {
        Ok(_) if join.groups.is_none() => return Err(value.expected("groups of the core")),
        Ok(source) => Origination { source, ..prune },
        Err(_) => Origination { groups: Some(value.groups()?), ..prune },
    };
    if !covers(&join, &prune, cbt) {
        return Err(value.expected("a narrower part of what this table joins"));
    }
    Ok(prune)
}

/// The configured cores to which any of `groups` maps.
fn cores_of(groups: Ipv4Net, cores: &[Core]) -> Vec<Ipv4Addr> {
    let above = cores.iter().filter(|core| core.groups.contains(&groups));
    let longest = above.max_by_key(|core| core.groups.prefix_len());
    let within = cores.iter().filter(|core| groups.contains(&core.groups));
    let mut addresses: Vec<_> = within.chain(longest).map(|core| core.address).collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}

/// Whether `prune` is a narrower part of `join`.
fn covers(join: &Origination, prune: &Origination, cbt: &Cbt) -> bool {
    let groups = match (join.groups, prune.groups) {
        (Some(wide), Some(narrow)) => wide.contains(&narrow),
        (None, Some(groups)) => {
            let cores = prune.core.map_or_else(|| cores_of(groups, &cbt.cores), |core| vec![core]);
            cores.is_empty() || join.core.is_some_and(|core| cores.contains(&core))
        }
        (_, None) => false,
    };
    groups
        && join.kind != OriginationKind::Prune
        && join.source.contains(&prune.source)
        && (join.groups, join.source) != (prune.groups, prune.source)
        && (prune.port.is_none() || prune.port == join.port)
}
