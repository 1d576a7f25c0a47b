//! `[[static_route]]`, and the kernel's table for multicast.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pith_controlplane::settings::{Interface, StaticRoute};

use super::{Result, Table, Value, interfaces};

/// Where iproute2 keeps the names of tables; the first outranks the rest.
const IPROUTE2: [&str; 3] = ["/etc/iproute2", "/usr/share/iproute2", "/usr/lib/iproute2"];
/// The kernel's own tables.
const MAIN_AND_LOCAL: [u32; 2] = [254, 255];

/// Reads every static route.
pub fn read(root: &Table<'_>, interfaces: &[Interface]) -> Result<Vec<StaticRoute>> {
    let port = |value: &Value<'_>| interfaces::port(value, interfaces);
    let (mut routes, mut seen) = (Vec::new(), BTreeMap::new());
    for table in root.tables("static_route", &["group", "source", "from", "to"])? {
        let route = StaticRoute {
            group: table.require("group", "a multicast address or prefix")?.groups()?,
            source: table.read("source", Value::sources)?.unwrap_or_default(),
            from: port(&table.require("from", "an interface's name")?)?,
            to: table.require("to", "a list of interfaces")?.set(port)?,
        };
        if route.to.contains(&route.from) {
            return Err(table.blame("to", "expected other interfaces than the one in `from`"));
        }
        // Routes for the same traffic share one entry, and so their outputs.
        if let Some((from, other)) =
            seen.insert((route.group, route.source), (route.from, table.clone()))
            && from != route.from
        {
            let (name, line) = (&interfaces[from.index()].name, other.line());
            let problem = format!("expected {name}, as for this group and source at line {line}");
            return Err(table.blame("from", problem));
        }
        routes.push(route);
    }
    Ok(routes)
}

/// A routing table, by its number or by its name in `rt_tables`.
pub fn kernel_table(value: &Value<'_>) -> Result<u32> {
    let what = "a table's number, or its name in /etc/iproute2/rt_tables";
    let number = match value.raw().as_str().map(str::trim) {
        Some(name) => parse_number(name)
            .or_else(|| IPROUTE2.iter().find_map(|dir| find_table(Path::new(dir), name)))
            .ok_or_else(|| value.expected(what))?,
        None => value.number(1..=u32::MAX)?,
    };
    if number == 0 || MAIN_AND_LOCAL.contains(&number) {
        return Err(value.expected("a table of its own, not main or local"));
    }
    Ok(number)
}

fn find_table(dir: &Path, name: &str) -> Option<u32> {
    let more = fs::read_dir(dir.join("rt_tables.d")).into_iter().flatten().flatten();
    let more =
        more.map(|entry| entry.path()).filter(|path| path.extension() == Some("conf".as_ref()));
    let mut files = more.chain([dir.join("rt_tables")]).filter_map(|path| fs::read(path).ok());
    files.find_map(|bytes| {
        String::from_utf8_lossy(&bytes).lines().find_map(|line| {
            let mut words = line.split_whitespace();
            parse_number(words.next()?).filter(|_| words.next() == Some(name))
        })
    })
}

fn parse_number(text: &str) -> Option<u32> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_found_where_iproute2_finds_them() {
        let dir = tempfile::tempdir().unwrap();
        let write = |name, text| fs::write(dir.path().join(name), text).unwrap();
        fs::create_dir(dir.path().join("rt_tables.d")).unwrap();
        write("rt_tables", "#7 mrib\n\n100\tmrib # ours\n");
        write("rt_tables.d/video.conf", "0x20 video\n");
        write("rt_tables.d/README", "9 radio\n");
        let found = ["mrib", "video", "radio"].map(|name| find_table(dir.path(), name));
        assert_eq!(found, [Some(100), Some(32), None]);
    }
}
