//! The kernel's routing messages, cut down to what the control plane uses.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use netlink_packet_core::{
    DecodeError, Emitable, NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, NlasIterator, Parseable,
    parse_string, parse_u32,
};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourHeader,
    NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType,
};
use nix::libc;
use pith_ipc::Mac;

use super::netlink::Raw;
use super::routes::{Hop, NextHop, Placement, Route};
use crate::network::Address;

// From linux/rtnetlink.h and linux/nexthop.h, which neither libc nor the netlink crate covers.
pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
pub const RTM_GETNEXTHOP: u16 = 106;
const NEXTHOP_HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;

/// Any device of the machine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub alias: String,
    pub is_vxlan: bool,
    pub flags: LinkFlags,
    pub mac: Mac,
    pub mtu: u32,
    /// How often it has lost carrier.
    pub carrier_losses: u32,
}

impl Link {
    /// Whether it is up, has carrier, and the kernel has made it ready to send.
    pub fn is_up(&self) -> bool {
        self.flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running)
    }
}

/// An address on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assigned {
    pub address: Address,
    /// The least is the primary address of the widest scope.
    pub rank: (bool, u8),
}

/// An entry of the neighbour table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub mac: Option<Mac>,
    /// Whether somebody else keeps it. Asking the kernel to use it would undo that.
    pub fixed: bool,
}

/// A notice, or one item of a dump. `None` is a deletion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Link(u32, Option<Link>),
    Address {
        ifindex: u32,
        assigned: Assigned,
        present: bool,
    },
    Route {
        table: u32,
        prefix: Ipv4Net,
        route: Route,
        placement: Option<Placement>,
    },
    NextHop(u32, Option<NextHop>),
    Neighbour(u32, Ipv4Addr, Option<Arp>),
    /// The underlay address at which a vxlan device has found an Ethernet address.
    Station(u32, [u8; 6], Option<Ipv4Addr>),
}

/// Parses a message; `None` is one of no concern to IPv4 multicast.
pub fn parse(raw: Raw<'_>) -> Result<Option<Message>, DecodeError> {
    let family = raw.payload.first().map(|family| i32::from(*family));
    match (raw.kind, family) {
        // A bridge reports on its ports with messages of the same types and its own family.
        (libc::RTM_NEWLINK | libc::RTM_DELLINK, Some(libc::AF_UNSPEC)) => link(raw).map(Some),
        (libc::RTM_NEWADDR | libc::RTM_DELADDR, Some(libc::AF_INET)) => address(raw),
        (libc::RTM_NEWROUTE | libc::RTM_DELROUTE, Some(libc::AF_INET)) => route(raw),
        (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH, Some(libc::AF_INET)) => neighbour(raw),
        (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH, Some(libc::AF_BRIDGE)) => station(raw),
        (RTM_NEWNEXTHOP | RTM_DELNEXTHOP, _) => next_hop(raw).map(Some),
        _ => Ok(None),
    }
}

/// Picks attributes out one by one: a device has hundreds, which grow with every kernel, and a
/// surprise in one that we do not need must not hide the device.
fn link(raw: Raw<'_>) -> Result<Message, DecodeError> {
    let header = LinkHeader::parse(raw.payload)?;
    let mut link = Link { flags: header.flags, ..Link::default() };
    for attribute in NlasIterator::new(raw.payload.get(header.buffer_len()..).unwrap_or_default()) {
        let attribute = attribute?;
        let value = attribute.value();
        match attribute.kind() {
            libc::IFLA_IFNAME => link.name = parse_string(value).unwrap_or_default(),
            libc::IFLA_IFALIAS => link.alias = parse_string(value).unwrap_or_default(),
            libc::IFLA_LINKINFO => {
                link.is_vxlan = NlasIterator::new(value)
                    .map_while(Result::ok)
                    .any(|it| it.kind() == libc::IFLA_INFO_KIND && it.value() == b"vxlan\0");
            }
            libc::IFLA_ADDRESS => link.mac = value.try_into().map(Mac).unwrap_or_default(),
            libc::IFLA_MTU => link.mtu = parse_u32(value)?,
            libc::IFLA_CARRIER_DOWN_COUNT => link.carrier_losses = parse_u32(value)?,
            _ => {}
        }
    }
    Ok(Message::Link(header.index, (raw.kind == libc::RTM_NEWLINK).then_some(link)))
}

