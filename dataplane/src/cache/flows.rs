//! The keys of the cache, and the tables from them to rules.
//!
//! Most keys name no source. Those fit in four bytes and have a table of their own, in which a
//! million take 16 MB and nearly every lookup reads one cache line.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Key;

use super::Side;
use super::buckets::{BucketKey, Buckets};
use crate::packet::split;

/// The number of an interned [`Entry`](pith_ipc::Entry).
pub type RuleId = u32;

/// The rule of a key that has none.
pub const NO_RULE: RuleId = RuleId::MAX;

/// The side and the prefix lengths of a key. One side's shapes are ordered as they take precedence,
/// and no shape is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape(u32);

impl Shape {
    /// The number of shapes that the flows of one side can have.
    pub const COUNT: usize = 33 * 33;
    const FLOW: u8 = 1;
    const ROOT: u8 = 2;

    fn new(kind: u8, side: Side, group_length: u8, source_length: u8) -> Self {
        Self(u32::from_be_bytes([kind, side as u8, group_length, source_length]))
    }

    pub fn side(self) -> Side {
        if self.0.to_be_bytes()[1] == Side::Pim as u8 { Side::Pim } else { Side::Plain }
    }

    /// Whether it is that of flows from some sources to one group. Those take precedence over all others.
    pub fn has_sources_of_one_group(self) -> bool {
        matches!(self.0.to_be_bytes(), [Self::FLOW, _, 32, 1..=32])
    }

    /// The bits of [`addresses`] that count, if this is the shape of a flow.
    pub fn mask(self) -> Option<u64> {
        let mask = |length: u8| !u32::MAX.checked_shr(length.into()).unwrap_or(0);
        let [kind, _, group, source] = self.0.to_be_bytes();
        (kind == Self::FLOW).then(|| addresses(mask(source).into(), mask(group).into()))
    }
}

/// A source and a group, as one load from an IP header gives them.
#[inline]
pub fn addresses(source: Ipv4Addr, group: Ipv4Addr) -> u64 {
    let word = |address: Ipv4Addr| u64::from(u32::from_le_bytes(address.octets()));
    word(source) | word(group) << 32
}

/// A [`Key`] in twelve bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
pub struct FlowKey {
    pub(super) addresses: u64,
    pub(super) shape: Shape,
}

impl FlowKey {
    fn flow(side: Side, group: Ipv4Net, source: Ipv4Net) -> Self {
        let shape = Shape::new(Shape::FLOW, side, group.prefix_len(), source.prefix_len());
        Self { addresses: addresses(source.addr(), group.addr()), shape }
    }

    /// The key of this shape that covers some [`addresses`].
    pub(super) fn covering(shape: Shape, addresses: u64) -> Self {
        Self { addresses: addresses & shape.mask().unwrap_or(0), shape }
    }

    /// The keys of this shape that cover a batch of [`addresses`].
    #[inline]
    fn all(shape: Shape, batch: &[u64]) -> impl Iterator<Item = Self> {
        let mask = shape.mask().unwrap_or(0);
        batch.iter().map(move |addresses| Self { addresses: addresses & mask, shape })
    }

    /// The key of a core or an RP.
    fn root(side: Side, router: Ipv4Addr) -> Self {
        Self { addresses: router.to_bits().into(), shape: Shape::new(Shape::ROOT, side, 0, 0) }
    }

    /// The groups and the sources, if this is a flow.
    fn prefixes(self) -> Option<(Ipv4Net, Ipv4Net)> {
        let (source, group) = split(self.addresses);
        let [Shape::FLOW, _, group_length, source_length] = self.shape.0.to_be_bytes() else {
            return None;
        };
        Ipv4Net::new(group, group_length).ok().zip(Ipv4Net::new(source, source_length).ok())
    }

    /// The key in full, likewise.
    pub(super) fn to_flow(self) -> Option<Key> {
        let (group, source) = self.prefixes()?;
        Some(match self.shape.side() {
            Side::Plain => Key::Flow { group, source },
            Side::Pim => Key::Pim { group, source },
        })
    }

    /// The side, the sources and the group, if this is a flow of exactly one group.
    pub(crate) fn single_group(self) -> Option<(Side, Ipv4Net, Ipv4Addr)> {
        let (groups, sources) = self.prefixes()?;
        (groups.prefix_len() == 32).then_some((self.shape.side(), sources, groups.addr()))
    }
}

