//! `[[interface]]`.

use std::collections::BTreeMap;
use std::time::Duration;

use pith_controlplane::settings::{Interface, Routing};
use pith_controlplane::{bfd, igmp};
use pith_ipc::PortId;

use super::tree::suggest;
use super::{Result, Table, Value, policy};
use crate::terminal::is_unprintable;

pub const KEYS: &[&str] = &[
    "name",
    "description",
    "protocol",
    "hello_preference",
    "dr_priority",
    "multicast",
    "bfd",
    "igmp_version",
    "fast_leave",
    "static_joins",
    "parent",
    "vlan",
    "address",
];
const NAME: &str = "a device's name";
/// As for the kernel's alias of a device.
const MAX_DESCRIPTION_BYTES: usize = 255;

/// Every `[[interface]]`.
pub fn tables<'a>(root: &Table<'a>) -> Result<Vec<Table<'a>>> {
    root.tables("interface", &[KEYS, policy::PORT_KEYS].concat())
}

/// Reads every interface, in the order of their ports.
pub fn read(root: &Table<'_>, igmp: &igmp::Settings) -> Result<Vec<Interface>> {
    let tables = tables(root)?;
    let least = usize::from(root.get("lis").is_none());
    if !(least..=pith_ipc::MAX_PORTS).contains(&tables.len()) {
        let (most, found) = (pith_ipc::MAX_PORTS, tables.len());
        let problem = format!("expected 1 to {most} [[interface]] tables, found {found}");
        return Err(root.blame("interface", problem));
    }
    let mut interfaces: Vec<Interface> = Vec::new();
    for table in &tables {
        let interface = read_one(table, igmp)?;
        if let Some(first) = interfaces.iter().position(|other| other.name == interface.name) {
            let (name, line) = (interface.name, tables[first].line());
            return Err(table.blame("name", format!("{name} is already configured at line {line}")));
        }
        interfaces.push(interface);
    }
    super::subnets::read(root, igmp, &mut interfaces)?;
    if interfaces.is_empty() {
        return Err(root.blame("lis", "expected a subnet, or an [[interface]]"));
    }
    Ok(interfaces)
}

/// What the operator says of the interfaces that these tables gave, by name.
pub fn descriptions(tables: &[Table<'_>], all: &[Interface]) -> Result<BTreeMap<String, String>> {
    let mut descriptions = BTreeMap::new();
    for (table, interface) in tables.iter().zip(all) {
        let text = table.read("description", description)?.filter(|text| !text.is_empty());
        descriptions.extend(text.map(|text| (interface.name.clone(), text.into())));
    }
    Ok(descriptions)
}

fn description<'a>(value: &Value<'a>) -> Result<&'a str> {
    if value.raw().as_str().is_some_and(|text| text.trim().is_empty()) {
        return Ok("");
    }
    match value.text("a description")? {
        text if text.len() <= MAX_DESCRIPTION_BYTES && !text.contains(is_unprintable) => Ok(text),
        _ => Err(value.expected(format!(
            "one line of at most {MAX_DESCRIPTION_BYTES} bytes, without control characters"
        ))),
    }
}

/// The port of the interface that a value names.
pub fn port(value: &Value<'_>, interfaces: &[Interface]) -> Result<PortId> {
    let name = value.text(NAME)?;
    let names: Vec<&str> = interfaces.iter().map(|interface| interface.name.as_str()).collect();
    match names.iter().position(|known| *known == name) {
        Some(index) => Ok(PortId(index as u16)),
        None => {
            Err(value.error(format!("{name:?} is no [[interface]]; {}", suggest(name, &names))))
        }
    }
}

/// Reads the keys that a logical subnet has too, and the rest if they are given.
pub fn read_one(table: &Table<'_>, igmp: &igmp::Settings) -> Result<Interface> {
    let mut interface = Interface::new(device_name(&table.require("name", NAME)?)?);
    table.set("protocol", &mut interface.protocol, protocol)?;
    // RFC 2189, 4.1: preference 0 is what the elected DR announces.
    table.set("hello_preference", &mut interface.hello_preference, |it| it.number(1..=255))?;
    table.set("dr_priority", &mut interface.dr_priority, |it| it.number(0..=u32::MAX))?;
    table.set("multicast", &mut interface.multicast, Value::flag)?;
    table.set("bfd", &mut interface.bfd, bfd)?;
    interface.igmp = super::igmp::read_interface(table, igmp)?;
    if interface.protocol == Routing::None && interface.bfd.is_some() {
        return Err(table.blame("bfd", "watches routers, but protocol = \"none\" has only hosts"));
    }
    let is_pim = interface.protocol == Routing::Pim;
    let (key, problem) = match is_pim {
        true => ("hello_preference", "is for CBT; PIM elects its DR by dr_priority"),
        false => {
            ("dr_priority", "is for protocol = \"pim\"; CBT elects its DR by hello_preference")
        }
    };
    if table.get(key).is_some() {
        return Err(table.blame(key, problem));
    } else if is_pim && !interface.multicast {
        return Err(table.blame("multicast", "PIM needs a link with multicast"));
    }
    Ok(interface)
}

/// The kernel's rule for names.
pub fn device_name<'a>(value: &Value<'a>) -> Result<&'a str> {
    let name = value.text(NAME)?;
    let forbidden = |letter: char| letter.is_whitespace() || is_unprintable(letter);
    if name.len() > 15 || name.contains(['/', ':']) || name.contains(forbidden) {
        return Err(value.expected(format!("{NAME} of at most 15 bytes, without space, / or :")));
    }
    Ok(name)
}

fn protocol(value: &Value<'_>) -> Result<Routing> {
    value.choice(&[("cbt", Routing::Cbt), ("pim", Routing::Pim), ("none", Routing::None)])
}

fn bfd(value: &Value<'_>) -> Result<Option<bfd::Settings>> {
    let mut settings = bfd::Settings::default();
    if !value.raw().is_table() {
        return Ok(value.flag()?.then_some(settings));
    }
    let table = value.table(&["interval", "multiplier"])?;
    table.set("interval", &mut settings.interval, |it| it.duration(Duration::from_hours(1)))?;
    table.set("multiplier", &mut settings.multiplier, |it| it.number(1..=255))?;
    Ok(Some(settings))
}
