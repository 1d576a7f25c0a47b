//! Join/Prune messages (RFC 7761, 4.9.5), and how a long one is split.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::{
    Error, HEADER_LEN, decode_family, decode_group, decode_unicast, encode_prefix, encode_unicast,
    require,
};
use crate::reader::{Reader, is_unicast};

const SPARSE: u8 = 4;
const WILDCARD: u8 = 2;
const RPT: u8 = 1;

const FIXED_LEN: usize = HEADER_LEN + 10;
const SET_LEN: usize = 12;
const ENTRY_LEN: usize = 8;

/// A Join/Prune message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    /// The router that it is for. All the others on the link listen.
    pub upstream: Ipv4Addr,
    /// For how many seconds it holds.
    pub holdtime: u16,
    /// What it asks; at most 255 sets.
    pub sets: Vec<GroupSet>,
    /// The sets that were passed over on receipt, being for ranges or for another mode of PIM.
    pub skipped: u8,
}

/// What is asked about one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSet {
    /// The group.
    pub group: Ipv4Addr,
    /// What is wanted.
    pub joins: Vec<Entry>,
    /// What is not.
    pub prunes: Vec<Entry>,
}

/// A source list entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entry {
    /// (*,G), with the group's RP.
    Shared(Ipv4Addr),
    /// (S,G,rpt).
    Rpt(Ipv4Addr),
    /// (S,G).
    Source(Ipv4Addr),
}

impl JoinPrune {
    /// Messages of at most `room` bytes that say all of `sets`, and the number of entries left out.
    ///
    /// A Join(*,G) lifts every (S,G,rpt) prune that its own message does not repeat, so those
    /// travel together, and the ones that do not fit are left out, highest first (4.9.5.2).
    pub fn split(
        upstream: Ipv4Addr,
        holdtime: u16,
        sets: impl IntoIterator<Item = GroupSet>,
        room: usize,
    ) -> (Vec<Self>, usize) {
        let most = (room.saturating_sub(FIXED_LEN + SET_LEN) / ENTRY_LEN).max(1);
        let (mut messages, mut length, mut omitted) = (Vec::<Self>::new(), 0, 0);
        for set in sets {
            let joins = set.joins.into_iter().map(|entry| (entry, true));
            let mut entries: Vec<_> =
                joins.chain(set.prunes.into_iter().map(|entry| (entry, false))).collect();
            entries.sort_unstable();
            if let Some((Entry::Shared(_), true)) = entries.first() {
                let bound =
                    entries.partition_point(|(entry, _)| !matches!(entry, Entry::Source(_)));
                omitted += entries.drain(bound.min(most)..bound).count();
            }
            for part in entries.chunks(most) {
                let list = |joined| part.iter().filter(move |it| it.1 == joined).map(|it| it.0);
                let (joins, prunes) = (list(true).collect(), list(false).collect());
                let (set, size) = (
                    GroupSet { group: set.group, joins, prunes },
                    SET_LEN + part.len() * ENTRY_LEN,
                );
                match messages.last_mut() {
                    Some(last) if length + size <= room && last.sets.len() < u8::MAX.into() => {
                        last.sets.push(set);
                        length += size;
                    }
                    _ => {
                        messages.push(Self { upstream, holdtime, sets: vec![set], skipped: 0 });
                        length = FIXED_LEN + size;
                    }
                }
            }
        }
        (messages, omitted)
    }

    /// One set for each group, with sorted lists that repeat nothing. A (*,G) entry costs as much
    /// as its group has sources, so a list keeps only one.
    pub fn distinct_sets(self) -> impl Iterator<Item = GroupSet> {
        let mut groups: BTreeMap<_, [Vec<Entry>; 2]> = BTreeMap::new();
        for set in self.sets {
            let [joins, prunes] = groups.entry(set.group).or_default();
            joins.extend(set.joins);
            prunes.extend(set.prunes);
        }
        groups.into_iter().map(|(group, lists)| {
            let [joins, prunes] = lists.map(|mut list| {
                list.sort_unstable();
                list.dedup_by(|next, kept| next == kept || matches!(next, Entry::Shared(_)));
                list
            });
            GroupSet { group, joins, prunes }
        })
    }

    pub(super) fn decode(reader: &mut Reader) -> Result<Self, Error> {
        let (upstream, [_, count]) = (decode_unicast(reader)?, reader.array()?);
        let (holdtime, mut sets) = (reader.u16()?, Vec::new());
        for _ in 0..count {
            let (group, joins, prunes) = (decode_group(reader)?, reader.u16()?, reader.u16()?);
            let mut list = |count| (0..count).map(|_| Entry::decode(reader)).collect();
            let [joins, prunes]: [Result<_, _>; 2] = [list(joins), list(prunes)];
            let (joins, prunes) = (joins?, prunes?);
            sets.extend(group.map(|group| GroupSet { group, joins, prunes }));
        }
        Ok(Self { upstream, holdtime, skipped: count - sets.len() as u8, sets })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        encode_unicast(self.upstream, bytes);
        bytes.extend([0, self.sets.len() as u8]);
        bytes.extend(self.holdtime.to_be_bytes());
        for set in &self.sets {
            encode_prefix(0, set.group, bytes);
            bytes.extend((set.joins.len() as u16).to_be_bytes());
            bytes.extend((set.prunes.len() as u16).to_be_bytes());
            for entry in set.joins.iter().chain(&set.prunes) {
                match *entry {
                    Entry::Shared(rp) => encode_prefix(SPARSE | WILDCARD | RPT, rp, bytes),
                    Entry::Rpt(source) => encode_prefix(SPARSE | RPT, source, bytes),
                    Entry::Source(source) => encode_prefix(SPARSE, source, bytes),
                }
            }
        }
    }
}

impl Entry {
    fn decode(reader: &mut Reader) -> Result<Self, Error> {
        decode_family(reader)?;
        let ([flags, length], address) = (reader.array()?, reader.address()?);
        // A router that has lost its RP prunes with none (4.5.4).
        let is_unknown_rp = flags & WILDCARD != 0 && address.is_unspecified();
        require(length == 32 && (is_unicast(address) || is_unknown_rp), "source")?;
        match (flags & WILDCARD != 0, flags & RPT != 0) {
            (true, true) => Ok(Self::Shared(address)),
            (false, true) => Ok(Self::Rpt(address)),
            (false, false) => Ok(Self::Source(address)),
            (true, false) => Err(Error::Invalid("wildcard bit")),
        }
    }
}
