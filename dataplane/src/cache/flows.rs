//! The hash table from keys to rules.
//!
//! It is written here because a worker needs what general tables do not offer: the address of a
//! key's slot, to prefetch it a batch ahead, and removal without tombstones, so that churn never
//! forces a rehash. It has a fixed size, is at most half full, and probes linearly.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Key;

use super::Side;
use crate::frames::{in_huge_pages, prefetch};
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

    /// The key of a core or an RP.
    pub(super) fn root(side: Side, router: Ipv4Addr) -> Self {
        Self { addresses: router.to_bits().into(), shape: Shape::new(Shape::ROOT, side, 0, 0) }
    }

    /// The side, the sources and the group, if this is a flow of exactly one group.
    pub(crate) fn single_group(self) -> Option<(Side, Ipv4Net, Ipv4Addr)> {
        let (source, group) = split(self.addresses);
        let [kind, _, group_length, source_length] = self.shape.0.to_be_bytes();
        let sources = Ipv4Net::new(source, source_length).ok()?;
        (kind == Shape::FLOW && group_length == 32).then_some((self.shape.side(), sources, group))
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

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(16))]
struct Slot {
    key: FlowKey,
    rule: RuleId,
}

impl Slot {
    fn is_empty(&self) -> bool {
        self.key.shape == Shape::default()
    }
}

#[derive(Debug)]
pub struct Flows {
    slots: Box<[Slot]>,
    seed: u64,
}

impl Flows {
    /// A table for at most `capacity` keys. The caller keeps within that.
    pub fn new(capacity: usize, seed: u64) -> Self {
        Self { slots: in_huge_pages(Slot::default(), 2 * capacity + 1), seed }
    }

    #[inline]
    fn home(&self, key: FlowKey) -> usize {
        let wide = |a: u64, b: u64| u128::from(a) * u128::from(b);
        let first = wide(key.addresses ^ self.seed, 0x9e37_79b9_7f4a_7c15);
        let mixed = first as u64 ^ (first >> 64) as u64 ^ u64::from(key.shape.0);
        (wide(mixed.wrapping_mul(0xd6e8_feb8_6659_fd93), self.slots.len() as u64) >> 64) as usize
    }

    #[inline]
    fn after(&self, place: usize) -> usize {
        if place + 1 == self.slots.len() { 0 } else { place + 1 }
    }

    /// The slot that holds `key`, or else the empty one where it would go.
    #[inline]
    fn find(&self, key: FlowKey, home: usize) -> Result<usize, usize> {
        let mut place = home;
        while self.slots[place].key != key {
            if self.slots[place].is_empty() {
                return Err(place);
            }
            place = self.after(place);
        }
        Ok(place)
    }

    /// Starts to fetch the slot at which the search for `key` begins, and returns its place.
    #[inline]
    pub fn prefetch(&self, key: FlowKey) -> u32 {
        let home = self.home(key);
        prefetch(self.slots.as_ptr().wrapping_add(home));
        home as u32
    }

    /// Finishes what [`prefetch`](Self::prefetch) began.
    #[inline]
    pub fn get_from(&self, key: FlowKey, home: u32) -> RuleId {
        self.find(key, home as usize).map_or(NO_RULE, |place| self.slots[place].rule)
    }

    pub fn get(&self, key: FlowKey) -> RuleId {
        self.get_from(key, self.home(key) as u32)
    }

    /// Sets a key's rule, and says whether the key is new.
    pub fn insert(&mut self, key: FlowKey, rule: RuleId) -> bool {
        let found = self.find(key, self.home(key));
        let (Ok(place) | Err(place)) = found;
        self.slots[place] = Slot { key, rule };
        found.is_err()
    }

    /// Removes a key, and says whether it was there. The keys behind it close the gap.
    pub fn remove(&mut self, key: FlowKey) -> bool {
        let Ok(mut gap) = self.find(key, self.home(key)) else { return false };
        let length = self.slots.len();
        let distance = |from, to| if to >= from { to - from } else { to + length - from };
        let mut place = self.after(gap);
        while !self.slots[place].is_empty() {
            if distance(self.home(self.slots[place].key), place) >= distance(gap, place) {
                self.slots[gap] = self.slots[place];
                gap = place;
            }
            place = self.after(place);
        }
        self.slots[gap] = Slot::default();
        true
    }
}
