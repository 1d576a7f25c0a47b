//! `[[lis]]`.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_controlplane::igmp;
use pith_controlplane::lis::{Circuit, MAX_PEERS, Settings};
use pith_controlplane::settings::{Interface, Routing};
use pith_ipc::{MAX_PORTS, VXLAN_OVERHEAD};

use super::{Result, Table, Value, interfaces, policy, values};

pub const KEYS: &[&str] = &[
    "name",
    "description",
    "protocol",
    "address",
    "vni",
    "local",
    "peers",
    "circuit",
    "mtu",
    "dr_priority",
    "bfd",
    "igmp_version",
];
const ADDRESS: &str = "this router's address inside the subnet, such as \"10.9.0.1/24\"";

/// Every `[[lis]]`.
pub fn tables<'a>(root: &Table<'a>) -> Result<Vec<Table<'a>>> {
    root.tables("lis", &[KEYS, policy::PORT_KEYS].concat())
}

/// Adds every logical subnet to the interfaces.
pub fn read(root: &Table<'_>, igmp: &igmp::Settings, all: &mut Vec<Interface>) -> Result<()> {
    for table in tables(root)? {
        let protocol = table.require("protocol", "\"pim\" or \"cbt\"")?;
        let protocol = protocol.choice(&[("pim", Routing::Pim), ("cbt", Routing::Cbt)])?;
        let (interface, subnet) = (interfaces::read_one(&table, igmp)?, read_one(&table)?);
        if all.iter().any(|other| other.name == interface.name) {
            return Err(table.blame("name", format!("{} is already configured", interface.name)));
        } else if all.len() == MAX_PORTS {
            return Err(table.blame("name", format!("expected at most {MAX_PORTS} interfaces")));
        } else if protocol == Routing::Cbt && subnet.circuit == Circuit::Shared {
            return Err(table.blame("circuit", "is for PIM; CBT sends along its tree alone"));
        }
        let mut peers = subnet.peers.len();
        for (name, other) in all.iter().filter_map(|it| Some((&it.name, it.lis.as_ref()?))) {
            let (ours, theirs) = (subnet.address, other.address);
            if other.vni == subnet.vni {
                return Err(table.blame("vni", format!("{name} already has VNI {}", other.vni)));
            } else if ours.contains(&theirs.addr()) || theirs.contains(&ours.addr()) {
                return Err(table.blame("address", format!("overlaps {theirs} of {name}")));
            }
            peers += other.peers.len();
        }
        if peers > MAX_PEERS {
            return Err(
                table.blame("peers", format!("expected at most {MAX_PEERS} in all subnets"))
            );
        }
        all.push(Interface { lis: Some(subnet), ..interface });
    }
    Ok(())
}

fn read_one(table: &Table<'_>) -> Result<Settings> {
    let address = own_address(&table.require("address", ADDRESS)?)?;
    let underlay = |value: &Value<'_>| match value.unicast()? {
        inner if address.contains(&inner) => {
            Err(value.expected(format!("an underlay address, outside {}", address.trunc())))
        }
        outer => Ok(outer),
    };
    let vni = table.require("vni", "the VXLAN network identifier")?.number(1..=(1 << 24) - 1)?;
    let local = underlay(&table.require("local", "this router's underlay address")?)?;
    // So that every member can be given the same list.
    let mut peers = table.require("peers", "a list of underlay addresses")?.set(underlay)?;
    peers.retain(|peer| *peer != local);
    peers.sort_unstable();
    if peers.is_empty() {
        return Err(table.blame("peers", "expected at least one address other than `local`"));
    }
    let circuits = [("dedicated", Circuit::Dedicated), ("shared", Circuit::Shared)];
    let circuit = table.read("circuit", |it| it.choice(&circuits))?.unwrap_or(Circuit::Dedicated);
    let mtu = table.read("mtu", |it| it.number(576..=u32::from(u16::MAX) - VXLAN_OVERHEAD))?;
    Ok(Settings { address, vni, local, peers, mtu, circuit })
}

/// A host's address, with the length of a prefix that has room for another.
fn own_address(value: &Value<'_>) -> Result<Ipv4Net> {
    let parse = |(address, length): (&str, &str)| {
        Ipv4Net::new(address.parse::<Ipv4Addr>().ok()?, length.parse().ok()?).ok()
    };
    let is_host = |own: &Ipv4Net| match own.prefix_len() {
        8..=30 => ![own.network(), own.broadcast()].contains(&own.addr()),
        length => length == 31,
    };
    let own = value.text(ADDRESS)?.split_once('/').and_then(parse).filter(is_host);
    own.filter(|own| values::is_unicast(own.addr())).ok_or_else(|| value.expected(ADDRESS))
}
