//! The kernel's vxlan device behind a logical subnet. It carries all but routed multicast, and its
//! flood list is the shared circuit of RFC 2337, section 4.
//!
//! A device is ours if its Ethernet address begins with [`MARK`], which it has from its creation.
//! Its alias, set last, says from which settings it was made and which peers it floods to. So it is
//! kept, with the routes that lead through it, by a successor and by a change of peers.

use std::collections::BTreeSet;

use std::io;
use std::net::Ipv4Addr;

use netlink_packet_core::{
    Emitable, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE,
};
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
use super::netlink::{Netlink, Progress, Raw};
use crate::digest::digest;
use crate::lis::Settings;

/// Locally administered. Our underlay address follows, so peers' ARP entries outlive a restart.
const MARK: [u8; 2] = [0x02, 0x70];
/// Stands for broadcast, multicast and every address not yet learned.
const FLOOD: [u8; 6] = [0; 6];

#[derive(Debug, PartialEq, Eq)]
pub struct Vxlan {
    pub name: String,
    pub settings: Settings,
    /// How the alias begins, whatever the peers are.
    identity: String,
    alias: String,
}

impl Vxlan {
    pub fn new(name: &str, settings: &Settings) -> Self {
        let fixed = digest((settings.address, settings.vni, settings.local));
        let identity = format!("pith subnet {fixed:016x}");
        let alias = format!("{identity} {:016x}", digest(&settings.peers));
        Self { name: name.into(), settings: settings.clone(), identity, alias }
    }

    /// Whether nothing about a device needs mending.
    pub fn is_ready(&self, link: &Link, mtu: u32) -> bool {
        link.alias == self.alias && link.mtu == mtu
    }

    /// Takes the next step towards the device that we want. Says whether there was any to take.
    pub fn mend(&self, netlink: &mut Netlink, mtu: u32) -> io::Result<bool> {
        match self.find_ours(netlink)? {
            None => self.create(netlink, mtu),
            Some((ifindex, link)) if link.alias != self.alias => {
                match link.alias.is_empty() || link.alias.starts_with(&self.identity) {
                    true => self.furnish(netlink, ifindex),
                    false => remove(netlink, ifindex),
                }
            }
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

    /// Asks for the device of our name, which must be ours if it exists.
    pub fn find_ours(&self, netlink: &mut Netlink) -> io::Result<Option<(u32, Link)>> {
        match self.find(netlink)? {
            Some((_, link)) if !self.owns(&link) => {
                Err(io::Error::other("a device of that name exists, which pith did not make"))
            }
            found => Ok(found),
        }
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
        link.mac.0.starts_with(&MARK) && link.is_vxlan || link.alias.starts_with(&self.identity)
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

    /// Gives a device its flood list and address, and brings it up.
    fn furnish(&self, netlink: &mut Netlink, ifindex: u32) -> io::Result<()> {
        for (mac, remote) in stations(netlink, ifindex)? {
            if !self.settings.peers.contains(&remote) {
                // A learned one may have aged out meanwhile.
                let _ = request(netlink, libc::RTM_DELNEIGH, 0, &station(ifindex, mac, remote));
            }
        }
        for peer in &self.settings.peers {
            let entry = station(ifindex, FLOOD, *peer);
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

/// Where a device sends each Ethernet address.
fn stations(netlink: &mut Netlink, device: u32) -> io::Result<BTreeSet<([u8; 6], Ipv4Addr)>> {
    let (mut question, mut found) = (NeighbourMessage::default(), BTreeSet::new());
    question.header.family = AddressFamily::Bridge;
    netlink.send(libc::RTM_GETNEIGH, NLM_F_DUMP, &emit(&question))?;
    let mut take = |raw: Raw<'_>| {
        if let Ok(Some(Message::Station(ifindex, mac, Some(remote)))) = parse(raw)
            && ifindex == device
        {
            found.insert((mac, remote));
        }
    };
    while netlink.receive(&mut take)? == Progress::More {}
    Ok(found)
}

fn station(ifindex: u32, mac: [u8; 6], peer: Ipv4Addr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (AddressFamily::Bridge, ifindex);
    (message.header.state, message.header.flags) = (NeighbourState::Permanent, NeighbourFlags::Own);
    message.attributes = vec![
        NeighbourAttribute::LinkLayerAddress(mac.to_vec()),
        NeighbourAttribute::Destination(NeighbourAddress::Inet(peer)),
    ];
    message
}
