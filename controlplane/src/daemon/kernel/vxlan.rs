//! The kernel's vxlan device behind a logical subnet. It carries all but routed multicast, and its
//! flood list is the shared circuit of RFC 2337, section 4.
//!
//! A device is ours if its Ethernet address begins with [`MARK`], which it has from its creation.
//! Its alias, set last, says from which settings it was made. So a successor adopts it, with the
//! routes that lead through it, or replaces it if the settings have changed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::Ipv4Addr;

use netlink_packet_core::{Emitable, NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use nix::libc;
use pith_ipc::VXLAN_PORT;

use super::message::{Link, Message, emit, parse};
use super::netlink::Netlink;
use crate::lis::Settings;

/// Locally administered. Our underlay address follows, so peers' ARP entries outlive a restart.
const MARK: [u8; 2] = [0x02, 0x70];

#[derive(Debug)]
pub struct Vxlan {
    pub name: String,
    pub settings: Settings,
    alias: String,
}

impl Vxlan {
    pub fn new(name: &str, settings: &Settings) -> Self {
        let mut digest = DefaultHasher::new();
        (settings.address, settings.vni, settings.local, &settings.peers).hash(&mut digest);
        let alias = format!("pith subnet {:016x}", digest.finish());
        Self { name: name.into(), settings: settings.clone(), alias }
    }

    /// Whether nothing about a device needs mending.
    pub fn is_ready(&self, link: &Link, mtu: u32) -> bool {
        link.alias == self.alias && link.mtu == mtu
    }

    /// Takes the next step towards the device that we want. Says whether there was any to take.
    pub fn mend(&self, netlink: &mut Netlink, mtu: u32) -> io::Result<bool> {
        match self.find(netlink)? {
            None => self.create(netlink, mtu),
            Some((_, link)) if !self.owns(&link) => {
                Err(io::Error::other("a device of that name exists, which pith did not make"))
            }
            Some((ifindex, link)) if link.alias.is_empty() => self.furnish(netlink, ifindex),
            Some((ifindex, link)) if link.alias != self.alias => remove(netlink, ifindex),
            Some((ifindex, link)) if link.mtu != mtu => request(
                netlink,
                libc::RTM_SETLINK,
                0,
                &link_message(ifindex, vec![LinkAttribute::Mtu(mtu)]),
            ),
            Some(_) => return Ok(false),
        }
        .map(|()| true)
    }

    /// Removes the device, if it is ours.
    pub fn remove(&self, netlink: &mut Netlink) -> io::Result<()> {
        let ours = self.find(netlink)?.filter(|(_, link)| self.owns(link));
        ours.map_or(Ok(()), |(ifindex, _)| remove(netlink, ifindex))
    }

    /// Asks for the device of our name.
    fn find(&self, netlink: &mut Netlink) -> io::Result<Option<(u32, Link)>> {
        let question = link_message(0, vec![LinkAttribute::IfName(self.name.clone())]);
        netlink.send(libc::RTM_GETLINK, 0, &emit(&question))?;
        let mut answer = None;
        match (netlink.receive(|raw| answer = parse(raw).ok().flatten()), answer) {
            (Ok(_), Some(Message::Link(ifindex, link))) => Ok(link.map(|link| (ifindex, link))),
            (Err(error), _) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(None),
        }
    }

    /// The alias counts too, since an operator may replace the Ethernet address.
    fn owns(&self, link: &Link) -> bool {
        link.mac.0.starts_with(&MARK) && link.is_vxlan || link.alias == self.alias
    }

    /// It learns from peers alone, since the data plane lets nobody else's frames reach it.
    fn create(&self, netlink: &mut Netlink, mtu: u32) -> io::Result<()> {
        let Settings { vni, local, .. } = self.settings;
        let vxlan = vec![InfoVxlan::Id(vni), InfoVxlan::Local(local), InfoVxlan::Port(VXLAN_PORT)];
        let info = vec![LinkInfo::Kind(InfoKind::Vxlan), LinkInfo::Data(InfoData::Vxlan(vxlan))];
        let attributes = vec![
            LinkAttribute::IfName(self.name.clone()),
            LinkAttribute::Address([&MARK[..], &local.octets()].concat()),
            LinkAttribute::Mtu(mtu),
            LinkAttribute::LinkInfo(info),
        ];
        let message = link_message(0, attributes);
        request(netlink, libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &message).map_err(|error| {
            match error.raw_os_error() {
                Some(libc::EEXIST) => io::Error::other(format!("another device has VNI {vni}")),
                Some(libc::EOPNOTSUPP) => io::Error::other("the kernel has no vxlan module"),
                _ => error,
            }
        })
    }

    /// Gives a new device its flood list and address, and brings it up.
    fn furnish(&self, netlink: &mut Netlink, ifindex: u32) -> io::Result<()> {
        for peer in &self.settings.peers {
            let entry = flood_entry(ifindex, *peer);
            request(netlink, libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_APPEND, &entry)?;
        }
        let (own, mut address) = (self.settings.address, AddressMessage::default());
        address.header.family = AddressFamily::Inet;
        (address.header.index, address.header.prefix_len) = (ifindex, own.prefix_len());
        address.attributes.push(AddressAttribute::Local(own.addr().into()));
        request(netlink, libc::RTM_NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, &address)?;
        let mut up = link_message(ifindex, Vec::new());
        (up.header.flags, up.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        request(netlink, libc::RTM_SETLINK, 0, &up).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => io::Error::other(format!("UDP port {VXLAN_PORT} is taken")),
            _ => error,
        })?;
        let alias = vec![LinkAttribute::IfAlias(self.alias.clone())];
        request(netlink, libc::RTM_SETLINK, 0, &link_message(ifindex, alias))
    }
}

fn remove(netlink: &mut Netlink, ifindex: u32) -> io::Result<()> {
    request(netlink, libc::RTM_DELLINK, 0, &link_message(ifindex, Vec::new()))
}

fn request(
    netlink: &mut Netlink,
    kind: u16,
    flags: u16,
    message: &impl Emitable,
) -> io::Result<()> {
    netlink.command(kind, flags, &emit(message))
}

fn link_message(ifindex: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (ifindex, attributes);
    message
}

/// The all-zeros address stands for broadcast, multicast and every address not yet learned.
fn flood_entry(ifindex: u32, peer: Ipv4Addr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (AddressFamily::Bridge, ifindex);
    (message.header.state, message.header.flags) = (NeighbourState::Permanent, NeighbourFlags::Own);
    message.attributes = vec![
        NeighbourAttribute::LinkLayerAddress(vec![0; 6]),
        NeighbourAttribute::Destination(NeighbourAddress::Inet(peer)),
    ];
    message
}