fn address(raw: Raw<'_>) -> Result<Option<Message>, DecodeError> {
    let AddressMessage { header, attributes, .. } = AddressMessage::parse(raw.payload)?;
    let (mut local, mut peer) = (None, None);
    for attribute in attributes {
        match attribute {
            AddressAttribute::Local(IpAddr::V4(address)) => local = Some(address),
            AddressAttribute::Address(IpAddr::V4(address)) => peer = Some(address),
            _ => {}
        }
    }
    // `ip address add GROUP autojoin` lists a group among the addresses.
    let Some(local) = local.filter(|local| !local.is_multicast()) else { return Ok(None) };
    let subnet = prefix(peer.unwrap_or(local), header.prefix_len)?;
    let rank = (header.flags.contains(AddressHeaderFlags::Secondary), header.scope.into());
    let assigned = Assigned { address: Address { local, subnet }, rank };
    let present = raw.kind == libc::RTM_NEWADDR;
    Ok(Some(Message::Address { ifindex: header.index, assigned, present }))
}

fn route(raw: Raw<'_>) -> Result<Option<Message>, DecodeError> {
    let RouteMessage { header, attributes, .. } = RouteMessage::parse(raw.payload)?;
    // A cloned route is a cached exception, such as a path MTU.
    if header.flags.contains(RouteFlags::Cloned)
        || header.tos != 0
        || header.kind == RouteType::Throw
    {
        return Ok(None);
    }
    let (mut table, mut destination) = (header.table.into(), Ipv4Addr::UNSPECIFIED);
    let mut route = Route { protocol: header.protocol.into(), ..Route::default() };
    for attribute in &attributes {
        match attribute {
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Destination(RouteAddress::Inet(address)) => destination = *address,
            RouteAttribute::PrefSource(RouteAddress::Inet(address)) => {
                route.source = Some(*address)
            }
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::NhId(id) => route.object = Some(*id),
            RouteAttribute::Oif(ifindex) => {
                route.hops.push(hop(*ifindex, header.flags.bits(), &attributes));
            }
            RouteAttribute::MultiPath(hops) => route.hops.extend(
                hops.iter()
                    .map(|it| hop(it.interface_index, it.flags.bits().into(), &it.attributes)),
            ),
            _ => {}
        }
    }
    if header.kind != RouteType::Unicast {
        (route.hops, route.object) = (vec![Hop::DISCARD], None);
    }
    let placement = (raw.kind == libc::RTM_NEWROUTE).then_some(match raw.flags {
        flags if flags & NLM_F_REPLACE != 0 => Placement::Replace,
        flags if flags & (NLM_F_APPEND | NLM_F_MULTIPART) != 0 => Placement::Last,
        _ => Placement::First,
    });
    let prefix = prefix(destination, header.destination_prefix_length)?;
    Ok(Some(Message::Route { table, prefix, route, placement }))
}

fn hop(ifindex: u32, flags: u32, attributes: &[RouteAttribute]) -> Hop {
    let mut hop = Hop { ifindex, gateway: None, alive: is_alive(flags) };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => hop.gateway = Some(*gateway),
            // A gateway with an IPv6 address (RFC 8950) cannot be sent a join.
            RouteAttribute::Via(_) => hop.ifindex = Hop::DISCARD.ifindex,
            _ => {}
        }
    }
    hop
}

fn is_alive(flags: u32) -> bool {
    flags & u32::from((RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown).bits()) == 0
}

