//! What each driver can do with XDP, from the kernel's `netdev` netlink family.
//!
//! The answer can change at any time: a veth takes redirected frames only while its peer has an XDP
//! program or GRO. In a broadcast, the kernel skips a device that takes none without a word.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_ZC_MAX_SEGS: u16 = 4;
const NETDEV_XDP_ACT_REDIRECT: u64 = 1 << 1;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 1 << 3;
const NETDEV_XDP_ACT_RX_SG: u64 = 1 << 5;
/// The lengths of the netlink header, and of that with the generic one.
const NETLINK_HEADER: usize = 16;
const HEADERS: usize = NETLINK_HEADER + 4;

/// What a driver says that it can do with XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    /// It runs a program itself, and redirects to sockets.
    pub native: bool,
    /// It sends frames that a program has redirected to it, as offload needs.
    pub redirect_target: bool,
    /// It has AF_XDP's zero-copy mode.
    pub zero_copy: bool,
    /// It runs a program on frames longer than a page.
    pub multi_buffer: bool,
    /// The most frames of which a packet may be made in zero-copy mode.
    pub zero_copy_parts: u32,
}

/// A way to ask.
#[derive(Debug)]
pub struct Netdev {
    family: u16,
    /// The group to which changes are announced.
    group: u32,
    queries: Socket,
}

impl Netdev {
    /// Fails on a kernel before 6.3, which cannot tell.
    pub fn new() -> io::Result<Self> {
        let queries = Socket::new(NETLINK_GENERIC)?;
        let request = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let about = ask(&queries, request, libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0")?;
        let family = u16::from_ne_bytes(fixed(&about, libc::CTRL_ATTR_FAMILY_ID as u16)?);
        let groups = attribute(&about, libc::CTRL_ATTR_MCAST_GROUPS as u16)?;
        for group in NlasIterator::new(&groups).flatten() {
            if attribute(group.value(), libc::CTRL_ATTR_MCAST_GRP_NAME as u16)? == b"mgmt\0" {
                let id = fixed(group.value(), libc::CTRL_ATTR_MCAST_GRP_ID as u16)?;
                return Ok(Self { family, group: u32::from_ne_bytes(id), queries });
            }
        }
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn features(&self, ifindex: u32) -> Option<XdpFeatures> {
        let request = (self.family, NETDEV_CMD_DEV_GET);
        let about = ask(&self.queries, request, NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes());
        let about = about.ok()?;
        let bits = u64::from_ne_bytes(fixed(&about, NETDEV_A_DEV_XDP_FEATURES).ok()?);
        let zero_copy = bits & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0;
        let parts = fixed(&about, NETDEV_A_DEV_XDP_ZC_MAX_SEGS);
        Some(XdpFeatures {
            native: bits & NETDEV_XDP_ACT_REDIRECT != 0,
            redirect_target: bits & NETDEV_XDP_ACT_NDO_XMIT != 0,
            zero_copy,
            multi_buffer: bits & NETDEV_XDP_ACT_RX_SG != 0,
            zero_copy_parts: parts.map_or(zero_copy.into(), u32::from_ne_bytes),
        })
    }

    pub fn subscribe(&self) -> io::Result<Announcements> {
        let mut events = Socket::new(NETLINK_GENERIC)?;
        events.bind_auto()?;
        events.set_non_blocking(true)?;
        events.add_membership(self.group)?;
        Ok(Announcements { events })
    }
}

/// It is readable when some device's features may have changed.
#[derive(Debug)]
pub struct Announcements {
    events: Socket,
}

impl Announcements {
    /// Discards the announcements, and says whether there were any, or any were lost.
    pub fn changed(&self) -> bool {
        let announced = || match self.events.recv_from_full() {
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
            Ok(_) => true,
        };
        std::iter::repeat_with(announced).take_while(|announced| *announced).count() > 0
    }
}

impl AsFd for Announcements {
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
