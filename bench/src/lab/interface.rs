//! One end of a link, and ordinary UDP sockets on it.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::Result;
use ipnet::Ipv4Net;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::{DEADLINE, Node, Tap};

/// Room for any test's datagrams, so that a test can send them all before it reads any.
pub(super) const RECEIVE_BUFFER: usize = 32 << 20;

/// A node's interface on a link or LAN.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The node that has it.
    pub node: Node,
    /// The device's name.
    pub name: String,
    /// Its address.
    pub address: Ipv4Addr,
    /// The subnet of its link.
    pub subnet: Ipv4Net,
    /// Its Ethernet address.
    pub mac: [u8; 6],
}

impl Interface {
    /// Gives the device its addresses and brings it up, also after it has been made anew.
    pub fn configure(&self) -> Result<()> {
        let Self { name, address, .. } = self;
        let mac = self.mac.map(|byte| format!("{byte:02x}")).join(":");
        self.node.ip(&format!("address add {address}/{} dev {name}", self.subnet.prefix_len()))?;
        self.set(&format!("address {mac} up"))
    }

    /// Runs `ip link set` on it with these words, such as `down` or `mtu 1000`.
    pub fn set(&self, words: &str) -> Result<()> {
        self.node.ip(&format!("link set dev {} {words}", self.name)).map(drop)
    }

    /// A socket that sends multicast from this interface with `ttl`, and not to its own host.
    pub fn sender(&self, ttl: u32) -> Result<UdpSocket> {
        self.node.run(|| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.bind(&SocketAddrV4::new(self.address, 0).into())?;
            socket.set_multicast_if_v4(&self.address)?;
            socket.set_multicast_ttl_v4(ttl)?;
            socket.set_multicast_loop_v4(false)?;
            Ok(socket.into())
        })
    }

    /// A socket that is a member of `group` here until dropped. Reads time out after
    /// [`DEADLINE`].
    pub fn join(&self, group: Ipv4Addr, port: u16) -> Result<UdpSocket> {
        let socket = self.listen(group, port)?;
        socket.join_multicast_v4(&group, &self.address)?;
        Ok(socket)
    }

    /// The same socket before it has joined.
    pub fn listen(&self, group: Ipv4Addr, port: u16) -> Result<UdpSocket> {
        self.node.run(|| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_multicast_all_v4(false)?;
            socket.set_read_timeout(Some(DEADLINE))?;
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
            socket.bind(&SocketAddrV4::new(group, port).into())?;
            Ok(socket.into())
        })
    }

    /// Starts to capture here.
    pub fn tap(&self) -> Result<Tap> {
        Tap::open(&self.node, &self.name)
    }
}
