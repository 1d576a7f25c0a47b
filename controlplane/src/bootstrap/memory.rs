//! What core discovery writes in the [journal](crate::journal), and how it carries on from there.
//!
//! The offers made to a bootstrap router need no memory. It takes office again as a successor
//! would: the cores in use stand until the candidates have answered its first message.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::wire::{Core, Weight};
use super::{Bootstrap, Counter};
use crate::Time;
use crate::network::Network;

/// The one thing that is remembered: what bootstrap messages have said.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Subject;

/// All that is remembered of the [`Subject`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Memory {
    bsr: Option<Weight>,
    hash_mask_len: u8,
    cores: Vec<(Ipv4Net, Core)>,
}

impl Bootstrap {
    /// Starts the journal, and carries on from a predecessor's memories.
    pub(crate) fn recover(&mut self, now: Time, network: &Network, memories: Vec<Memory>) {
        self.changed.start();
        self.follow_addresses(now, network);
        for Memory { bsr, hash_mask_len, cores } in memories {
            self.learned.hash_mask_len = hash_mask_len;
            for (groups, core) in cores {
                if self.learned.cores.set(now, groups, core).is_err() {
                    self.counters.count(Counter::CoreLimit);
                }
            }
            // If it was this router, which is no candidate now, there is none.
            let stands = |bsr: &Weight| self.settings.candidate_bsr == Some(bsr.address);
            if let Some(bsr) = bsr.filter(|bsr| stands(bsr) || !network.is_local(bsr.address)) {
                self.election.resume(now, bsr);
            }
        }
        self.settle();
    }

    /// The subject if it has changed, and what now holds of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        let (subject, memory) = (self.changed.pop()?, Some(self.memory()));
        (std::mem::replace(&mut self.written, memory.clone()) != memory)
            .then_some((subject, memory))
    }

    pub(crate) fn memory(&self) -> Memory {
        let (bsr, hash_mask_len) = (self.election.bsr(), self.learned.hash_mask_len);
        Memory { bsr, hash_mask_len, cores: self.learned.cores.iter().collect() }
    }
}
