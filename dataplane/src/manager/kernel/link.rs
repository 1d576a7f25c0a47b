//! What routing netlink says of a device: its 802.1Q tag, and the XDP program on it.

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage::{self, GetLink, NewLink};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkInfo, LinkMessage, LinkXdp, VlanProtocol,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// An XDP program on a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// The kernel's number for it.
    pub id: u32,
    /// Whether the stack runs it, and not the driver.
    pub generic: bool,
    /// Its name, which the kernel tells only to `CAP_SYS_ADMIN`.
    pub name: Option<String>,
}

impl Program {
    /// Whether it is known to be pith's.
    pub fn is_ours(&self) -> bool {
        self.name.as_ref().is_some_and(|name| name.starts_with(pith_ebpf::PROGRAM))
    }
}

pub fn program(name: &str) -> Option<Program> {
    let facts = describe(name)?.attributes.into_iter().find_map(|attribute| match attribute {
        LinkAttribute::Xdp(facts) => Some(facts),
        _ => None,
    });
    let (id, generic) = facts?.into_iter().find_map(|fact| match fact {
        LinkXdp::DrvProgId(id) | LinkXdp::HwProgId(id) => Some((id, false)),
        LinkXdp::SkbProgId(id) => Some((id, true)),
        _ => None,
    })?;
    Some(Program { id, generic, name: pith_ebpf::program_name(id) })
}

/// The parent and the tag of a device, if it has one 802.1Q tag and its parent is in this namespace.
pub fn vlan(name: &str) -> Option<(String, u16)> {
    let (parent, tag) = tagging(name)?;
    let parent = device_name(parent?)?;
    tagging(&parent).is_none().then_some((parent, tag))
}

pub fn exists(name: &str) -> bool {
    nix::net::if_::if_nametoindex(name).is_ok()
}

pub fn device_name(ifindex: u32) -> Option<String> {
    nix::net::if_::if_indextoname(ifindex).ok()?.into_string().ok()
}

/// For any VLAN device its tag, and its parent if that is here and the tag is 802.1Q's.
fn tagging(name: &str) -> Option<(Option<u32>, u16)> {
    let (mut parent, mut tag, mut usable) = (None, None, true);
    for attribute in describe(name)?.attributes {
        match attribute {
            LinkAttribute::Link(ifindex) => parent = Some(ifindex),
            LinkAttribute::LinkNetNsId(_) => usable = false,
            LinkAttribute::LinkInfo(infos) => {
                for info in infos {
                    let LinkInfo::Data(InfoData::Vlan(facts)) = info else { continue };
                    usable &= facts.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q));
                    tag = facts.iter().find_map(|fact| match fact {
                        InfoVlan::Id(id) => Some(*id),
                        _ => None,
                    });
                }
            }
            _ => {}
        }
    }
    Some((parent.filter(|_| usable), tag?))
}

fn describe(name: &str) -> Option<LinkMessage> {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.to_owned()));
    let mut request = NetlinkMessage::from(GetLink(link));
    request.header.flags = NLM_F_REQUEST;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    let socket = Socket::new(NETLINK_ROUTE).ok()?;
    socket.send(&bytes, 0).ok()?;
    let (answer, _) = socket.recv_from_full().ok()?;
    match NetlinkMessage::<RouteNetlinkMessage>::deserialize(&answer).ok()?.payload {
        NetlinkPayload::InnerMessage(NewLink(link)) => Some(link),
        _ => None,
    }
}
