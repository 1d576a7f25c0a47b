//! `parent`, `vlan` and `address` in `[[interface]]`.

use ipnet::Ipv4Net;
use pith_dataplane::Vlan;
use pith_ipc::PortId;

use super::interfaces::{self, device_name};
use super::values::is_unicast;
use super::{Result, Table, Value};

const ADDRESS: &str = "a unicast address with its prefix length, such as \"10.0.10.1/24\"";

/// Reads the VLANs among `names`, which are those of all ports.
pub fn read(root: &Table<'_>, names: &[String]) -> Result<Vec<Vlan>> {
    let tables = interfaces::tables(root)?;
    let mut vlans: Vec<Vlan> = Vec::new();
    for (port, table) in (0..).map(PortId).zip(&tables) {
        if ["parent", "vlan", "address"].iter().all(|key| table.get(key).is_none()) {
            continue;
        }
        let parent = device_name(&table.require("parent", "the name of the VLAN's trunk")?)?;
        let tag = table.require("vlan", "the VLAN's tag")?.number(1..=4094)?;
        let is_logical =
            |place| tables.get(place).is_none_or(|it: &Table| it.get("vlan").is_some());
        if names.iter().position(|name| name == parent).is_some_and(is_logical) {
            return Err(table.blame("parent", format!("{parent} is a VLAN or a logical subnet")));
        }
        if let Some(first) = vlans.iter().find(|it| it.parent == parent && it.tag == tag) {
            let problem =
                format!("VLAN {tag} of {parent} is already {}", names[first.port.index()]);
            return Err(table.blame("vlan", problem));
        }
        let address = table.read("address", address)?;
        vlans.push(Vlan { port, parent: parent.to_owned(), tag, address });
    }
    Ok(vlans)
}

fn address(value: &Value<'_>) -> Result<Ipv4Net> {
    let parsed = value.text(ADDRESS)?.parse::<Ipv4Net>().ok();
    parsed.filter(|own| is_unicast(own.addr())).ok_or_else(|| value.expected(ADDRESS))
}
