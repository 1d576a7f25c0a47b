//! What differs between two configurations, in the words of their files.

use std::collections::BTreeSet;

use toml::{Table, Value};

use crate::config::Snapshot;
use crate::terminal::plain;

const MAX_LINES: usize = 40;
/// The characters of one value that are shown.
const MAX_WIDTH: usize = 120;

/// One line for each difference.
pub fn between(old: &Snapshot, new: &Snapshot) -> Vec<String> {
    let mut lines = Vec::new();
    compare_tables("", &document(old), &document(new), &mut lines);
    if lines.len() > MAX_LINES {
        let more = lines.drain(MAX_LINES..).count();
        lines.push(format!("and {more} more changes"));
    }
    lines.iter().map(|line| plain(line)).collect()
}

/// The router's file, with each worker's under the name of that file.
fn document(snapshot: &Snapshot) -> Table {
    // Whatever has been running has been parsed before.
    let parse = |text: &str| text.parse::<Table>().unwrap_or_default();
    let mut root = parse(snapshot.text());
    let workers = snapshot.workers().map(|(path, text)| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        (format!("worker {name}"), Value::Table(parse(text)))
    });
    root.extend(workers);
    root
}

fn compare_tables(prefix: &str, old: &Table, new: &Table, lines: &mut Vec<String>) {
    for key in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        compare(&format!("{prefix}{key}"), old.get(key), new.get(key), lines);
    }
}

fn compare(key: &str, old: Option<&Value>, new: Option<&Value>, lines: &mut Vec<String>) {
    let (no_keys, no_items) = (Value::Table(Table::new()), Value::Array(Vec::new()));
    let nothing = match old.or(new) {
        Some(Value::Table(table)) if !table.is_empty() => Some(&no_keys),
        Some(Value::Array(items)) if items.first().is_some_and(Value::is_table) => Some(&no_items),
        _ => None,
    };
    match (old.or(nothing), new.or(nothing)) {
        (old, new) if old == new => {}
        (Some(Value::Table(old)), Some(Value::Table(new))) => {
            let separator = if key.starts_with("worker ") { ": " } else { "." };
            compare_tables(&format!("{key}{separator}"), old, new, lines);
        }
        (Some(Value::Array(old)), Some(Value::Array(new))) => compare_lists(key, old, new, lines),
        (Some(old), Some(new)) => lines.push(format!("{key}: {} -> {}", show(old), show(new))),
        (None, Some(new)) => lines.push(format!("{key}: set to {}", show(new))),
        (Some(old), None) => lines.push(format!("{key}: removed (was {})", show(old))),
        (None, None) => {}
    }
}

/// An item is known by its name if it has one, and else by all that it says.
fn compare_lists(key: &str, old: &[Value], new: &[Value], lines: &mut Vec<String>) {
    fn name(item: &Value) -> Option<&str> {
        item.get("name")?.as_str()
    }
    let identity = |item: &Value| name(item).map_or_else(|| item.to_string(), String::from);
    let before = lines.len();
    for (verb, these, those) in [("removed", old, new), ("added", new, old)] {
        let those = BTreeSet::from_iter(those.iter().map(identity));
        for item in these.iter().filter(|item| !those.contains(&identity(item))) {
            lines.push(format!("{key}: {verb} {}", name(item).map_or(show(item), String::from)));
        }
    }
    for (name, now) in new.iter().filter_map(|item| name(item).zip(item.as_table())) {
        let was = old.iter().find(|it| it.get("name") == now.get("name")).and_then(Value::as_table);
        was.inspect(|was| compare_tables(&format!("{key} {name}: "), was, now, lines));
    }
    if lines.len() == before {
        lines.push(format!("{key}: reordered"));
    }
}

fn show(value: &Value) -> String {
    let text = value.to_string();
    match text.char_indices().nth(MAX_WIDTH) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_difference_has_a_line_and_layout_has_none() {
        let old = "interface = [{ name = 'a' }, { name = 'b', allow_join = ['239.1.1.1'] }]
            lis = [{ name = 'x' }, { name = 'y' }]
            cbt.timers = { holdtime = '3s', max_rtx = 2 }
            igmp.robustness = 3";
        let new = "interface = [{ name = 'b', allow_join = ['239.2.2.2'] }, { name = 'c' }]
            lis = [{ name = 'y' }, { name = 'x' }]
            static_route = [{ group = '239.1.1.1' }]
            cbt = { bootstrap = {}, timers.holdtime = '1s' }
            [igmp] # the same
            robustness = 0x3";
        let mut lines = Vec::new();
        compare_tables("", &old.parse().unwrap(), &new.parse().unwrap(), &mut lines);
        let expected = r#"cbt.bootstrap: set to {}
            cbt.timers.holdtime: "3s" -> "1s"
            cbt.timers.max_rtx: removed (was 2)
            interface: removed a
            interface: added c
            interface b: allow_join: removed "239.1.1.1"
            interface b: allow_join: added "239.2.2.2"
            lis: reordered
            static_route: added { group = "239.1.1.1" }"#;
        assert_eq!(lines, Vec::from_iter(expected.lines().map(str::trim)));
    }
}
