//! The kernel's sockets: all control packets leave by them, and some arrive.
//!
//! Each port sends through a raw socket of its own, so packets that wait for a stalled queue or a
//! silent neighbour fill only that port's buffer. IGMP, CBT and PIM normally arrive through the
//! workers; a raw socket for each takes what XDP leaves to the kernel, and what comes by other devices.
//!
//! BFD arrives by a UDP socket bound to each interface that has it on. A routing daemon that binds
//! port 3784 with `SO_REUSEADDR`, as BIRD does, keeps its own BFD on all the other interfaces.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd};

use etherparse::IpNumber;
use log::warn;
use mio::Registry;
use nix::libc;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, setsockopt, sockopt};
use pith_ipc::{Mac, PortId};
use socket2::{Domain, InterfaceIndexOrAddress, SockAddr, SockAddrStorage, Socket, Type};

use super::event::Event;
use super::ip;
use super::source::Source;
use crate::network::Device;
use crate::pim::wire::ALL_PIM_ROUTERS;
use crate::settings::{Interface, Routing};
use crate::{Packet, Protocol};

/// Some 10,000 small packets, at what the kernel charges for each.
const BUFFER: usize = 4 << 20;
/// `TC_PRIO_CONTROL`: ahead of bulk traffic in the default queueing disciplines.
const PRIORITY: i32 = 7;
/// Where leaves, version 3 reports and CBT go. The kernel delivers only groups that it has joined.
const IGMP_GROUPS: [Ipv4Addr; 2] = [Ipv4Addr::new(224, 0, 0, 2), Ipv4Addr::new(224, 0, 0, 22)];
const ALL_CBT_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 15);

/// All of them.
pub struct Sockets {
    igmp: Socket,
    cbt: Socket,
    /// Only where some interface speaks PIM.
    pim: Option<Socket>,
    /// For packets that the kernel is to route.
    routed: Socket,
    /// For the queries of a port without an address, where the kernel has packet sockets.
    unnumbered: Option<Socket>,
    ports: Vec<Port>,
    by_ifindex: BTreeMap<u32, PortId>,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
}

struct Port {
    interface: Interface,
    device: Option<Device>,
    sender: Option<Socket>,
    bfd: Option<Socket>,
    /// Why a socket is missing, as last logged.
    problem: Option<String>,
}