impl From<Key> for FlowKey {
    fn from(key: Key) -> Self {
        match key {
            Key::Flow { group, source } => Self::flow(Side::Plain, group, source),
            Key::Pim { group, source } => Self::flow(Side::Pim, group, source),
            Key::Core(core) => Self::root(Side::Plain, core),
            Key::Rp(rp) => Self::root(Side::Pim, rp),
        }
    }
}

impl BucketKey for FlowKey {
    #[inline]
    fn hash(self, seed: u64) -> u64 {
        let product = u128::from(self.addresses ^ seed) * u128::from(MIXERS[0]);
        (product as u64 ^ (product >> 64) as u64 ^ u64::from(self.shape.0)).wrapping_mul(MIXERS[1])
    }
}

/// Odd numbers with well-spread bits.
pub const MIXERS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xd6e8_feb8_6659_fd93];

/// The key of a flow from any source.
///
/// Every group begins with the same four bits. They give way to the side and, behind the prefix, a
/// single one that shows its length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct GroupKey(u32);

impl GroupKey {
    /// What makes keys of this shape from [`addresses`], if they are flows from any source.
    #[inline]
    fn maker(shape: Shape) -> Option<impl Fn(u64) -> Self> {
        let [Shape::FLOW, side, length @ 4..=32, 0] = shape.0.to_be_bytes() else { return None };
        let (mask, marks) = (u32::MAX << (32 - length), 8 << (32 - length) | u32::from(side));
        Some(move |addresses| Self((split(addresses).1.to_bits() & mask) << 4 | marks))
    }
}

impl BucketKey for GroupKey {
    #[inline]
    fn hash(self, seed: u64) -> u64 {
        let product = (u64::from(self.0) ^ seed).wrapping_mul(MIXERS[0]);
        (product ^ product >> 32).wrapping_mul(MIXERS[1])
    }
}

#[derive(Debug)]
pub struct Flows {
    groups: Buckets<GroupKey, 8>,
    others: Buckets<FlowKey, 4>,
}

impl Flows {
    /// Tables for at most `capacity` keys of any kind. The caller keeps within that.
    pub fn new(capacity: usize, seed: u64) -> Self {
        Self { groups: Buckets::new(capacity, seed), others: Buckets::new(capacity, seed) }
    }

    /// The rule of a core or an RP.
    pub fn root(&self, side: Side, router: Ipv4Addr) -> RuleId {
        self.others.get(FlowKey::root(side, router))
    }

    /// The rule of a key.
    pub fn get(&self, key: FlowKey) -> RuleId {
        match GroupKey::maker(key.shape) {
            Some(compact) => self.groups.get(compact(key.addresses)),
            None => self.others.get(key),
        }
    }

    /// Begins to look among the flows of one shape for a batch of [`addresses`].
    #[inline]
    pub fn prefetch(&self, shape: Shape, batch: &[u64], homes: &mut [u32]) {
        match GroupKey::maker(shape) {
            Some(key) => self.groups.prefetch(batch.iter().copied().map(key), homes),
            None => self.others.prefetch(FlowKey::all(shape, batch), homes),
        }
    }

    /// Finishes that.
    #[inline]
    pub fn get_all(&self, shape: Shape, batch: &[u64], homes: &[u32], rules: &mut [RuleId]) {
        match GroupKey::maker(shape) {
            Some(key) => self.groups.get_all(batch.iter().copied().map(key), homes, rules),
            None => self.others.get_all(FlowKey::all(shape, batch), homes, rules),
        }
    }

    /// Sets a key's rule, and says whether the key is new.
    pub fn insert(&mut self, key: FlowKey, rule: RuleId) -> bool {
        match GroupKey::maker(key.shape) {
            Some(compact) => self.groups.insert(compact(key.addresses), rule),
            None => self.others.insert(key, rule),
        }
    }

    /// Removes a key, and says whether it was there.
    pub fn remove(&mut self, key: FlowKey) -> bool {
        match GroupKey::maker(key.shape) {
            Some(compact) => self.groups.remove(compact(key.addresses)),
            None => self.others.remove(key),
        }
    }
}
