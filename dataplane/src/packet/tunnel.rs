//! The two wrappings of a datagram: IP-in-IP (RFC 2003) and PIM's Register (RFC 7761, 4.9.3).

use std::net::Ipv4Addr;

use pith_ipc::counters::Counter;

use super::{Header, IP, IP_IN_IP, PIM, checksum};
use crate::Ingress;

const TTL: u8 = 64;
/// Version 2 and type 1, the checksum of these eight bytes, and no flags.
const REGISTER: [u8; 8] = [0x21, 0, 0xde, 0xff, 0, 0, 0, 0];
const NULL_REGISTER: u8 = 0x40;

/// A kind of tunnel.
#[derive(Clone, Copy, Debug)]
pub enum Wrapping {
    IpInIp,
    Register,
}

impl Wrapping {
    /// What stands between the outer header and the datagram.
    pub fn shim(self) -> &'static [u8] {
        match self {
            Self::IpInIp => &[],
            Self::Register => &REGISTER,
        }
    }

    /// The outer header for a `payload` that is the shim and then a datagram.
    ///
    /// It never has DF set, whatever the inner one has: a multicast sender is not told to send
    /// less, so a full-size datagram can only get through in fragments.
    pub fn header(self, payload: &[u8], id: u16, local: Ipv4Addr, remote: Ipv4Addr) -> [u8; IP] {
        let protocol = if matches!(self, Self::IpInIp) { IP_IN_IP } else { PIM };
        let type_of_service = payload.get(self.shim().len() + 1).copied().unwrap_or(0);
        let mut header = [0; IP];
        header[..2].copy_from_slice(&[0x45, type_of_service]);
        header[2..4].copy_from_slice(&((IP + payload.len()) as u16).to_be_bytes());
        header[4..6].copy_from_slice(&id.to_be_bytes());
        header[8..10].copy_from_slice(&[TTL, protocol]);
        header[12..16].copy_from_slice(&local.octets());
        header[16..].copy_from_slice(&remote.octets());
        checksum::seal(&mut header);
        header
    }
}

/// Whether a PIM message is a Register with a datagram in it.
pub fn is_data_register(message: &[u8]) -> bool {
    matches!(*message, [kind, _, _, _, flags, _, _, _, ..] if kind == REGISTER[0] && flags & NULL_REGISTER == 0)
}

/// What follows the shim in a packet's `payload`, if it is a tunnel's.
pub fn contents(protocol: u8, payload: &[u8]) -> Option<&[u8]> {
    match protocol {
        IP_IN_IP => Some(payload),
        PIM if is_data_register(payload) => payload.get(REGISTER.len()..),
        _ => None,
    }
}

/// The datagram, unchecked, at the end of a tunnel packet's whole `payload`.
pub fn unwrap<'a>(outer: &Header, payload: &'a [u8]) -> Result<&'a [u8], Counter> {
    let datagram = contents(outer.protocol(), payload).ok_or(Counter::Malformed)?;
    // The checksum should leave the datagram out, but one that covers it is accepted too (4.9.3).
    let right = outer.protocol() == IP_IN_IP
        || checksum::sum(&payload[..REGISTER.len()]) == 0xffff
        || checksum::sum(payload) == 0xffff;
    right.then_some(datagram).ok_or(Counter::BadChecksum)
}

/// How the datagram under this header has come.
pub fn ingress(outer: &Header) -> Ingress {
    match outer.protocol() {
        IP_IN_IP => Ingress::Decapsulated,
        _ => Ingress::Register { from: outer.source(), to: outer.destination() },
    }
}