impl Sockets {
    /// Opens those that belong to no port.
    pub fn open(interfaces: &[Interface], registry: &Registry) -> io::Result<Self> {
        let mut sockets = Self {
            igmp: receiver(IpNumber::IGMP, Source::Igmp, registry)?,
            cbt: receiver(ip::CBT, Source::Cbt, registry)?,
            pim: None,
            routed: sender()?,
            unnumbered: Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None).ok(),
            ports: Vec::new(),
            by_ifindex: BTreeMap::new(),
            outgoing: Vec::new(),
            incoming: vec![0; u16::MAX.into()],
        };
        sockets.set_interfaces(interfaces, registry).map(|()| sockets)
    }

    /// Follows the settings. A port that has gone can send until it loses its device.
    pub fn set_interfaces(&mut self, all: &[Interface], registry: &Registry) -> io::Result<()> {
        if !all.iter().any(|interface| interface.protocol == Routing::Pim) {
            self.pim = None;
        } else if self.pim.is_none() {
            self.pim = Some(receiver(IpNumber::PIM, Source::Pim, registry)?);
        }
        self.ports.resize_with(all.len(), || Port {
            interface: Interface::vacant(),
            device: None,
            sender: None,
            bfd: None,
            problem: None,
        });
        for (port, interface) in self.ports.iter_mut().zip(all).filter(|(_, it)| !it.is_vacant()) {
            port.sender.take_if(|_| port.interface.protocol != interface.protocol);
            port.bfd.take_if(|_| interface.bfd.is_none());
            port.interface = interface.clone();
        }
        self.retry(registry);
        Ok(())
    }

    /// Follows a port's device.
    pub fn set_device(&mut self, id: PortId, device: Option<&Device>, registry: &Registry) {
        let Some(port) = self.ports.get_mut(id.index()) else { return };
        let ifindex = device.map(|device| device.ifindex);
        if port.device.as_ref().map(|device| device.ifindex) != ifindex {
            (port.sender, port.bfd) = (None, None);
            self.by_ifindex.retain(|_, other| *other != id);
            self.by_ifindex.extend(ifindex.map(|ifindex| (ifindex, id)));
        }
        port.device = device.cloned();
        port.open(id, registry);
    }

    /// The port whose device has this index.
    pub fn port(&self, ifindex: u32) -> Option<PortId> {
        self.by_ifindex.get(&ifindex).copied()
    }

    /// Tries again to open any that could not be.
    pub fn retry(&mut self, registry: &Registry) {
        (0..).map(PortId).zip(&mut self.ports).for_each(|(id, port)| port.open(id, registry));
    }

    /// Sends a packet without waiting, and says what became of it.
    pub fn send(&mut self, packet: &Packet) -> Event {
        let Err(error) = self.try_send(packet) else { return Event::Sent };
        let port = packet.port.and_then(|port| self.ports.get(port.index()));
        let by = port.map_or("the kernel's route", |port| &port.interface.name);
        warn!("cannot send {:?} to {} by {by}: {error}", packet.protocol, packet.destination);
        match error.raw_os_error() {
            Some(libc::EAGAIN | libc::ENOBUFS) => Event::SendBlocked,
            _ => Event::SendFailed,
        }
    }

    fn try_send(&mut self, packet: &Packet) -> io::Result<usize> {
        ip::emit(packet, &mut self.outgoing).ok_or(io::Error::from_raw_os_error(libc::EMSGSIZE))?;
        let to = SocketAddrV4::new(packet.destination, 0).into();
        let Some(port) = packet.port else { return self.routed.send_to(&self.outgoing, &to) };
        let Some(Port { sender: Some(sender), device: Some(device), .. }) =
            self.ports.get(port.index())
        else {
            return Err(io::Error::from_raw_os_error(libc::ENODEV));
        };
        if packet.source.is_unspecified()
            && packet.destination.is_multicast()
            && let Some(socket) = &self.unnumbered
        {
            // A raw socket would replace 0.0.0.0 with the address of some other device.
            let to = link_address(device.ifindex, Mac::of_group(packet.destination));
            return socket.send_to(&self.outgoing, &to);
        }
        // With a device and no gateway allowed, the kernel takes the destination to be on the link.
        sender.send_to_with_flags(&self.outgoing, &to, libc::MSG_DONTROUTE)
    }

    /// Reads one packet from `source`; `None` when none is left. `Ok(None)` within is a packet
    /// that was not meant for this router.
    pub fn receive(&mut self, source: Source) -> Option<Result<Option<Packet>, Event>> {
        let socket = match source {
            Source::Igmp => &self.igmp,
            Source::Cbt => &self.cbt,
            Source::Pim => self.pim.as_ref()?,
            Source::Bfd(port) => self.ports.get(port.index())?.bfd.as_ref()?,
            _ => return None,
        };
        let arrival = match receive(socket, &mut self.incoming) {
            Ok(arrival) => arrival,
            Err(nix::Error::EAGAIN) => return None,
            Err(_) => return Some(Err(Event::ReceiveFailed)),
        };
        let Arrival { length, ifindex, from, to, ttl } = arrival;
        let (bytes, port) = (&self.incoming[..length], self.by_ifindex.get(&ifindex).copied());
        Some(match source {
            Source::Bfd(port) => {
                let packet = Packet::on_link(Protocol::Bfd, port, from, to, bytes.to_vec());
                Ok(Some(Packet { ttl, ..packet }))
            }
            Source::Igmp if port.is_none_or(|port| self.ports[port.index()].owns(from)) => Ok(None),
            _ => ip::parse(port, bytes).map(Some),
        })
    }
}

impl Port {
    /// The kernel loops its own reports back; they name no member on the link.
    fn owns(&self, address: Ipv4Addr) -> bool {
        self.device.iter().flat_map(|device| &device.addresses).any(|own| own.local == address)
    }

    fn open(&mut self, id: PortId, registry: &Registry) {
        let problem = self.try_open(id, registry).err();
        if let Some(problem) = problem.as_ref().filter(|_| problem != self.problem) {
            warn!("{}: {problem}", self.interface.name);
        }
        self.problem = problem;
    }

