//! Puts fragmented tunnel packets together again (RFC 791, 3.2).
//!
//! A fixed number of packets can be incomplete, each for a second. When all places are taken the
//! oldest gives way. Fragments that overlap spoil their packet, so no byte is ever in doubt.
//!
//! Only a first fragment begins a packet, and it always begins a new one. A busy tunnel reuses its
//! identifications within the second, and a leftover must not complete the next packet.

use std::net::Ipv4Addr;
use std::ops::Range;

use pith_ipc::PortId;
use pith_ipc::counters::Counter;

use super::ledger::Ledger;
use crate::packet::{Flow, Header};

/// A packet's fragments are sent back to back, so even many senders have few incomplete at once.
const PLACES: usize = 64;
const LIFETIME_TICKS: u8 = 10;
/// Fragments begin on multiples of this.
const BLOCK: usize = 8;

/// The source, the destination, the protocol and the identification.
type PacketId = (Ipv4Addr, Ipv4Addr, u8, u16);

#[derive(Debug)]
struct Incomplete {
    id: PacketId,
    /// Where its first fragment arrived, and the datagram that began there.
    origin: (PortId, Flow),
    ticks_left: u8,
    /// The payload's length, once the last fragment has told it.
    length: Option<usize>,
    /// The bytes that have come, and the end of the furthest.
    received: usize,
    extent: usize,
    storage: Storage,
}

#[derive(Debug)]
struct Storage {
    bytes: Box<[u8]>,
    /// For each block, whether it has come.
    filled: Box<[bool]>,
}

impl Incomplete {
    /// Takes a fragment that agrees with those before it.
    fn add(&mut self, span: Range<usize>, last: bool, payload: &[u8]) -> Option<()> {
        self.storage.bytes.get_mut(span.clone())?.copy_from_slice(payload);
        let blocks = &mut self.storage.filled[span.start / BLOCK..span.end.div_ceil(BLOCK)];
        if blocks.contains(&true) || (last && self.length.replace(span.end).is_some()) {
            return None;
        }
        blocks.fill(true);
        self.received += payload.len();
        self.extent = self.extent.max(span.end);
        self.length.is_none_or(|length| self.extent == length).then_some(())
    }
}

#[derive(Debug)]
pub struct Reassembly {
    /// Oldest first.
    incomplete: Vec<Incomplete>,
    spare: Vec<Storage>,
}

impl Reassembly {
    /// Makes room for payloads of up to `longest` bytes.
    pub fn new(longest: usize) -> Self {
        let storage = |_| Storage {
            bytes: vec![0; longest].into(),
            filled: vec![false; longest.div_ceil(BLOCK)].into(),
        };
        let spare = (0..PLACES).map(storage).collect();
        Self { incomplete: Vec::with_capacity(PLACES), spare }
    }

    /// Takes a fragment, and returns the whole payload if it was the last one missing.
    pub fn add(
        &mut self,
        origin: (PortId, Flow),
        header: &Header,
        payload: &[u8],
        ledger: &mut Ledger,
    ) -> Result<Option<&[u8]>, Counter> {
        let last = !header.more_fragments();
        if payload.is_empty() || !(last || payload.len().is_multiple_of(BLOCK)) {
            return Err(Counter::Malformed);
        }
        let id = (header.source(), header.destination(), header.protocol(), header.id());
        let known = self.incomplete.iter().rposition(|packet| packet.id == id);
        let is_first = header.offset() == 0;
        let displaced = known.or((self.incomplete.len() == PLACES).then_some(0));
        if let Some(place) = displaced.filter(|_| is_first) {
            self.abandon(place, Counter::ReassemblyFailed, ledger);
        }
        let place = if is_first { self.begin(id, origin) } else { known };
        let place = place.ok_or(Counter::ReassemblyFailed)?;
        let packet = &mut self.incomplete[place];
        let added = packet.add(header.offset()..header.offset() + payload.len(), last, payload);
        let length = packet.received;
        if added.is_some() && packet.length != Some(length) {
            return Ok(None);
        }
        self.spare.push(self.incomplete.remove(place).storage);
        added.ok_or(Counter::ReassemblyFailed)?;
        ledger.count(origin.0, Counter::Reassembled, 1);
        Ok(self.spare.last().map(|storage| &storage.bytes[..length]))
    }

    /// Gives a packet a place.
    fn begin(&mut self, id: PacketId, origin: (PortId, Flow)) -> Option<usize> {
        let mut storage = self.spare.pop()?;
        storage.filled.fill(false);
        let (ticks_left, length) = (LIFETIME_TICKS, None);
        let packet = Incomplete { id, origin, ticks_left, length, received: 0, extent: 0, storage };
        self.incomplete.push(packet);
        Some(self.incomplete.len() - 1)
    }

    fn abandon(&mut self, place: usize, reason: Counter, ledger: &mut Ledger) {
        let Incomplete { origin: (port, flow), received, storage, .. } =
            self.incomplete.remove(place);
        ledger.lose(port, reason, flow, (1, received));
        self.spare.push(storage);
    }

    /// Ages every packet by a tenth of a second.
    pub fn tick(&mut self, ledger: &mut Ledger) {
        self.incomplete.iter_mut().for_each(|packet| packet.ticks_left -= 1);
        while self.incomplete.first().is_some_and(|oldest| oldest.ticks_left == 0) {
            self.abandon(0, Counter::ReassemblyTimeout, ledger);
        }
    }
}
