//! CBT's messages, and the header that both versions share (RFC 2189, 7.1).
//!
//! One [`Message`] type serves both versions, so that the protocol code need not know which it
//! speaks. A list too long for one packet is encoded as several.

mod v2;
mod v3;

#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::reader::{checksum, is_unicast};
use crate::scope::{Groups, Scope};
use crate::settings::Version;

/// The group on which CBT routers talk.
pub const ALL_CBT_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 15);

const HEADER_BYTES: usize = 4;
const ADDRESS_BYTES: u8 = 4;
/// pith's own option, which marks a join as a loop probe. Its one byte counts hops.
const PROBE_OPTION: u8 = 254;

/// A CBT control message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// HELLO, with the sender's preference.
    Hello(u8),
    /// JOIN_REQUEST, with the target core.
    Join(Ipv4Addr, Request),
    /// JOIN_ACK.
    Ack(Request),
    /// QUIT_NOTIFICATION.
    Quit(List),
    /// ECHO_REQUEST. In version 2 it lists nothing.
    EchoRequest(List),
    /// ECHO_REPLY.
    EchoReply(List),
    /// FLUSH_TREE. In version 2 it has no originator.
    Flush(List),
    /// The body of a bootstrap message (RFC 5059, 4.1).
    Bootstrap(Vec<u8>),
    /// The body of a candidate core advertisement (RFC 5059, 4.2).
    Advertisement(Vec<u8>),
}

/// What a join asks for, and its ack repeats.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The states. Only an inclusion list makes it more than one.
    pub scopes: Vec<Scope>,
    /// The router that first sent the join.
    pub originator: Ipv4Addr,
    /// The options.
    pub options: Options,
}

/// The options that are not part of a scope.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// The joiner only sends.
    pub unidirectional: bool,
    /// The groups exempted from the scopes.
    pub excluded: Vec<Ipv4Net>,
    /// The join is a loop probe that has made this many hops.
    pub probe: Option<u8>,
    /// The types and values of version 3 options that we do not know.
    pub unknown: Vec<(u8, Vec<u8>)>,
}

/// The contents of a quit, echo or flush.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List {
    /// The sender.
    pub originator: Ipv4Addr,
    /// The states.
    pub scopes: Vec<Scope>,
    /// The groups exempted from them.
    pub excluded: Vec<Ipv4Net>,
}

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It ends too soon, or its lengths disagree.
    #[error("the message is truncated")]
    Truncated,
    /// The checksum is wrong.
    #[error("the checksum is wrong")]
    Checksum,
    /// It is of another version.
    #[error("the message is of version {0}")]
    Version(u8),
    /// The type is not defined.
    #[error("message type {0} is unknown")]
    Type(u8),
    /// Its addresses are not IPv4's.
    #[error("the address length is {0}, not 4")]
    AddressLength(u8),
    /// An address cannot stand where it does.
    #[error("{0} is not valid in its field")]
    Address(Ipv4Addr),
    /// An option is missing or malformed.
    #[error("option {0} is missing or malformed")]
    Option(u8),
}

impl Message {
    /// Parses an IP payload.
    pub fn decode(version: Version, bytes: &[u8]) -> Result<Self, Error> {
        let ([first, address_bytes, _, _], body) =
            bytes.split_first_chunk().ok_or(Error::Truncated)?;
        if checksum(bytes) != [0, 0] {
            return Err(Error::Checksum);
        }
        if first >> 4 != version as u8 {
            return Err(Error::Version(first >> 4));
        }
        if *address_bytes != ADDRESS_BYTES {
            return Err(Error::AddressLength(*address_bytes));
        }
        match (first & 0x0f, version) {
            (7, _) => Ok(Self::Bootstrap(body.to_vec())),
            (8, _) => Ok(Self::Advertisement(body.to_vec())),
            (kind @ 9.., _) => Err(Error::Type(kind)),
            (kind, Version::V2) => v2::decode(kind, body),
            (kind, Version::V3) => v3::decode(kind, body),
        }
    }

    /// The IP payloads that carry this message, none longer than `room`.
    pub fn encode(&self, version: Version, room: usize) -> Vec<Vec<u8>> {
        let room = room.saturating_sub(HEADER_BYTES);
        let bodies = match version {
            Version::V2 => v2::encode(self, room),
            Version::V3 => v3::encode(self, room),
        };
        let with_header = |body: Vec<u8>| {
            let header = [(version as u8) << 4 | self.kind(), ADDRESS_BYTES, 0, 0];
            let mut bytes = [&header[..], &body].concat();
            let sum = checksum(&bytes);
            bytes[2..HEADER_BYTES].copy_from_slice(&sum);
            bytes
        };
        bodies.into_iter().map(with_header).collect()
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Hello(_) => 0,
            Self::Join(..) => 1,
            Self::Ack(_) => 2,
            Self::Quit(_) => 3,
            Self::EchoRequest(_) => 4,
            Self::EchoReply(_) => 5,
            Self::Flush(_) => 6,
            Self::Bootstrap(_) => 7,
            Self::Advertisement(_) => 8,
        }
    }

    /// The message of type `kind`, from 3 to 6, that carries `list`.
    fn listing(kind: u8, list: List) -> Self {
        match kind {
            3 => Self::Quit(list),
            4 => Self::EchoRequest(list),
            5 => Self::EchoReply(list),
            _ => Self::Flush(list),
        }
    }
}

/// Whether a payload of ours is a join, ack, quit or flush. These must leave in the order made.
pub fn changes_trees(payload: &[u8]) -> bool {
    payload.first().is_some_and(|first| matches!(first & 0x0f, 1 | 2 | 3 | 6))
}

/// Splits `N` addresses off the front.
fn take<const N: usize>(bytes: &[u8]) -> Result<([Ipv4Addr; N], &[u8]), Error> {
    let (words, _) = bytes.as_chunks::<4>();
    let front = words.first_chunk::<N>().ok_or(Error::Truncated)?;
    Ok((front.map(Ipv4Addr::from), &bytes[4 * N..]))
}

/// Reads addresses to the end.
fn addresses(bytes: &[u8]) -> Result<impl Iterator<Item = Ipv4Addr>, Error> {
    match bytes.as_chunks::<4>() {
        (words, []) => Ok(words.iter().copied().map(Ipv4Addr::from)),
        _ => Err(Error::Truncated),
    }
}

fn octets(addresses: impl IntoIterator<Item = Ipv4Addr>) -> Vec<u8> {
    addresses.into_iter().flat_map(|address| address.octets()).collect()
}

/// Reads a field that holds a routable group or the wildcard.
fn group(address: Ipv4Addr) -> Result<Groups, Error> {
    match address.octets() {
        [0, 0, 0, 0] => Ok(Groups::WILDCARD),
        [224, 0, 0, _] => Err(Error::Address(address)),
        _ if address.is_multicast() => Ok(address.into()),
        _ => Err(Error::Address(address)),
    }
}

/// Reads a field that holds a core.
fn core(address: Ipv4Addr) -> Result<Ipv4Addr, Error> {
    if is_unicast(address) { Ok(address) } else { Err(Error::Address(address)) }
}

/// A join. Its wildcard stands for all the groups of the target core, and it names no other core.
fn join(target: Ipv4Addr, mut request: Request) -> Result<Message, Error> {
    for scope in &mut request.scopes {
        match scope.groups {
            Groups::WILDCARD => scope.groups = Groups::Core(target),
            Groups::Core(other) if other != target => return Err(Error::Address(other)),
            _ => {}
        }
    }
    Ok(Message::Join(core(target)?, request))
}
