//! What stands before an IP packet on a VLAN (IEEE 802.1Q) or in VXLAN (RFC 7348, 5).
//!
//! An [`Envelope`] is made once for each link. Only the lengths, the type of service, the source
//! port and the inner destination are left for each packet.

use std::net::Ipv4Addr;

use pith_ipc::counters::Counter;
use pith_ipc::{Mac, Peer, VXLAN_PORT};

use super::{DONT_FRAGMENT, ETHERNET, ETHERTYPE_IPV4, Header, IP, UDP, checksum, load};

pub const ETHERTYPE_VLAN: [u8; 2] = [0x81, 0x00];
/// The length of a VLAN tag.
pub const TAG: usize = 4;
/// The UDP and VXLAN headers.
const SHIM: usize = 16;
const LONGEST: usize = ETHERNET + TAG + IP + SHIM + ETHERNET;
const VALID_VNI: u8 = 0x08;
const TTL: u8 = 64;
/// Source ports are those from here up.
const DYNAMIC_PORTS: u16 = 0xc000;
/// The tunnel takes no part in ECN, so it copies only the DSCP (RFC 6040, 4.1).
const DSCP: u8 = 0xfc;

/// The headers for one link.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    bytes: [u8; LONGEST],
    len: usize,
    /// For VXLAN, the sum of the outer IP header as it stands in `bytes`.
    outer_sum: Option<u16>,
}

impl Envelope {
    /// An Ethernet header, with a tag if there is one.
    pub fn ethernet(from: Mac, tag: Option<u16>) -> Self {
        let mut envelope = Self { bytes: [0; LONGEST], len: 0, outer_sum: None };
        envelope.push(&[&[0; 6], &from.0]);
        if let Some(tag) = tag {
            envelope.push(&[&ETHERTYPE_VLAN, &tag.to_be_bytes()]);
        }
        envelope.push(&[&ETHERTYPE_IPV4]);
        envelope
    }

    /// Extends an underlay's Ethernet header into a tunnel to `peer`, for frames `from` that address.
    ///
    /// The outer packet has DF, since a peer need not reassemble (4.3), and no UDP checksum.
    pub fn vxlan(mut self, next_hop: Mac, peer: &Peer, from: Mac) -> Self {
        self.bytes[..6].copy_from_slice(&next_hop.0);
        let ip = self.len;
        self.push(&[&[0x45, 0, 0, 0, 0, 0], &DONT_FRAGMENT.to_be_bytes(), &[TTL, UDP, 0, 0]]);
        self.push(&[&peer.local.octets(), &peer.remote.octets()]);
        self.outer_sum = Some(checksum::sum(&self.bytes[ip..self.len]));
        self.push(&[&[0, 0], &VXLAN_PORT.to_be_bytes(), &[0; 4]]);
        self.push(&[&[VALID_VNI, 0, 0, 0], &(peer.vni << 8).to_be_bytes()]);
        self.push(&[&[0; 6], &from.0, &ETHERTYPE_IPV4]);
        self
    }

    fn push(&mut self, parts: &[&[u8]]) {
        for part in parts {
            self.bytes[self.len..][..part.len()].copy_from_slice(part);
            self.len += part.len();
        }
    }

    /// The bytes that it puts before the IP packet.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn is_tunnel(&self) -> bool {
        self.outer_sum.is_some()
    }

    /// Fills in the headers at the start of a frame that is `to` that address, and whose IP packet
    /// is in place behind them.
    #[inline]
    pub fn seal(&self, frame: &mut [u8], to: Mac) {
        let (headers, packet) = frame.split_at_mut(self.len);
        headers.copy_from_slice(&self.bytes[..self.len]);
        self.finish(headers, (packet, packet.len()), to);
    }

    /// The finished headers for an IP packet of `length` bytes that begins with `header`.
    #[inline]
    pub fn sealed(&self, header: &[u8], length: usize, to: Mac) -> Self {
        let mut sealed = *self;
        self.finish(&mut sealed.bytes[..self.len], (header, length), to);
        sealed
    }

    #[inline]
    fn finish(&self, headers: &mut [u8], (packet, length): (&[u8], usize), to: Mac) {
        let (Some(outer_sum), Some(outer)) =
            (self.outer_sum, headers.last_chunk_mut::<{ IP + SHIM + ETHERNET }>())
        else {
            return headers[..6].copy_from_slice(&to.0);
        };
        let (total, service) = ((outer.len() + length) as u16, load::<2>(packet, 0)[1] & DSCP);
        let sum = checksum::fold(u64::from(outer_sum) + u64::from(total) + u64::from(service));
        // By addresses alone, so that a datagram's fragments keep to one path.
        let hash = u64::from_be_bytes(load(packet, 12)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        outer[1] = service;
        outer[2..4].copy_from_slice(&total.to_be_bytes());
        outer[10..12].copy_from_slice(&(!sum).to_be_bytes());
        outer[IP..][..2].copy_from_slice(&(DYNAMIC_PORTS | (hash >> 50) as u16).to_be_bytes());
        outer[IP + 4..][..2].copy_from_slice(&(total - IP as u16).to_be_bytes());
        outer[IP + SHIM..][..6].copy_from_slice(&to.0);
    }
}

/// A frame's VLAN, if it has a tag.
#[inline]
pub fn tag(frame: &[u8]) -> Option<u16> {
    let &[.., first, second, high, low] = frame.first_chunk::<{ 12 + TAG }>()?;
    ([first, second] == ETHERTYPE_VLAN).then_some(u16::from_be_bytes([high, low]) & 0xfff)
}

/// The bytes before a frame's IP packet.
pub fn ethernet_length(frame: &[u8]) -> usize {
    ETHERNET + tag(frame).map_or(0, |_| TAG)
}

/// Moves a tagged frame's addresses over its tag, and returns the frame that begins with them.
pub fn untag(frame: &mut [u8]) -> &mut [u8] {
    frame.copy_within(..12, TAG);
    &mut frame[TAG..]
}

/// What follows the headers of a UDP datagram, if it is VXLAN.
pub fn vxlan_contents(udp: &[u8]) -> Option<&[u8]> {
    let (shim, inner) = udp.split_first_chunk::<SHIM>()?;
    (shim[2..4] == VXLAN_PORT.to_be_bytes() && shim[8] & VALID_VNI != 0).then_some(inner)
}

/// The VNI and the outer source of a VXLAN packet, and the frame inside. The UDP checksum need not
/// be verified (RFC 7348, 5), and is not.
pub fn open_vxlan(frame: &mut [u8]) -> Result<(u32, Ipv4Addr, &mut [u8]), Counter> {
    let outer = Header::parse(&frame[ETHERNET..])?;
    let udp = &mut frame[ETHERNET + outer.len()..ETHERNET + outer.total()];
    vxlan_contents(udp).ok_or(Counter::Malformed)?;
    let length = usize::from(u16::from_be_bytes(load(udp, 4)));
    if outer.is_fragment() || !(SHIM + ETHERNET..=udp.len()).contains(&length) {
        return Err(Counter::Malformed);
    }
    Ok((u32::from_be_bytes(load(udp, 12)) >> 8, outer.source(), &mut udp[SHIM..length]))
}
