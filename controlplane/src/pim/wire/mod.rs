//! PIM's messages (RFC 7761, 4.9), and the header before the bodies of RFC 5059.

mod hello;
mod join_prune;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

pub use self::hello::{Hello, PruneDelay};
pub use self::join_prune::{Entry, GroupSet, JoinPrune};
use crate::reader::{Reader, Truncated, checksum, is_routable, is_unicast};

/// The group on which PIM routers talk.
pub const ALL_PIM_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 13);
/// The holdtime of what never expires.
pub const FOREVER: u16 = u16::MAX;

const VERSION: u8 = 2;
const HEADER_LEN: usize = 4;
/// All of a Register that its checksum covers.
const REGISTER_HEADER_LEN: usize = 8;
/// The address family and encoding type that open every encoded address.
const NATIVE_IPV4: [u8; 2] = [1, 0];
const NULL_REGISTER: u8 = 0x40;
const NO_FORWARD: u8 = 0x80;
const BIDIR: u8 = 0x80;
const RPT_BIT: u32 = 1 << 31;

/// A PIM message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Hello.
    Hello(Hello),
    /// Register, without its datagram. It is always encoded as a Null-Register: only the workers
    /// send the other kind.
    Register(Channel),
    /// Register-Stop.
    RegisterStop(Channel),
    /// Join/Prune.
    JoinPrune(JoinPrune),
    /// Bootstrap (RFC 5059, 4.1).
    Bootstrap {
        /// It is for a new neighbour, and is not to be flooded.
        no_forward: bool,
        /// What follows the header.
        body: Vec<u8>,
    },
    /// Assert.
    Assert(Channel, Metric),
    /// The body of a Candidate-RP-Advertisement (RFC 5059, 4.2).
    Advertisement(Vec<u8>),
}

/// (S,G), or (*,G). A group's (*,G) sorts just before its sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Channel {
    /// G.
    pub group: Ipv4Addr,
    /// S, or `0.0.0.0`.
    pub source: Ipv4Addr,
}

impl Channel {
    /// (*,G).
    pub const fn shared(group: Ipv4Addr) -> Self {
        Self { group, source: Ipv4Addr::UNSPECIFIED }
    }

    /// Whether this is (*,G).
    pub const fn is_shared(self) -> bool {
        self.source.is_unspecified()
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.is_shared() {
            true => write!(f, "(*,{})", self.group),
            false => write!(f, "({},{})", self.source, self.group),
        }
    }
}

/// A router's claim in an Assert. The least wins (4.6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Metric {
    /// It forwards on the shared tree.
    pub rpt: bool,
    /// The preference of the protocol that gave it its route, in 31 bits.
    pub preference: u32,
    /// That route's metric.
    pub route: u32,
}

impl Metric {
    /// That of an AssertCancel.
    pub const INFINITE: Self = Self { rpt: true, preference: !RPT_BIT, route: u32::MAX };
}

/// Why bytes are not a message that we can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It ends inside a field, or before all that it announces.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// The checksum is wrong.
    #[error("the checksum is wrong")]
    Checksum,
    /// It is of another version.
    #[error("the message is of version {0}")]
    Version(u8),
    /// Its type belongs to another mode of PIM, or to none.
    #[error("message type {0} is not supported")]
    Type(u8),
    /// An address is not IPv4's, or has attributes.
    #[error("an address is not in native IPv4 encoding")]
    Encoding,
    /// A field holds what it cannot.
    #[error("the {0} is invalid")]
    Invalid(&'static str),
}

