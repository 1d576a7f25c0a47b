//! The data plane's counters, published in shared memory.
//!
//! Each block has one writer, so counting is a plain load and store. Readers add the blocks up.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, EnumIter, EnumMessage, FromRepr, IntoStaticStr};

use crate::PortId;
use crate::memory::Words;

/// What is counted for each port. The names, in snake case, are part of `pith show counters`.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    EnumCount,
    EnumIter,
    IntoStaticStr,
    EnumMessage,
    FromRepr,
    Serialize,
    Deserialize,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Counter {
    /// Frames received.
    RxPackets,
    /// Bytes received.
    RxBytes,
    /// Frames sent.
    TxPackets,
    /// Bytes sent.
    TxBytes,
    /// Control frames handed to the control plane.
    ControlFrames,
    /// Datagrams that the XDP program replicated itself.
    Offloaded,
    /// Datagrams sent into a tunnel.
    Encapsulated,
    /// Datagrams taken out of a tunnel.
    Decapsulated,
    /// Datagrams sent in fragments.
    Fragmented,
    /// Tunnel packets put together from their fragments.
    Reassembled,
    /// UDP checksums that the sender had left to offload.
    ChecksumsCompleted,
    /// Frames passed to the worker that owns the port's queue.
    HandedOff,
    /// Signals sent to the control plane.
    Signals,
    /// Signals held back by the limit on their rate. A later datagram raises them again.
    SignalsDeferred,
    /// Control frames left to the kernel because the receive ring was full.
    ControlToKernel,
    /// Tunnel fragments left to the kernel because no first fragment showed them to be ours.
    FragmentsToKernel,
    /// Datagrams given to the kernel for this machine's own programs.
    Delivered,
    /// Datagrams taken from this machine's own programs.
    Originated,
    /// Dropped: the ring to the control plane was full.
    ControlRingFull,
    /// Left to the kernel, which does not forward it: the queue had no socket.
    NoSocket,
    /// Dropped: the worker was behind, and its receive ring full.
    RxRingFull,
    /// Dropped: the kernel had no frame to receive into.
    RxNoFrame,
    /// Dropped: longer than a worker's frames.
    FrameTooLong,
    /// Dropped: not a well-formed IPv4 datagram to a routable group.
    Malformed,
    /// Dropped: the IP header's checksum was wrong.
    BadChecksum,
    /// Dropped: no router may forward from this source address.
    BadSource,
    /// Dropped: the TTL was 1 or 0.
    TtlExpired,
    /// Dropped: no entry covers the group.
    NoEntry,
    /// Dropped: the sender is local, and no core is known for the group.
    NoCore,
    /// Dropped: the entry does not accept from this link.
    WrongInterface,
    /// Dropped: the sender is local, and another router is designated for the port.
    NotDesignated,
    /// Dropped: the sender is local, and another router carries the group over the port.
    CarriedElsewhere,
    /// Dropped: the RP sent back a datagram that this router had already forwarded.
    Reflected,
    /// Dropped: the entry has no output but the link that it came from.
    NoOutputs,
    /// Dropped: it came through a tunnel, and this router is not the group's core or RP.
    NotCore,
    /// Dropped: the Ethernet address of the peer or of the tunnel's next hop is unknown.
    UnknownNextHop,
    /// Dropped: its source is this router or the far end of the tunnel that it would enter.
    TunnelLoop,
    /// Dropped: the other fragments of the tunnel packet did not come in time.
    ReassemblyTimeout,
    /// Dropped: the fragments overlapped, or were too many or too long to hold.
    ReassemblyFailed,
    /// Dropped: VXLAN with the subnet's VNI, from an address that is not one of its peers.
    NotAPeer,
    /// Dropped: the kernel did not take a datagram for this machine's own programs.
    NotDelivered,
    /// Dropped: larger than the MTU, and not to be fragmented.
    TooBig,
    /// Dropped: the output port is down or has no socket.
    PortDown,
    /// Dropped: the output port's transmit ring was full.
    TxRingFull,
    /// Dropped: the output port's driver refused the frame.
    TxRefused,
    /// Dropped: the queue to the worker that owns the output port was full.
    HandOffFull,
    /// Dropped: the worker had no frame for the copy.
    NoFreeFrame,
    /// Dropped: the group is not among those that may be sent from the port.
    SendRefused,
    /// Dropped, on arrival or as a copy: the port is a scope boundary for the group.
    ScopeBoundary,
    /// Dropped: the tunnel packet is not from one of the allowed encapsulators.
    EncapsulatorRefused,
}

impl Counter {
    /// The counter's published name.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it counts packets that were lost.
    pub fn is_drop(self) -> bool {
        self as usize >= Self::ControlRingFull as usize
    }
}

/// The words that one port takes in a block: whole cache lines.
pub(crate) const PORT_WORDS: usize = Counter::COUNT.next_multiple_of(8);

/// One writer's counters for every port.
#[derive(Clone, Debug)]
pub struct Counters(pub(crate) Words);

impl Counters {
    /// Adds to a counter. Only the block's one writer may.
    #[inline]
    pub fn add(&self, port: PortId, counter: Counter, amount: u64) {
        if let Some(word) = self.word(port, counter) {
            word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
        }
    }

    /// Sets all of a port's counters to zero. Only the block's one writer may.
    pub fn reset(&self, port: PortId) {
        let words = self.0.iter().skip(port.index() * PORT_WORDS).take(PORT_WORDS);
        words.for_each(|word| word.store(0, Relaxed));
    }

    /// Reads a counter.
    pub fn get(&self, port: PortId, counter: Counter) -> u64 {
        self.word(port, counter).map_or(0, |word| word.load(Relaxed))
    }

    #[inline]
    fn word(&self, port: PortId, counter: Counter) -> Option<&AtomicU64> {
        self.0.get(port.index() * PORT_WORDS + counter as usize)
    }
}