fn next_hop(raw: Raw<'_>) -> Result<Message, DecodeError> {
    let (header, attributes) =
        raw.payload.split_at_checked(NEXTHOP_HEADER).ok_or("a next hop without its header")?;
    let mut hop = Hop { alive: is_alive(parse_u32(&header[4..])?), ..Hop::DISCARD };
    let (mut id, mut members) = (0, None);
    for attribute in NlasIterator::new(attributes) {
        let attribute = attribute?;
        let value = attribute.value();
        match attribute.kind() {
            NHA_ID => id = parse_u32(value)?,
            NHA_OIF if i32::from(header[0]) == libc::AF_INET => hop.ifindex = parse_u32(value)?,
            NHA_GATEWAY => hop.gateway = <[u8; 4]>::try_from(value).ok().map(Ipv4Addr::from),
            NHA_GROUP => {
                let ids = value.chunks_exact(8).map(|member| parse_u32(&member[..4]));
                members = Some(NextHop::Group(ids.collect::<Result<_, _>>()?));
            }
            _ => {}
        }
    }
    let object = members.unwrap_or(NextHop::Single(hop));
    Ok(Message::NextHop(id, (raw.kind == RTM_NEWNEXTHOP).then_some(object)))
}

fn neighbour(raw: Raw<'_>) -> Result<Option<Message>, DecodeError> {
    use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
    let NeighbourMessage { header, attributes, .. } = NeighbourMessage::parse(raw.payload)?;
    let fixed = matches!(header.state, Permanent | Noarp)
        || header.flags.contains(NeighbourFlags::ExtLearned);
    let valid = matches!(header.state, Permanent | Noarp | Reachable | Stale | Delay | Probe);
    let (mut address, mut arp) = (None, Arp { mac: None, fixed });
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => address = Some(it),
            NeighbourAttribute::LinkLayerAddress(mac) if valid => {
                arp.mac = mac.try_into().ok().map(Mac);
            }
            NeighbourAttribute::ExtFlags(flags) => {
                arp.fixed |= flags.intersects(NeighbourExtFlags::all());
            }
            _ => {}
        }
    }
    let is_proxy = header.flags.contains(NeighbourFlags::Proxy);
    let address = address.filter(|address| !address.is_multicast() && !is_proxy);
    let arp = (raw.kind == libc::RTM_NEWNEIGH).then_some(arp);
    Ok(address.map(|address| Message::Neighbour(header.ifindex, address, arp)))
}

fn station(raw: Raw<'_>) -> Result<Option<Message>, DecodeError> {
    let header = NeighbourHeader::parse(raw.payload)?;
    let (mut mac, mut remote) = (None, None);
    for attribute in NlasIterator::new(raw.payload.get(header.buffer_len()..).unwrap_or_default()) {
        let attribute = attribute?;
        match attribute.kind() {
            libc::NDA_LLADDR => mac = attribute.value().try_into().ok(),
            libc::NDA_DST => remote = <[u8; 4]>::try_from(attribute.value()).ok(),
            _ => {}
        }
    }
    let present = |remote: [u8; 4]| (raw.kind == libc::RTM_NEWNEIGH).then_some(remote.into());
    Ok(mac.zip(remote).map(|(mac, remote)| Message::Station(header.ifindex, mac, present(remote))))
}

fn prefix(address: Ipv4Addr, length: u8) -> Result<Ipv4Net, DecodeError> {
    Ok(Ipv4Net::new(address, length).map_err(|_| "a prefix of more than 32 bits")?.trunc())
}

/// The body of a request for one device.
pub fn get_link(ifindex: u32) -> Vec<u8> {
    emit(&LinkHeader { index: ifindex, ..LinkHeader::default() })
}

/// The body of a request to resolve a neighbour, as if a packet were waiting for it.
pub fn use_neighbour(ifindex: u32, address: Ipv4Addr) -> Vec<u8> {
    let mut message = NeighbourMessage::default();
    message.header.family = AddressFamily::Inet;
    message.header.ifindex = ifindex;
    message.header.flags = NeighbourFlags::Use;
    message.attributes.push(NeighbourAttribute::Destination(NeighbourAddress::Inet(address)));
    emit(&message)
}

/// The body of a request.
pub fn emit(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}
