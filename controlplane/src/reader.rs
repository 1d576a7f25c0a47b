//! What every wire format needs: a cursor that cannot run off the end, and the checksum.

use std::net::Ipv4Addr;

use etherparse::checksum::Sum16BitWords;

/// A message ends before all that it announces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the message is cut short")]
pub struct Truncated;

/// What is left of a message. Numbers are in network order.
pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Truncated> {
        self.0.split_off(..len).ok_or(Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Truncated> {
        self.bytes(N)?.try_into().or(Err(Truncated))
    }

    pub fn u16(&mut self) -> Result<u16, Truncated> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Truncated> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self) -> Result<Ipv4Addr, Truncated> {
        self.array().map(Ipv4Addr::from_octets)
    }

    pub fn addresses(&mut self, count: usize) -> Result<Vec<Ipv4Addr>, Truncated> {
        (0..count).map(|_| self.address()).collect()
    }
}

/// Whether an address that a message names can be that of another machine.
pub(crate) fn is_unicast(address: Ipv4Addr) -> bool {
    !matches!(address.octets()[0], 0 | 127 | 224..)
}

/// Whether routers may forward to `group`.
pub(crate) fn is_routable(group: Ipv4Addr) -> bool {
    group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _])
}

/// The Internet checksum (RFC 1071). It is zero over a message that holds the right one.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}
