//! The border's two messages, behind the header of either version of CBT. Both are pith's own.
//!
//! A BR_HELLO is a HELLO of the worst preference with an option of type 0, which RFC 2189 sets aside
//! for it. Its length of 9 tells it from the empty option of an ordinary HELLO. A channel report has
//! the unassigned type 15.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};
use strum::FromRepr;

use crate::reader::{Reader, checksum, is_routable, is_unicast};
use crate::settings::Version;

const HELLO: u8 = 0;
const REPORT: u8 = 15;
const ADDRESS_BYTES: u8 = 4;

/// What a candidate is, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromRepr, Serialize, Deserialize)]
#[repr(u8)]
pub enum Rank {
    Designated,
    Candidate,
    /// Designated, but with no PIM neighbour.
    CutOffDesignated,
    CutOffCandidate,
    Leaving,
}

impl Rank {
    pub fn new(cut_off: bool, designated: bool) -> Self {
        match (cut_off, designated) {
            (false, true) => Self::Designated,
            (false, false) => Self::Candidate,
            (true, true) => Self::CutOffDesignated,
            (true, false) => Self::CutOffCandidate,
        }
    }

    pub fn is_designated(self) -> bool {
        matches!(self, Self::Designated | Self::CutOffDesignated)
    }
}

/// A candidate's rank, and its lowest address on a CBT link. The least wins.
pub type Claim = (Rank, Ipv4Addr);

/// Some sources that members want of a group, for so many seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub group: Ipv4Addr,
    pub holdtime: u16,
    pub sources: Vec<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello { core: Ipv4Addr, claim: Claim },
    Report(Report),
}

/// The message is ours, but is cut short or has a field that cannot be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// What comes between the header of a BR_HELLO and the value of its option.
fn preamble(version: Version) -> &'static [u8] {
    match version {
        Version::V2 => &[u8::MAX, 0, 9],
        Version::V3 => &[4, 2, 0, 0, 1, 1, u8::MAX, 0, 0, 9],
    }
}

impl Message {
    /// Parses an IP payload. `None` is for CBT itself to take or to refuse.
    pub fn decode(version: Version, bytes: &[u8]) -> Option<Result<Self, Malformed>> {
        let (&[first, ADDRESS_BYTES, _, _], body) = bytes.split_first_chunk()? else { return None };
        let message = match first ^ (version as u8) << 4 {
            HELLO => Self::decode_hello(Reader::new(body.strip_prefix(preamble(version))?)),
            REPORT => Self::decode_report(Reader::new(body)),
            _ => return None,
        };
        (checksum(bytes) == [0, 0]).then_some(message.ok_or(Malformed))
    }

    fn decode_hello(mut reader: Reader) -> Option<Self> {
        let ([rank], core) = (reader.array().ok()?, reader.address().ok()?);
        Some(Self::Hello { core, claim: (Rank::from_repr(rank)?, reader.address().ok()?) })
    }

    fn decode_report(mut reader: Reader) -> Option<Self> {
        let (group, holdtime, count) =
            (reader.address().ok()?, reader.u16().ok()?, reader.u16().ok()?);
        let sources = reader.addresses(count.into()).ok()?;
        let is_valid = is_routable(group) && sources.iter().copied().all(is_unicast);
        is_valid.then_some(Self::Report(Report { group, holdtime, sources }))
    }

    pub fn encode(&self, version: Version) -> Vec<u8> {
        let mut bytes = vec![(version as u8) << 4, ADDRESS_BYTES, 0, 0];
        match self {
            Self::Hello { core, claim: (rank, identity) } => {
                bytes.extend(preamble(version));
                bytes.push(*rank as u8);
                bytes.extend([core, identity].iter().flat_map(|address| address.octets()));
                bytes.resize(bytes.len().next_multiple_of(4), 0);
            }
            Self::Report(Report { group, holdtime, sources }) => {
                bytes[0] |= REPORT;
                bytes.extend(group.octets());
                bytes.extend([*holdtime, sources.len() as u16].map(u16::to_be_bytes).concat());
                bytes.extend(sources.iter().flat_map(Ipv4Addr::octets));
            }
        }
        let sum = checksum(&bytes);
        bytes[2..4].copy_from_slice(&sum);
        bytes
    }
}
