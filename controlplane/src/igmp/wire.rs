//! The messages of all three versions of IGMP (RFC 3376, sections 4 and 7.1).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Version;
use crate::reader::{Reader, Truncated, checksum};

/// Where general queries go.
pub const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
/// Where version 2 leaves go.
pub const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
/// Where version 3 reports go.
pub const ALL_V3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);
/// The group that a designated router's heartbeat asks about. It is never assigned (RFC 1112, 4),
/// so no host answers.
pub const HEARTBEAT: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 0);

/// The unit of Max Resp Code, and so the least time that a host can be given to answer.
pub const RESPONSE_UNIT: Duration = Duration::from_millis(100);
/// How long version 1 hosts take to answer, whatever the query says.
pub const V1_RESPONSE_TIME: Duration = Duration::from_secs(10);

const QUERY: u8 = 0x11;
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;

const SUPPRESS: u8 = 0x08;
const QRV: u8 = 0x07;

/// An IGMP message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A query of any version.
    Query(Query),
    /// A version 1 host wants a group.
    V1Report(Ipv4Addr),
    /// A version 2 host wants a group.
    V2Report(Ipv4Addr),
    /// A version 2 host no longer does.
    Leave(Ipv4Addr),
    /// What a version 3 host wants. Records of unknown types are left out (4.2.12).
    V3Report(Vec<Record>),
}

/// A membership query. What its version cannot express is zero, false or empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// Its version.
    pub version: Version,
    /// How long hosts may take to answer. Sent rounded down.
    pub max_response: Duration,
    /// The group asked about; `0.0.0.0` is all of them.
    pub group: Ipv4Addr,
    /// The S flag: other routers are to leave their timers alone.
    pub suppress: bool,
    /// The querier's robustness variable.
    pub robustness: u8,
    /// The querier's query interval. Sent rounded up, so that nobody gives up on it early.
    pub interval: Duration,
    /// The sources asked about.
    pub sources: Vec<Ipv4Addr>,
}

/// What a version 3 report says about one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// How the sources are to be read.
    pub kind: RecordKind,
    /// The group.
    pub group: Ipv4Addr,
    /// The sources.
    pub sources: Vec<Ipv4Addr>,
}

/// The record types of section 4.2.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum RecordKind {
    /// The host wants only these sources.
    IsInclude = 1,
    /// The host wants all but these.
    IsExclude = 2,
    /// From now on it wants only these. With none, that is a leave.
    ToInclude = 3,
    /// From now on it wants all but these. With none, that is a plain join.
    ToExclude = 4,
    /// It wants these too.
    Allow = 5,
    /// It no longer wants these.
    Block = 6,
}

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It ends inside a field, or before all that it announces.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// Its checksum is wrong.
    #[error("the checksum is wrong")]
    Checksum,
    /// It belongs to another user of IP protocol 2, such as DVMRP or mtrace.
    #[error("type {0:#04x} is unknown")]
    UnknownType(u8),
}

impl Message {
    /// Parses an IP payload. Bytes after the message count only towards the checksum.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let [kind, code, _, _, word @ ..] = reader.array::<8>()?;
        if checksum(bytes) != [0, 0] {
            return Err(Error::Checksum);
        }
        let group = Ipv4Addr::from(word);
        Ok(match kind {
            QUERY => Self::Query(Query::decode(code, group, reader)?),
            V1_REPORT => Self::V1Report(group),
            V2_REPORT => Self::V2Report(group),
            LEAVE => Self::Leave(group),
            V3_REPORT => {
                let count = u16::from_be_bytes([word[2], word[3]]);
                let records = (0..count).filter_map(|_| Record::decode(&mut reader).transpose());
                Self::V3Report(records.collect::<Result<_, _>>()?)
            }
            _ => return Err(Error::UnknownType(kind)),
        })
    }

    /// The IP payload. The caller keeps its lists within the MTU.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = match self {
            Self::Query(query) => query.encode(),
            Self::V1Report(group) => header(V1_REPORT, 0, group.to_bits()),
            Self::V2Report(group) => header(V2_REPORT, 0, group.to_bits()),
            Self::Leave(group) => header(LEAVE, 0, group.to_bits()),
            Self::V3Report(records) => {
                let mut bytes = header(V3_REPORT, 0, records.len() as u32);
                for record in records {
                    bytes.extend([record.kind as u8, 0]);
                    bytes.extend((record.sources.len() as u16).to_be_bytes());
                    bytes.extend(record.group.octets());
                    bytes.extend(record.sources.iter().flat_map(Ipv4Addr::octets));
                }
                bytes
            }
        };
        let sum = checksum(&bytes);
        bytes[2..4].copy_from_slice(&sum);
        bytes
    }

    /// The IP destination that it is sent to.
    pub fn destination(&self) -> Ipv4Addr {
        match self {
            Self::Query(query) if query.is_general() || query.group == HEARTBEAT => ALL_SYSTEMS,
            Self::Query(Query { group, .. }) | Self::V1Report(group) | Self::V2Report(group) => {
                *group
            }
            Self::Leave(_) => ALL_ROUTERS,
            Self::V3Report(_) => ALL_V3_ROUTERS,
        }
    }
}

