//! A receiver made of ordinary sockets.
//!
//! The kernel allows each socket only `igmp_max_memberships` groups, but a socket bound to the
//! wildcard address hears every group that any socket has joined. So one socket receives, and as
//! many others as it takes only hold memberships.

use std::fs;
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc::in_pktinfo;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::{TimeSpec, TimeValLike};
use serde::Serialize;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::{Addresses, Summary, Tally};
use crate::system::ifindex;

const BATCH: usize = 64;
const MAX_PAYLOAD: usize = 1 << 16;
/// Enough for a tenth of a second at the rate that one socket can be read.
const RECEIVE_BUFFER: usize = 64 << 20;

/// A member of some groups on one interface, until dropped.
#[derive(Debug)]
pub struct Sink {
    socket: Socket,
    ifindex: u32,
    _memberships: Vec<Socket>,
    buffer: Vec<u8>,
    tally: Tally,
}

/// What a [`Sink`] saw.
#[derive(Clone, Debug, Serialize)]
pub struct Received {
    /// The account of the datagrams.
    #[serde(flatten)]
    pub summary: Summary,
    /// Datagrams that reached this host, but that its socket dropped, as when it is read too
    /// slowly. They are among the lost, through no fault of the network.
    pub socket_drops: u64,
}

impl Sink {
    /// Joins `groups` and listens on `port`.
    pub fn join(interface: &str, groups: Addresses, port: u16) -> Result<Self> {
        let ifindex = ifindex(interface)?;
        let socket = udp_socket()?;
        socket.set_reuse_address(true)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // Only root may pass net.core.rmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        let address = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port);
        socket
            .bind(&address.into())
            .with_context(|| format!("cannot listen on UDP port {port}"))?;
        let _memberships = join_all(ifindex, groups)?;
        let buffer = vec![0; BATCH * MAX_PAYLOAD];
        Ok(Self { socket, ifindex, _memberships, buffer, tally: Tally::new(groups)? })
    }

    /// Counts one batch, waiting at most `patience` for it. Returns how many datagrams it read.
    pub fn receive(&mut self, patience: Duration) -> Result<usize> {
        let mut readable = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
        match poll(&mut readable, PollTimeout::try_from(patience)?) {
            Ok(0) | Err(Errno::EINTR) => return Ok(0),
            ready => ready?,
        };
        let control = Some(nix::cmsg_space!(in_pktinfo, TimeSpec));
        let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BATCH, control);
        let mut slices: Vec<_> =
            self.buffer.chunks_mut(MAX_PAYLOAD).map(|chunk| [IoSliceMut::new(chunk)]).collect();
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let messages = match recvmmsg(socket, &mut headers, &mut slices, flags, None) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(0),
            messages => messages?,
        };
        let mut count = 0;
        for message in messages {
            count += 1;
            let (mut group, mut arrival) = (None, None);
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::Ipv4PacketInfo(info)
                        if info.ipi_ifindex as u32 == self.ifindex =>
                    {
                        group = Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)));
                    }
                    ControlMessageOwned::ScmTimestampns(time) => arrival = Some(time),
                    _ => {}
                }
            }
            if let (Some(from), Some(group), Some(arrival)) = (message.address, group, arrival) {
                let payload = message.iovs().next().unwrap_or_default();
                self.tally.record(from.ip(), group, payload, arrival.num_nanoseconds() as u64);
            }
        }
        Ok(count)
    }

    /// The account so far.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// The totals so far. The calling thread must be in the socket's namespace.
    pub fn received(&self) -> Result<Received> {
        // SO_RXQ_OVFL reports drops only with a later datagram, so it would miss the last ones.
        let inode = nix::sys::stat::fstat(&self.socket)?.st_ino.to_string();
        let table = fs::read_to_string("/proc/thread-self/net/udp")?;
        let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(&inode));
        let drops = row.and_then(|row| row.split_whitespace().last()?.parse().ok());
        let socket_drops = drops.context("the kernel does not list the sink's socket")?;
        Ok(Received { summary: self.tally.summary(), socket_drops })
    }
}

fn udp_socket() -> io::Result<Socket> {
    Socket::new(Domain::IPV4, Type::DGRAM, None)
}

fn join_all(ifindex: u32, groups: Addresses) -> Result<Vec<Socket>> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let interface = InterfaceIndexOrAddress::Index(ifindex);
    let mut holders: Vec<Socket> = Vec::new();
    for group in groups.iter() {
        let join = |holder: &Socket| holder.join_multicast_v4_n(&group, &interface);
        // A full socket refuses. Any other failure repeats itself on the fresh one.
        if holders.last().is_none_or(|holder| join(holder).is_err()) {
            let fresh = udp_socket().with_context(|| {
                format!("joining {group} needs one more socket, and `ulimit -n` is {most_files}")
            })?;
            join(&fresh).with_context(|| format!("cannot join {group}"))?;
            holders.push(fresh);
        }
    }
    Ok(holders)
}
