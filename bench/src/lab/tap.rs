//! A packet socket that shows what reaches a wire, and puts frames on it.
//!
//! Frames that XDP takes, and frames sent through AF_XDP, pass by packet sockets. So to see what a
//! router sends, tap the far end of the wire: a host, or a LAN's switch.

use std::io::IoSliceMut;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use etherparse::{Ipv4Header, Ipv4Slice, LaxSlicedPacket, TransportSlice};
use nix::errno::Errno;
use nix::libc::PACKET_OUTGOING;
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, bind,
    recvmsg, send, setsockopt, socket, sockopt,
};
use nix::sys::time::{TimeSpec, TimeValLike};

use super::interface::RECEIVE_BUFFER;
use super::{Node, wait_for};

const ETHERNET_HEADER: usize = 14;

/// Captures the frames that arrive on one device, from the moment it is opened.
#[derive(Debug)]
pub struct Tap {
    socket: OwnedFd,
    ifindex: usize,
}

impl Tap {
    /// Taps a device of `node`.
    pub fn open(node: &Node, device: &str) -> Result<Self> {
        node.run(|| {
            let address = nix::ifaddrs::getifaddrs()?
                .filter(|entry| entry.interface_name == device)
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .with_context(|| format!("there is no device {device}"))?;
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket = socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            bind(socket.as_raw_fd(), &address)?;
            Ok(Self { socket, ifindex: address.ifindex() })
        })
    }

    /// The next frame that has arrived, if any has.
    pub fn try_next(&self) -> Result<Option<Frame>> {
        Ok(self.try_next_timed()?.map(|(frame, _)| frame))
    }

    /// Like [`Tap::try_next`], with the nanoseconds since 1970 at which the frame arrived.
    pub fn try_next_timed(&self) -> Result<Option<(Frame, u64)>> {
        let (mut buffer, mut control) = ([0; 1 << 16], nix::cmsg_space!(TimeSpec));
        loop {
            let (socket, mut slices) = (self.socket.as_raw_fd(), [IoSliceMut::new(&mut buffer)]);
            let message = match recvmsg::<LinkAddr>(
                socket,
                &mut slices,
                Some(&mut control),
                MsgFlags::empty(),
            ) {
                Err(Errno::ENETDOWN | Errno::EINTR) => continue,
                Err(Errno::EAGAIN) => return Ok(None),
                message => message?,
            };
            // Until it was bound, the socket heard every device.
            let arrived = |from: LinkAddr| {
                from.ifindex() == self.ifindex && from.pkttype() != PACKET_OUTGOING
            };
            if message.address.is_some_and(arrived)
                && let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs()?.next()
            {
                let length = message.bytes;
                return Ok(Some((Frame(buffer[..length].to_vec()), time.num_nanoseconds() as u64)));
            }
        }
    }

    /// All the frames that have arrived and not yet been read.
    pub fn drain(&self) -> Result<Vec<Frame>> {
        std::iter::from_fn(|| self.try_next().transpose()).collect()
    }

    /// Waits for a frame that `wanted` accepts, and discards those before it.
    pub fn wait_for(&self, what: &str, mut wanted: impl FnMut(&Frame) -> bool) -> Result<Frame> {
        wait_for(what, || {
            while let Some(frame) = self.try_next()? {
                if wanted(&frame) {
                    return Ok(Some(frame));
                }
            }
            Ok(None)
        })
    }

    /// Sends a whole Ethernet frame.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        send(self.socket.as_raw_fd(), frame, MsgFlags::empty())?;
        Ok(())
    }
}

/// A captured Ethernet frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame(pub Vec<u8>);

impl Frame {
    /// The destination MAC.
    pub fn destination_mac(&self) -> [u8; 6] {
        self.0.first_chunk().copied().unwrap_or_default()
    }

    /// The source MAC.
    pub fn source_mac(&self) -> [u8; 6] {
        self.0.get(6..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default()
    }

    /// The IPv4 header, if it is a whole IPv4 packet.
    pub fn ipv4(&self) -> Option<Ipv4Header> {
        let packet = self.0.get(ETHERNET_HEADER..).filter(|_| self.0[12..14] == [8, 0])?;
        Some(Ipv4Slice::from_slice(packet).ok()?.header().to_header())
    }

    /// The payload, if it is an unfragmented UDP datagram.
    pub fn udp_payload(&self) -> Option<&[u8]> {
        match LaxSlicedPacket::from_ethernet(&self.0).ok()?.transport? {
            TransportSlice::Udp(udp) => Some(udp.payload()),
            _ => None,
        }
    }

    /// Whether it is a UDP datagram, or a fragment of one, to `group`.
    pub fn is_data_for(&self, group: Ipv4Addr) -> bool {
        self.ipv4().is_some_and(|header| {
            header.destination == group.octets() && header.protocol == etherparse::IpNumber::UDP
        })
    }
}
