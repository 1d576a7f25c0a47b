//! The bodies of the two messages of RFC 5059, section 4: what follows the CBT or PIM header.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::reader::{Reader, Truncated, is_unicast};
pub use crate::scope::ALL_GROUPS;

/// The address family and encoding type that open every encoded address.
const NATIVE_IPV4: [u8; 2] = [1, 0];
const BIDIR: u8 = 0x80;
const ADMIN_SCOPE: u8 = 0x01;

const HEADER_LEN: usize = 10;
const RANGE_LEN: usize = 12;
const CORE_LEN: usize = 10;

/// A bootstrap message, or one semantic fragment of it (4.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// Shared by the fragments of one message.
    pub tag: u16,
    /// Groups that agree in this many leading bits share a core.
    pub hash_mask_len: u8,
    /// The router that originated it.
    pub bsr: Weight,
    /// The cores of some ranges of groups.
    pub ranges: Vec<Range>,
}

/// A bootstrap router and its claim to be one. The greatest wins (3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Weight {
    /// Its priority.
    pub priority: u8,
    /// Its address.
    pub address: Ipv4Addr,
}

/// An encoded group address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Groups {
    /// The groups.
    pub prefix: Ipv4Net,
    /// The B bit: they are for BIDIR-PIM.
    pub bidir: bool,
    /// The Z bit: they are an administrative scope zone.
    pub admin_scope: bool,
}

/// What one fragment says about a range of groups.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Range {
    /// The range.
    pub groups: Groups,
    /// How many cores the whole message lists for it. Zero withdraws the range.
    pub total: u8,
    /// Those in this fragment.
    pub cores: Vec<Core>,
}

/// A candidate core, which the RFC calls an RP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Core {
    /// Its address.
    pub address: Ipv4Addr,
    /// For how many seconds it stands. Zero withdraws it.
    pub holdtime: u16,
    /// The lowest wins.
    pub priority: u8,
}

/// A candidate's offer to the bootstrap router (4.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    /// The candidate.
    pub core: Core,
    /// The ranges that it would serve; at most 255.
    pub groups: Vec<Groups>,
}

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It ends inside a field, or before all that it announces.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// A field holds what it cannot.
    #[error("the {0} is invalid")]
    Invalid(&'static str),
}

impl Fragment {
    /// Parses a body.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let tag = reader.u16()?;
        let [hash_mask_len, priority] = reader.array()?;
        let bsr = Weight { priority, address: decode_unicast(&mut reader)? };
        require(hash_mask_len <= 32, "hash mask length")?;
        let mut ranges = Vec::new();
        while !reader.is_empty() {
            ranges.push(Range::decode(&mut reader)?);
        }
        Ok(Self { tag, hash_mask_len, bsr, ranges })
    }

    /// Bodies of at most `max_len` bytes that together say all of this. A range is spread over
    /// several only if it does not fit in one (4.1.1).
    pub fn encode(&self, max_len: usize) -> Vec<Vec<u8>> {
        let mut header = self.tag.to_be_bytes().to_vec();
        header.extend([self.hash_mask_len, self.bsr.priority]);
        encode_unicast(self.bsr.address, &mut header);

        let most_cores = (max_len.saturating_sub(HEADER_LEN + RANGE_LEN) / CORE_LEN).max(1);
        let (mut bodies, mut body) = (Vec::new(), header.clone());
        for range in &self.ranges {
            let withdrawal = range.cores.is_empty().then_some(&[][..]);
            for cores in range.cores.chunks(most_cores).chain(withdrawal) {
                let len = body.len() + RANGE_LEN + cores.len() * CORE_LEN;
                if len > max_len && body.len() > HEADER_LEN {
                    bodies.push(std::mem::replace(&mut body, header.clone()));
                }
                range.groups.encode(&mut body);
                body.extend([range.total, cores.len() as u8, 0, 0]);
                for core in cores {
                    encode_unicast(core.address, &mut body);
                    body.extend(core.holdtime.to_be_bytes());
                    body.extend([core.priority, 0]);
                }
            }
        }
        bodies.push(body);
        bodies
    }
}

impl Range {
    /// A range with all its cores, of which there are at most 255.
    pub fn whole(prefix: Ipv4Net, cores: Vec<Core>) -> Self {
        Self { groups: prefix.into(), total: cores.len() as u8, cores }
    }

    fn decode(reader: &mut Reader) -> Result<Self, Error> {
        let groups = Groups::decode(reader)?;
        let [total, count, _, _] = reader.array()?;
        require(count <= total, "count of cores")?;
        let cores = (0..count).map(|_| {
            let (address, holdtime) = (decode_unicast(reader)?, reader.u16()?);
            let [priority, _] = reader.array()?;
            Ok(Core { address, holdtime, priority })
        });
        Ok(Self { groups, total, cores: cores.collect::<Result<_, Error>>()? })
    }
}

impl Advertisement {
    /// Parses a body. One that names no range offers all groups (3.3).
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let [count, priority] = reader.array()?;
        let (holdtime, address) = (reader.u16()?, decode_unicast(&mut reader)?);
        let groups = match count {
            0 => vec![ALL_GROUPS.into()],
            _ => (0..count).map(|_| Groups::decode(&mut reader)).collect::<Result<_, _>>()?,
        };
        Ok(Self { core: Core { address, holdtime, priority }, groups })
    }

    /// The body.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = vec![self.groups.len() as u8, self.core.priority];
        body.extend(self.core.holdtime.to_be_bytes());
        encode_unicast(self.core.address, &mut body);
        self.groups.iter().for_each(|groups| groups.encode(&mut body));
        body
    }
}

impl From<Ipv4Net> for Groups {
    fn from(prefix: Ipv4Net) -> Self {
        Self { prefix: prefix.trunc(), bidir: false, admin_scope: false }
    }
}

impl Groups {
    fn decode(reader: &mut Reader) -> Result<Self, Error> {
        require(reader.array()? == NATIVE_IPV4, "address family")?;
        let [flags, len] = reader.array()?;
        let prefix = Ipv4Net::new(reader.address()?, len).or(Err(Error::Invalid("mask length")))?;
        require(ALL_GROUPS.contains(&prefix), "group range")?;
        Ok(Self {
            bidir: flags & BIDIR != 0,
            admin_scope: flags & ADMIN_SCOPE != 0,
            ..prefix.into()
        })
    }

    fn encode(&self, body: &mut Vec<u8>) {
        let flags = (u8::from(self.bidir) * BIDIR) | (u8::from(self.admin_scope) * ADMIN_SCOPE);
        body.extend(NATIVE_IPV4);
        body.extend([flags, self.prefix.prefix_len()]);
        body.extend(self.prefix.addr().octets());
    }
}

fn decode_unicast(reader: &mut Reader) -> Result<Ipv4Addr, Error> {
    require(reader.array()? == NATIVE_IPV4, "address family")?;
    let address = reader.address()?;
    require(is_unicast(address), "unicast address").map(|()| address)
}

fn encode_unicast(address: Ipv4Addr, body: &mut Vec<u8>) {
    body.extend(NATIVE_IPV4);
    body.extend(address.octets());
}

fn require(valid: bool, field: &'static str) -> Result<(), Error> {
    if valid { Ok(()) } else { Err(Error::Invalid(field)) }
}