    fn try_open(&mut self, id: PortId, registry: &Registry) -> Result<(), String> {
        let Some(ifindex) = self.device.as_ref().map(|device| device.ifindex) else {
            return Ok(());
        };
        if self.sender.is_none() {
            let sender = port_sender(ifindex, self.interface.protocol);
            self.sender = Some(sender.map_err(|error| format!("cannot open its socket: {error}"))?);
        }
        if self.bfd.is_none() && self.interface.bfd.is_some() {
            let socket = bfd_receiver(ifindex)
                .and_then(|socket| Source::Bfd(id).register(registry, &socket).map(|()| socket));
            self.bfd = Some(socket.map_err(|error| {
                match error.kind() {
                    io::ErrorKind::AddrInUse => {
                        "BFD waits for UDP port 3784, which another program \
                                             holds and does not share"
                            .into()
                    }
                    _ => format!("cannot listen for BFD: {error}"),
                }
            })?);
        }
        Ok(())
    }
}

/// Asks for a receive buffer beyond `rmem_max` if that is allowed, and else up to it.
pub fn reserve_to_receive(socket: &impl AsFd, bytes: usize) -> nix::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &bytes)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &bytes))
}

fn raw(protocol: i32) -> io::Result<Socket> {
    Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(protocol.into()))
}

fn receiver(protocol: IpNumber, source: Source, registry: &Registry) -> io::Result<Socket> {
    let socket = raw(protocol.0.into())?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    reserve_to_receive(&socket, BUFFER)?;
    source.register(registry, &socket).map(|()| socket)
}

/// A socket that sends whole IP packets and receives nothing.
fn sender() -> io::Result<Socket> {
    let socket = raw(libc::IPPROTO_RAW)?;
    socket.set_multicast_loop_v4(false)?;
    setsockopt(&socket, sockopt::Priority, &PRIORITY)?;
    // Without this, a packet that the device's queue drops is reported as sent.
    setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER))?;
    Ok(socket)
}

fn port_sender(ifindex: u32, protocol: Routing) -> io::Result<Socket> {
    let socket = sender()?;
    socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
    let routers = match protocol {
        Routing::Cbt => Some(ALL_CBT_ROUTERS),
        Routing::Pim => Some(ALL_PIM_ROUTERS),
        Routing::None => None,
    };
    for group in IGMP_GROUPS.iter().chain(&routers) {
        socket.join_multicast_v4_n(group, &InterfaceIndexOrAddress::Index(ifindex))?;
    }
    Ok(socket)
}

fn bfd_receiver(ifindex: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
    socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, ip::BFD_PORT).into())?;
    Ok(socket)
}

#[allow(unsafe_code)]
fn link_address(ifindex: u32, Mac(mac): Mac) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the platform's socket addresses, and valid when all zero.
    let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    link.sll_family = libc::AF_PACKET as u16;
    link.sll_protocol = (libc::ETH_P_IP as u16).to_be();
    link.sll_ifindex = ifindex as i32;
    link.sll_halen = mac.len() as u8;
    link.sll_addr[..mac.len()].copy_from_slice(&mac);
    // SAFETY: the storage holds a `sockaddr_ll`, as its family says, and this is the length of one.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

struct Arrival {
    length: usize,
    ifindex: u32,
    from: Ipv4Addr,
    to: Ipv4Addr,
    /// Reported for BFD alone.
    ttl: u8,
}

fn receive(socket: &Socket, buffer: &mut [u8]) -> nix::Result<Arrival> {
    let mut space = nix::cmsg_space!(libc::in_pktinfo, libc::c_int);
    let mut data = [IoSliceMut::new(buffer)];
    let message =
        recvmsg::<SockaddrIn>(socket.as_raw_fd(), &mut data, Some(&mut space), MsgFlags::empty())?;
    let from = message.address.map_or(Ipv4Addr::UNSPECIFIED, |address| address.ip());
    let mut arrival = Arrival { length: message.bytes, ifindex: 0, from, to: from, ttl: 0 };
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                arrival.ifindex = info.ipi_ifindex as u32;
                arrival.to = info.ipi_addr.s_addr.to_ne_bytes().into();
            }
            ControlMessageOwned::Ipv4Ttl(ttl) => arrival.ttl = ttl as u8,
            _ => {}
        }
    }
    Ok(arrival)
}
