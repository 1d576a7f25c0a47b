//! Which devices take frames that XDP redirects to them, from the kernel's `netdev` netlink family.
//!
//! The kernel skips the others in a broadcast without a word. The answer can change at any time: a
//! veth takes such frames only while its peer has an XDP program or GRO.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;
/// The lengths of the netlink header, and of that with the generic one.
const NETLINK_HEADER: usize = 16;
const HEADERS: usize = NETLINK_HEADER + 4;

/// It is readable when some device's answer may have changed.
#[derive(Debug)]
pub struct RedirectTargets {
    family: u16,
    queries: Socket,
    events: Socket,
}

impl RedirectTargets {
    /// Fails on a kernel before 6.3, which cannot tell.
    pub fn new() -> io::Result<Self> {
        let (queries, mut events) = (Socket::new(NETLINK_GENERIC)?, Socket::new(NETLINK_GENERIC)?);
        let request = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let about = ask(&queries, request, libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0")?;
        let family = u16::from_ne_bytes(fixed(&about, libc::CTRL_ATTR_FAMILY_ID as u16)?);
        let groups = attribute(&about, libc::CTRL_ATTR_MCAST_GROUPS as u16)?;
        events.bind_auto()?;
        events.set_non_blocking(true)?;
        for group in NlasIterator::new(&groups).flatten() {
            if attribute(group.value(), libc::CTRL_ATTR_MCAST_GRP_NAME as u16)? == b"mgmt\0" {
                let id = fixed(group.value(), libc::CTRL_ATTR_MCAST_GRP_ID as u16)?;
                events.add_membership(u32::from_ne_bytes(id))?;
                return Ok(Self { family, queries, events });
            }
        }
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether a device is known to take redirected frames now.
    pub fn includes(&self, ifindex: u32) -> bool {
        let request = (self.family, NETDEV_CMD_DEV_GET);
        ask(&self.queries, request, NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes())
            .and_then(|device| fixed(&device, NETDEV_A_DEV_XDP_FEATURES))
            .is_ok_and(|features| u64::from_ne_bytes(features) & NETDEV_XDP_ACT_NDO_XMIT != 0)
    }

    /// Discards the announcements, and says whether there were any, or any were lost.
    pub fn changed(&self) -> bool {
        let announced = || match self.events.recv_from_full() {
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
            Ok(_) => true,
        };
        std::iter::repeat_with(announced).take_while(|announced| *announced).count() > 0
    }
}

impl AsFd for RedirectTargets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

/// Sends a command with one attribute, and returns the attributes of the answer.
fn ask(
    socket: &Socket,
    (family, command): (u16, u8),
    kind: u16,
    value: &[u8],
) -> io::Result<Vec<u8>> {
    let mut request = vec![0; NETLINK_HEADER];
    let length = 4 + value.len() as u16;
    request.extend(
        [&[command, 1, 0, 0], &length.to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat(),
    );
    let length = request.len().next_multiple_of(4);
    request.resize(length, 0);
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_length(length as u32);
    header.set_message_type(family);
    header.set_flags(NLM_F_REQUEST);
    socket.send(&request, 0)?;

    let (mut answer, _) = socket.recv_from_full()?;
    if answer.len() < HEADERS || NetlinkBuffer::new(&answer).message_type() == NLMSG_ERROR {
        return Err(io::ErrorKind::Unsupported.into());
    }
    Ok(answer.split_off(HEADERS))
}

fn attribute(attributes: &[u8], kind: u16) -> io::Result<Vec<u8>> {
    let found = NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind);
    Ok(found.ok_or(io::ErrorKind::InvalidData)?.value().to_vec())
}

fn fixed<const N: usize>(attributes: &[u8], kind: u16) -> io::Result<[u8; N]> {
    attribute(attributes, kind)?.try_into().map_err(|_| io::ErrorKind::InvalidData.into())
}
