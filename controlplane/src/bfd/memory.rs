//! What BFD writes in the [journal](crate::journal), and how it carries on from there.
//!
//! Only sessions that are up or have failed are remembered. The rest start again when needed.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::link::Peer;
use super::session::{Session, Standing};
use super::{Bfd, Event, IDLE_TIME, peer_mut};
use crate::Time;
use crate::network::Neighbor;

/// The session with one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Subject(pub(super) Neighbor);

/// All that is remembered of a [`Subject`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Memory {
    neighbor: Neighbor,
    local: Ipv4Addr,
    discriminator: u32,
    standing: Standing,
}

impl Bfd {
    /// Starts the journal, and carries on from a predecessor's memories. An [`Event::Failed`] then
    /// names each neighbour that had failed.
    pub(crate) fn recover(&mut self, now: Time, memories: Vec<Memory>) {
        self.changed.start();
        for Memory { neighbor, local, discriminator, standing } in memories {
            self.changed.mark(Subject(neighbor));
            // The first packet of a new session would bring the peer's down.
            self.remove(neighbor);
            self.packets
                .retain(|it| (it.port, it.destination) != (Some(neighbor.port), neighbor.address));
            if let Some(link) = self.links.get_mut(&neighbor.port).filter(|link| link.owns(local))
                && let Some(settings) = link.settings_for(neighbor.address)
                && !self.by_discriminator.contains_key(&discriminator)
            {
                let session = Session::recalled(now, settings, discriminator, standing);
                self.events.extend(session.has_failed().then_some(Event::Failed(neighbor)));
                self.by_discriminator.insert(discriminator, neighbor);
                link.peers
                    .insert(neighbor.address, Peer { session, local, idle_at: now + IDLE_TIME });
                self.drive(now, neighbor, |_| None);
            }
        }
    }

    /// The next subject that has changed, and what now holds of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        let subject @ Subject(neighbor) = self.changed.pop()?;
        let memory =
            peer_mut(&mut self.links, neighbor).and_then(|Peer { session, local, .. }| {
                let (discriminator, standing) = (session.discriminator(), session.standing()?);
                Some(Memory { neighbor, local: *local, discriminator, standing })
            });
        Some((subject, memory))
    }
}
