//! The path of a batch from a port that carries VLANs.
//!
//! Neighbours with the same tag lose it, and then go on as a batch of their VLAN's own. Any other
//! tagged frame is left to [`single`](super::single), which can say what is wrong with it.

use pith_ipc::PortId;

use super::Worker;
use crate::frames::Frame;
use crate::packet::envelope::{self, TAG};
use crate::packet::{ETHERNET, IP};
use crate::rings::Rings;

impl<R: Rings> Worker<R> {
    /// Disposes of the first `count` frames of the batch, which arrived on `trunk`.
    #[inline(never)]
    pub(super) fn forward_trunk(&mut self, trunk: PortId, count: usize) {
        let mut next = 0;
        while next < count {
            let (memory, frames) = (&mut self.egress.pool.frames, &mut self.batch.frames);
            let mut tag = |frame: &Frame| {
                envelope::tag(memory.head(*frame))
                    .filter(|_| frame.len as usize >= ETHERNET + TAG + IP)
            };
            let first = tag(&frames[next]);
            let length = frames[next..count].iter().take_while(|frame| tag(frame) == first).count();
            // A batch begins at the front, and does not touch what lies behind it.
            frames.copy_within(next..next + length, 0);
            next += length;
            let vlan = first.and_then(|tag| self.table.links().media().vlan(trunk, tag));
            if let Some(vlan) = vlan {
                for frame in &mut frames[..length] {
                    memory.packet(*frame).copy_within(12 + TAG.., 12);
                    frame.len -= TAG as u32;
                }
                self.egress.ledger.arrived(vlan, Frame::measure(&frames[..length]));
            }
            self.forward_batch(vlan.unwrap_or(trunk), length);
        }
    }
}