impl Message {
    /// Parses an IP payload.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let (&[first, flags, _, _], body) = bytes.split_first_chunk().ok_or(Truncated)?;
        if first >> 4 != VERSION {
            return Err(Error::Version(first >> 4));
        }
        let kind = first & 0x0f;
        let header = bytes.get(..REGISTER_HEADER_LEN).filter(|_| kind == 1);
        if !header.into_iter().chain([bytes]).any(|covered| checksum(covered) == [0, 0]) {
            return Err(Error::Checksum);
        }
        let reader = &mut Reader::new(body);
        Ok(match kind {
            0 => Self::Hello(Hello::decode(reader)?),
            1 => Self::Register(decode_register(reader)?),
            2 => Self::RegisterStop(decode_channel(reader)?),
            3 => Self::JoinPrune(JoinPrune::decode(reader)?),
            4 => Self::Bootstrap { no_forward: flags & NO_FORWARD != 0, body: body.to_vec() },
            5 => {
                let (channel, first, route) =
                    (decode_channel(reader)?, reader.u32()?, reader.u32()?);
                let rpt = first & RPT_BIT != 0;
                require(rpt || !channel.is_shared(), "source")?;
                Self::Assert(channel, Metric { rpt, preference: first & !RPT_BIT, route })
            }
            8 => Self::Advertisement(body.to_vec()),
            _ => return Err(Error::Type(kind)),
        })
    }

    /// The IP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; HEADER_LEN];
        let kind = match self {
            Self::Hello(hello) => {
                hello.encode(&mut bytes);
                0
            }
            Self::Register(channel) => {
                encode_null_register(*channel, &mut bytes);
                1
            }
            Self::RegisterStop(channel) => {
                encode_channel(*channel, &mut bytes);
                2
            }
            Self::JoinPrune(message) => {
                message.encode(&mut bytes);
                3
            }
            Self::Bootstrap { no_forward, body } => {
                bytes[1] = u8::from(*no_forward) * NO_FORWARD;
                bytes.extend(body);
                4
            }
            Self::Assert(channel, metric) => {
                encode_channel(*channel, &mut bytes);
                bytes.extend(((u32::from(metric.rpt) * RPT_BIT) | metric.preference).to_be_bytes());
                bytes.extend(metric.route.to_be_bytes());
                5
            }
            Self::Advertisement(body) => {
                bytes.extend(body);
                8
            }
        };
        bytes[0] = VERSION << 4 | kind;
        let sum = checksum(if kind == 1 { &bytes[..REGISTER_HEADER_LEN] } else { &bytes });
        bytes[2..HEADER_LEN].copy_from_slice(&sum);
        bytes
    }
}

fn require(valid: bool, field: &'static str) -> Result<(), Error> {
    if valid { Ok(()) } else { Err(Error::Invalid(field)) }
}

fn decode_register(reader: &mut Reader) -> Result<Channel, Error> {
    let (_flags, header) = (reader.u32()?, reader.array::<20>()?);
    let has_options = header[0] & 0x0f > 5;
    require(has_options || header[10..12] == [0, 0] || checksum(&header) == [0, 0], "IP header")?;
    let addresses = &mut Reader::new(&header[12..]);
    let (source, group) = (addresses.address()?, addresses.address()?);
    require(is_unicast(source), "source")?;
    require(is_routable(group), "group").map(|()| Channel { group, source })
}

fn encode_null_register(Channel { group, source }: Channel, bytes: &mut Vec<u8>) {
    let fixed = [0x45, 0, 0, 20, 0, 0, 0, 0, 1, 103, 0, 0];
    let mut header = [&fixed[..], &source.octets(), &group.octets()].concat();
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum);
    bytes.extend([NULL_REGISTER, 0, 0, 0]);
    bytes.extend(header);
}

fn decode_channel(reader: &mut Reader) -> Result<Channel, Error> {
    let group = decode_group(reader)?.ok_or(Error::Invalid("group"))?;
    let source = decode_unicast(reader)?;
    require(source.is_unspecified() || is_unicast(source), "source")?;
    Ok(Channel { group, source })
}

fn encode_channel(channel: Channel, bytes: &mut Vec<u8>) {
    encode_prefix(0, channel.group, bytes);
    encode_unicast(channel.source, bytes);
}

fn decode_family(reader: &mut Reader) -> Result<(), Error> {
    if reader.array()? == NATIVE_IPV4 { Ok(()) } else { Err(Error::Encoding) }
}

fn decode_unicast(reader: &mut Reader) -> Result<Ipv4Addr, Error> {
    decode_family(reader)?;
    Ok(reader.address()?)
}

fn encode_unicast(address: Ipv4Addr, bytes: &mut Vec<u8>) {
    bytes.extend(NATIVE_IPV4);
    bytes.extend(address.octets());
}

/// An encoded group address, unless it is other than one routable group in sparse mode.
fn decode_group(reader: &mut Reader) -> Result<Option<Ipv4Addr>, Error> {
    decode_family(reader)?;
    let ([flags, length], group) = (reader.array()?, reader.address()?);
    Ok((flags & BIDIR == 0 && length == 32 && is_routable(group)).then_some(group))
}

/// An encoded group or source address.
fn encode_prefix(flags: u8, address: Ipv4Addr, bytes: &mut Vec<u8>) {
    bytes.extend(NATIVE_IPV4);
    bytes.extend([flags, 32]);
    bytes.extend(address.octets());
}
