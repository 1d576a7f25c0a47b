//! Reading and rewriting IPv4 in Ethernet frames.
//!
//! A datagram is checked and rewritten once, in the frame in which it arrived, so that its copies
//! differ only in their source address. [`prepare_plain`] does that for the ordinary datagram with a
//! few loads and stores. What it declines goes to [`classify`] and [`prepare`], which do the same
//! for any datagram and can say what is wrong with it.

mod checksum;
pub mod envelope;
mod fragment;
pub mod tunnel;
#[cfg(target_arch = "x86_64")]
mod vector;

use std::net::Ipv4Addr;

pub use checksum::seal;
pub use fragment::Fragments;
use pith_ipc::Mac;
use pith_ipc::counters::Counter;

#[cfg(target_arch = "x86_64")]
pub use vector::prepare_many;

use crate::frames::HEAD;

/// The length of an Ethernet header.
pub const ETHERNET: usize = 14;
/// The length of an IP header with no options.
pub const IP: usize = 20;
pub const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];

const IGMP: u8 = 2;
const IP_IN_IP: u8 = 4;
const CBT: u8 = 7;
const UDP: u8 = 17;
const PIM: u8 = 103;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// The fixed part of an IP header.
#[derive(Clone, Copy, Debug)]
pub struct Header([u8; IP]);

impl Header {
    /// Reads the start of an IP packet, checking nothing.
    pub fn peek(packet: &[u8]) -> Result<Self, Counter> {
        packet.first_chunk().map(|bytes| Self(*bytes)).ok_or(Counter::Malformed)
    }

    /// Reads a header whose version, lengths and checksum are right (RFC 1812, 5.2.2).
    pub fn parse(packet: &[u8]) -> Result<Self, Counter> {
        let header = Self::peek(packet)?;
        if header.0[0] >> 4 != 4 || ![IP, header.len(), header.total(), packet.len()].is_sorted() {
            return Err(Counter::Malformed);
        }
        let right = checksum::sum(&packet[..header.len()]) == 0xffff;
        right.then_some(header).ok_or(Counter::BadChecksum)
    }

    fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.0[at], self.0[at + 1]])
    }

    fn address(&self, at: usize) -> Ipv4Addr {
        Ipv4Addr::new(self.0[at], self.0[at + 1], self.0[at + 2], self.0[at + 3])
    }

    /// The header's length, with its options.
    pub fn len(&self) -> usize {
        usize::from(self.0[0] & 0xf) * 4
    }

    /// The packet's length.
    pub fn total(&self) -> usize {
        self.word(2).into()
    }

    pub fn id(&self) -> u16 {
        self.word(4)
    }

    /// Where the payload lies in that of the whole datagram, in bytes.
    pub fn offset(&self) -> usize {
        usize::from(self.word(6) & FRAGMENT_OFFSET) * 8
    }

    pub fn more_fragments(&self) -> bool {
        self.word(6) & MORE_FRAGMENTS != 0
    }

    pub fn is_fragment(&self) -> bool {
        self.word(6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0
    }

    pub fn ttl(&self) -> u8 {
        self.0[8]
    }

    pub fn protocol(&self) -> u8 {
        self.0[9]
    }

    pub fn source(&self) -> Ipv4Addr {
        self.address(12)
    }

    pub fn destination(&self) -> Ipv4Addr {
        self.address(16)
    }
}

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The control plane.
    Control,
    /// Forwarding.
    Data,
    /// Decapsulation.
    Tunnelled,
    /// One of the port's VLANs.
    Tagged,
    /// A logical subnet.
    Vxlan,
}

/// Routers never forward 224.0.0.0/24 (RFC 5771, 4).
#[inline]
fn is_routable_group(address: Ipv4Addr) -> bool {
    (0xe000_0100..0xf000_0000).contains(&address.to_bits())
}

/// Network 0, loopback and all above the unicast range are never forwarded (RFC 1812, 5.3.7).
#[inline]
fn is_routable_source(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 1..=126 | 128..=223)
}

/// Sorts a frame that the XDP program has steered here.
pub fn classify(frame: &[u8]) -> Result<Kind, Counter> {
    let (ethernet, packet) = frame.split_at_checked(ETHERNET).ok_or(Counter::Malformed)?;
    let header = Header::peek(packet)?;
    let is_register = || {
        !header.destination().is_multicast()
            && packet.get(header.len()..).is_some_and(tunnel::is_data_register)
    };
    match header.protocol() {
        _ if ethernet.ends_with(&envelope::ETHERTYPE_VLAN) => Ok(Kind::Tagged),
        _ if !ethernet.ends_with(&ETHERTYPE_IPV4) => Err(Counter::Malformed),
        IGMP => Ok(Kind::Control),
        _ if is_routable_group(header.destination()) => Ok(Kind::Data),
        PIM if header.is_fragment() || is_register() => Ok(Kind::Tunnelled),
        IP_IN_IP => Ok(Kind::Tunnelled),
        CBT | PIM => Ok(Kind::Control),
        UDP => Ok(Kind::Vxlan),
        _ => Err(Counter::Malformed),
    }
}

/// A source and a group.
pub type Flow = (Ipv4Addr, Ipv4Addr);

