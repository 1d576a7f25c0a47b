//! The NICs that the rings in memory lack, played by the measuring thread between bursts.
//!
//! They do the least that a NIC would: write the first cache line of each packet received, and
//! move descriptors. Their time is taken apart from the contender's, so both can be reported.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use pith_dataplane::frames::{Frame, Frames, HEAD};
use pith_dataplane::rings::memory::MemoryRings;

use crate::benchmarks::GROUP;

/// The frames delivered at once: enough batches that reading the clock costs next to nothing.
const BURST: usize = 256;

/// Something that forwards from port 0 to all its other ports.
pub trait Forwarder: Send {
    /// A port's rings, and the frames.
    fn device(&mut self, port: u16) -> Option<(&mut MemoryRings, &mut Frames)>;

    /// Forwards a batch, and returns its length.
    fn step(&mut self) -> usize;
}

/// What is offered.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub fanout: u16,
    pub size: usize,
    /// The groups from [`GROUP`] on, which are hit at random.
    pub groups: u32,
}

/// One measurement.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Packets a second, with the devices' work on the same CPU.
    pub rate: f64,
    /// The seconds that the forwarder alone spent on each packet.
    pub own_time: f64,
}

/// The headers of the next packet.
struct Source {
    head: [u8; HEAD],
    /// The IP header's sum without its destination.
    partial_sum: u32,
    groups: u32,
    random: u64,
}

impl Source {
    fn new(offer: Offer) -> Result<Self> {
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], [1; 6]).ipv4([10, 0, 0, 2], [0; 4], 8);
        ip.udp(1, 1).write(&mut frame, &vec![0; offer.size - 42])?;
        let mut head: [u8; HEAD] = *frame.first_chunk().context("a frame is too short")?;
        // No UDP checksum, since the destination varies.
        head[40..42].fill(0);
        let partial_sum = (!u16::from_be_bytes([head[24], head[25]])).into();
        Ok(Self { head, partial_sum, groups: offer.groups, random: 1 })
    }

    #[inline]
    fn write(&mut self, head: &mut [u8; HEAD]) {
        // Knuth's linear congruential generator, whose high bits are good.
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let group = GROUP.to_bits() + (((self.random >> 32) * u64::from(self.groups)) >> 32) as u32;
        let sum = self.partial_sum + (group >> 16) + (group & 0xffff);
        let sum = (sum & 0xffff) + (sum >> 16);
        *head = self.head;
        head[24..26].copy_from_slice(&(!(sum + (sum >> 16)) as u16).to_be_bytes());
        head[30..34].copy_from_slice(&group.to_be_bytes());
    }
}

/// Keeps a forwarder busy for `duration`. It fails unless every packet left by every output.
pub fn drive(forwarder: &mut impl Forwarder, offer: Offer, duration: Duration) -> Result<Pace> {
    let (mut source, mut burst) = (Source::new(offer)?, [Frame::default(); BURST]);
    let (mut packets, mut copies, mut own_time) = (0, 0, Duration::ZERO);
    let start = Instant::now();
    let mut now = start;
    while now - start < duration {
        let (rings, memory) = forwarder.device(0).context("there is no input")?;
        let count = rings.fill.consume(&mut burst);
        for frame in &mut burst[..count] {
            source.write(memory.head(*frame));
            frame.len = offer.size as u32;
        }
        packets += rings.rx.produce(&burst[..count]);

        let (before, mut forwarded) = (Instant::now(), 0);
        while forwarded < count {
            forwarded += forwarder.step();
        }
        now = Instant::now();
        own_time += now - before;

        for port in 1..=offer.fanout {
            let (rings, _) = forwarder.device(port).context("an output is missing")?;
            let count = rings.tx.consume(&mut burst);
            copies += rings.completion.produce(&burst[..count]);
        }
    }
    ensure!(
        copies == packets * usize::from(offer.fanout),
        "{packets} packets made {copies} copies"
    );
    let packets = packets as f64;
    Ok(Pace {
        rate: packets / (now - start).as_secs_f64(),
        own_time: own_time.as_secs_f64() / packets,
    })
}
