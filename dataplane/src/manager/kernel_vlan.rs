//! Recognises the kernel's own 802.1Q devices.

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage::{self, GetLink, NewLink};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkInfo, LinkMessage, VlanProtocol,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// The parent and the tag of a device, if it has one 802.1Q tag and its parent is in this namespace.
pub fn find(name: &str) -> Option<(String, u16)> {
    let (parent, tag) = tagging(name)?;
    let parent = device_name(parent?)?;
    tagging(&parent).is_none().then_some((parent, tag))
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
