//! Netlink sockets: one that hears the kernel's notices, and one that asks it questions.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer,
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::libc;

use crate::daemon::sockets::reserve_to_receive;

const HEADER: usize = 16;
/// Twice the largest datagram that the kernel builds for a dump.
const DATAGRAM: usize = 64 << 10;
/// Some 20,000 notices, at what the kernel charges for each.
const NOTICE_BUFFER: usize = 8 << 20;

/// One message, not yet parsed.
#[derive(Clone, Copy, Debug)]
pub struct Raw<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

/// How far an answer has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    More,
    Done,
}

/// A socket for `NETLINK_ROUTE`.
#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
    /// Whether a table changed under a dump since this was last cleared.
    pub interrupted: bool,
}

impl Netlink {
    /// A socket for requests. Reads wait.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, buffer: Vec::with_capacity(DATAGRAM), interrupted: false })
    }

    /// A socket for notices of all that the control plane follows. Reads do not wait.
    pub fn subscribe() -> io::Result<Self> {
        let netlink = Self::open()?;
        reserve_to_receive(&netlink.socket, NOTICE_BUFFER)?;
        netlink.socket.set_non_blocking(true)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_NEXTHOP,
        ] {
            netlink.socket.add_membership(group)?;
        }
        Ok(netlink)
    }

    /// Sends a request.
    pub fn send(&self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        let mut bytes = [&[0; HEADER], payload].concat();
        let length = bytes.len() as u32;
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length(length);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        self.socket.send(&bytes, 0).map(drop)
    }

    /// Sends a request that changes something, and waits for the outcome.
    pub fn command(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        self.send(kind, flags | NLM_F_ACK, payload)?;
        self.receive(|_| {}).map(drop)
    }

    /// Reads one datagram, and hands over each of its messages. The kernel's refusal is an error.
    pub fn receive(&mut self, mut take: impl FnMut(Raw<'_>)) -> io::Result<Progress> {
        self.buffer.clear();
        while let Err(error) = self.socket.recv(&mut self.buffer, 0) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        let (mut rest, mut progress) = (&self.buffer[..], Progress::Done);
        while !rest.is_empty() {
            let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
            let (kind, flags, payload) =
                (message.message_type(), message.flags(), message.payload());
            self.interrupted |= flags & NLM_F_DUMP_INTR != 0;
            if matches!(kind, NLMSG_DONE | NLMSG_ERROR) {
                return match payload.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                    0.. => Ok(Progress::Done),
                    code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                };
            }
            take(Raw { kind, flags, payload });
            if flags & NLM_F_MULTIPART != 0 {
                progress = Progress::More;
            }
            let length = (message.length() as usize).next_multiple_of(4);
            rest = rest.get(length..).unwrap_or_default();
        }
        Ok(progress)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
