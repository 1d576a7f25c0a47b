//! The least that any forwarder must do: move descriptors, and copy for all outputs but the last.
//!
//! It has the worker's frames, rings and batch, and its copying routine. It reads no header.

use anyhow::Result;
use pith_dataplane::WorkerSettings;
use pith_dataplane::frames::{Frame, Frames};
use pith_dataplane::rings::Rings;
use pith_dataplane::rings::memory::MemoryRings;

use super::device::Forwarder;

pub struct BareLoop {
    memory: Frames,
    /// A stack with room for every frame, and its height.
    free: Vec<Frame>,
    available: usize,
    batch: Vec<Frame>,
    input: MemoryRings,
    outputs: Vec<MemoryRings>,
}

impl BareLoop {
    pub fn new(fanout: u16, settings: &WorkerSettings) -> Result<Self> {
        let WorkerSettings { batch, rx_ring, tx_ring, frame_size, .. } = *settings;
        let memory = Frames::anonymous(rx_ring + u32::from(fanout) * tx_ring + batch, frame_size)?;
        let rings = || MemoryRings::new(rx_ring.max(tx_ring) as usize);
        let (free, mut input) = (Vec::from_iter(memory.all().rev()), rings());
        let available = free.len() - input.fill(&free[free.len() - rx_ring as usize..]);
        let (batch, outputs) =
            (vec![Frame::default(); batch as usize], (0..fanout).map(|_| rings()).collect());
        Ok(Self { memory, free, available, batch, input, outputs })
    }
}

impl Forwarder for BareLoop {
    fn device(&mut self, port: u16) -> Option<(&mut MemoryRings, &mut Frames)> {
        let rings = match usize::from(port).checked_sub(1) {
            None => &mut self.input,
            Some(output) => self.outputs.get_mut(output)?,
        };
        Some((rings, &mut self.memory))
    }

    fn step(&mut self) -> usize {
        let count = self.input.receive(&mut self.batch);
        let (batch, last) = (&self.batch[..count], self.outputs.len() - 1);
        for (place, output) in self.outputs.iter_mut().enumerate() {
            if place == last {
                output.transmit(batch);
            } else {
                self.available -= count;
                let copies = &mut self.free[self.available..][..count];
                for (copy, frame) in copies.iter_mut().zip(batch) {
                    *copy = self.memory.copy(*frame, *copy);
                }
                output.transmit(copies);
            }
            self.available += output.complete(&mut self.free[self.available..]);
        }
        self.available -= self.input.fill(&self.free[self.available - count..self.available]);
        count
    }
}