/// The header that a frame has inside any tag and tunnel, unchecked. A fragment other than the first
/// shows only its own.
pub fn innermost(frame: &[u8]) -> Option<Header> {
    let packet = frame.get(envelope::ethernet_length(frame)..)?;
    let header = Header::peek(packet).ok()?;
    let payload = packet.get(header.len()..).unwrap_or_default();
    let inner = match header.protocol() {
        _ if header.destination().is_multicast() || header.offset() != 0 => None,
        UDP => envelope::vxlan_contents(payload).and_then(innermost),
        protocol => tunnel::contents(protocol, payload).and_then(|it| Header::peek(it).ok()),
    };
    inner.or(Some(header))
}

/// The addresses in that header, or zeros if there is none.
pub fn flow(frame: &[u8]) -> Flow {
    innermost(frame).map_or(split(0), |header| (header.source(), header.destination()))
}

/// The source and the group of an untagged frame, as the cache takes them.
#[inline]
pub fn addresses(frame: &[u8]) -> u64 {
    u64::from_le_bytes(load(frame, ETHERNET + 12))
}

/// The group of an untagged frame.
#[inline]
pub fn group(frame: &[u8]) -> Ipv4Addr {
    split(addresses(frame)).1
}

/// A frame's source address.
#[inline]
pub fn sender(frame: &[u8]) -> Mac {
    Mac(load(frame, 6))
}

/// A frame's destination address.
#[inline]
pub fn addressee(frame: &[u8]) -> Mac {
    Mac(load(frame, 0))
}

/// A datagram that is ready to be copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prepared {
    /// The frame's length, without padding.
    pub len: u32,
    /// The source and the group, as the cache takes them.
    pub addresses: u64,
}

/// The source and the group in [`Prepared::addresses`].
#[inline]
pub fn split(addresses: u64) -> Flow {
    ((addresses as u32).to_le_bytes().into(), ((addresses >> 32) as u32).to_le_bytes().into())
}

#[inline]
fn load<const N: usize>(head: &[u8], at: usize) -> [u8; N] {
    head[at..].first_chunk().copied().unwrap_or([0; N])
}

/// Checks any datagram, completes its UDP checksum if need be, and rewrites it. The flag says
/// whether the checksum changed.
pub fn prepare(frame: &mut [u8]) -> Result<(Prepared, bool), Counter> {
    let packet = frame.get_mut(ETHERNET..).ok_or(Counter::Malformed)?;
    let header = Header::parse(packet)?;
    if header.protocol() == IGMP || !is_routable_group(header.destination()) {
        return Err(Counter::Malformed);
    }
    if !is_routable_source(header.source()) {
        return Err(Counter::BadSource);
    }
    let completed = header.protocol() == UDP
        && !header.is_fragment()
        && checksum::complete_udp(&header.0[12..], &mut packet[header.len()..header.total()]);
    // Only now, because a program on this machine may still get it.
    if header.ttl() <= 1 {
        return Err(Counter::TtlExpired);
    }
    rewrite(frame, header.destination());
    let addresses = u64::from_le_bytes(load(&header.0, 12));
    Ok((Prepared { len: (ETHERNET + header.total()) as u32, addresses }, completed))
}

/// Does what [`prepare`] would to a sound datagram with no options and no unfinished checksum, in a
/// frame of `len` bytes. It leaves any other frame as it is.
#[inline]
pub fn prepare_plain(head: &mut [u8; HEAD], len: u32) -> Option<Prepared> {
    let word = |at| u64::from(u32::from_le_bytes(load(head, at)));
    let half = |at| u64::from(u16::from_le_bytes(load(head, at)));
    let addresses = addresses(head);
    let (source, group) = split(addresses);
    let total = u32::from(u16::from_be_bytes(load(head, 16)));
    // A one's complement sum is a sum modulo 0xffff, in either byte order (RFC 1071).
    let address_sum = word(26) + word(30);
    let header_sum = address_sum + word(14) + word(18) + word(22);
    let pseudo_sum = address_sum + (u64::from(UDP) << 8) + half(38);
    let plain = word(12) & 0xff_ffff == 0x45_0008
        && (IP as u32..=len.saturating_sub(ETHERNET as u32)).contains(&total)
        && head[22] > 1
        && head[23] != IGMP
        && is_routable_group(group)
        && is_routable_source(source)
        && header_sum.is_multiple_of(0xffff)
        && !(pseudo_sum + (half(40) ^ 0xffff)).is_multiple_of(0xffff);
    plain.then(|| {
        rewrite(head, group);
        Prepared { len: ETHERNET as u32 + total, addresses }
    })
}

/// Without vector instructions, every frame is left to [`prepare_plain`].
#[cfg(not(target_arch = "x86_64"))]
pub fn prepare_many(
    _: &mut crate::frames::Frames,
    _: &[crate::frames::Frame],
    _: &mut [u64],
) -> usize {
    0
}

/// Lowers the TTL, mends the checksum (RFC 1624) and addresses the frame to its group.
#[inline]
fn rewrite(frame: &mut [u8], group: Ipv4Addr) {
    let raised = u32::from(u16::from_le_bytes(load(frame, 24))) + 1;
    let checksum = (raised + u32::from(raised >= 0xffff)) as u16;
    frame[24..26].copy_from_slice(&checksum.to_le_bytes());
    frame[22] -= 1;
    frame[..6].copy_from_slice(&Mac::of_group(group).0);
}