impl Query {
    /// A query about a group, or about all, that says nothing of its sender.
    pub fn new(version: Version, group: Ipv4Addr, max_response: Duration) -> Self {
        let (suppress, robustness, interval, sources) = Default::default();
        Self { version, max_response, group, suppress, robustness, interval, sources }
    }

    /// Whether it asks about all groups.
    pub fn is_general(&self) -> bool {
        self.group.is_unspecified()
    }

    /// How many sources fit behind an IP header with Router Alert (4.1.8).
    pub fn max_sources(mtu: u32) -> usize {
        (mtu.clamp(68, 65_535) as usize - 24 - 12) / 4
    }

    /// What the other routers read when `interval` is sent.
    pub fn rounded_interval(interval: Duration) -> Duration {
        Duration::from_secs(expand(interval_code(interval)).into())
    }

    fn decode(code: u8, group: Ipv4Addr, mut rest: Reader) -> Result<Self, Truncated> {
        if rest.is_empty() {
            return Ok(match code {
                // RFC 1112, appendix I: the group of a query is ignored.
                0 => Self::new(Version::V1, Ipv4Addr::UNSPECIFIED, V1_RESPONSE_TIME),
                _ => Self::new(Version::V2, group, RESPONSE_UNIT * code.into()),
            });
        }
        let [flags, qqic] = rest.array()?;
        let count = rest.u16()?;
        Ok(Self {
            suppress: flags & SUPPRESS != 0,
            robustness: flags & QRV,
            interval: Duration::from_secs(expand(qqic).into()),
            sources: rest.addresses(count.into())?,
            ..Self::new(Version::V3, group, RESPONSE_UNIT * expand(code))
        })
    }

    fn encode(&self) -> Vec<u8> {
        let tenths = self.max_response.as_millis() / RESPONSE_UNIT.as_millis();
        let code = match self.version {
            Version::V1 => 0,
            Version::V2 => tenths.clamp(1, 255) as u8,
            Version::V3 => (0..=255).rfind(|code| u128::from(expand(*code)) <= tenths).unwrap_or(0),
        };
        let mut bytes = header(QUERY, code, self.group.to_bits());
        if self.version == Version::V3 {
            let qrv = if self.robustness > QRV { 0 } else { self.robustness };
            let flags = if self.suppress { SUPPRESS | qrv } else { qrv };
            bytes.extend([flags, interval_code(self.interval)]);
            bytes.extend((self.sources.len() as u16).to_be_bytes());
            bytes.extend(self.sources.iter().flat_map(Ipv4Addr::octets));
        }
        bytes
    }
}

impl Record {
    fn decode(reader: &mut Reader) -> Result<Option<Self>, Truncated> {
        let [kind, auxiliary_words] = reader.array()?;
        let count = reader.u16()?;
        let group = reader.address()?;
        let sources = reader.addresses(count.into())?;
        reader.bytes(usize::from(auxiliary_words) * 4)?;
        Ok(RecordKind::from_repr(kind).map(|kind| Self { kind, group, sources }))
    }
}

fn header(kind: u8, code: u8, word: u32) -> Vec<u8> {
    [[kind, code, 0, 0], word.to_be_bytes()].concat()
}

/// The value of a Max Resp Code or QQIC, which from 128 up is floating-point (4.1.1, 4.1.7).
fn expand(code: u8) -> u32 {
    let code = u32::from(code);
    if code < 128 { code } else { (code & 0x0f | 0x10) << ((code >> 4 & 0x07) + 3) }
}

fn interval_code(interval: Duration) -> u8 {
    (0..=255).find(|code| Duration::from_secs(expand(*code).into()) >= interval).unwrap_or(255)
}
