//! The hash table from keys to rules.
//!
//! It is written here because a worker needs what general tables do not offer: the address of a
//! key's slot, to prefetch it a batch ahead, and removal without tombstones, so that churn never
//! forces a rehash. It has a fixed size, is at most half full, and probes linearly.

use std::net::Ipv4Addr;

use pith_ipc::Key;

use crate::frames::prefetch;

/// The number of an interned [`Entry`](pith_ipc::Entry).
pub type RuleId = u32;

/// The first bit of the group in [`addresses`].
const PIM_SIDE: u64 = 0x80 << 32;

/// The prefix lengths of a key. Shapes are ordered as they take precedence, and none is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape(u32);

impl Shape {
    /// The number of shapes that a flow can have.
    pub const COUNT: usize = 33 * 33;
    const CORE: Self = Self(u32::MAX);

    fn new(group_length: u8, source_length: u8) -> Self {
        Self(u32::from_be_bytes([0, 1, group_length, source_length]))
    }

    /// The bits of [`addresses`] that count, unless this is the shape of a core's key.
    pub fn mask(self) -> Option<u64> {
        let mask = |length: u8| !u32::MAX.checked_shr(length.into()).unwrap_or(0);
        let [.., group, source] = self.0.to_be_bytes();
        (self != Self::CORE).then(|| addresses(mask(source).into(), mask(group).into()))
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
    /// The group, if this is a flow of exactly one.
    pub(crate) fn single_group(self) -> Option<Ipv4Addr> {
        let whole = self.shape.mask()? >> 32 == u64::from(u32::MAX);
        whole.then(|| ((self.addresses >> 32) as u32).to_le_bytes().into())
    }

    /// Whether this is a flow from every source.
    pub(crate) fn is_any_source(self) -> bool {
        self.shape.mask().is_some_and(|mask| mask as u32 == 0)
    }
}

impl From<Key> for FlowKey {
    fn from(key: Key) -> Self {
        match key {
            Key::Flow { group, source } => Self {
                addresses: addresses(source.addr(), group.addr()),
                shape: Shape::new(group.prefix_len(), source.prefix_len()),
            },
            Key::Core(core) => Self { addresses: core.to_bits().into(), shape: Shape::CORE },
            // No group lacks its first bit, so the PIM side's keys are apart from all the others.
            Key::Pim { group, source } => {
                let flow = Self::from(Key::Flow { group, source });
                Self { addresses: flow.addresses ^ PIM_SIDE, ..flow }
            }
            Key::Rp(rp) => {
                Self { addresses: u64::from(rp.to_bits()) ^ PIM_SIDE, shape: Shape::CORE }
            }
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
        Self { slots: vec![Slot::default(); 2 * capacity + 1].into(), seed }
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
    pub fn prefetch(&self, key: FlowKey) -> usize {
        let home = self.home(key);
        prefetch(self.slots.as_ptr().wrapping_add(home));
        home
    }

    /// Finishes what [`prefetch`](Self::prefetch) began.
    #[inline]
    pub fn get_from(&self, key: FlowKey, home: usize) -> Option<RuleId> {
        self.find(key, home).ok().map(|place| self.slots[place].rule)
    }

    pub fn get(&self, key: FlowKey) -> Option<RuleId> {
        self.get_from(key, self.home(key))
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
