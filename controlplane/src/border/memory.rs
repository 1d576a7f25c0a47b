//! What the border writes in the [journal](crate::journal), and how it carries on from there.
//!
//! The channels that we report need no memory, since they follow from the members.

use std::net::Ipv4Addr;

use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::election::Election;
use super::wire::Claim;
use super::{Border, Footing, Role};
use crate::Time;
use crate::network::Neighbor;
use crate::pim::wire::Channel;

/// One thing that is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Subject {
    /// By core address.
    Election(Ipv4Addr),
    Channel(Channel),
}

/// All that is remembered of a [`Subject`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Memory {
    Election {
        core: Ipv4Addr,
        role: Role,
        claims: Vec<(Neighbor, Claim)>,
    },
    /// With the port by which it was reported.
    Channel(Channel, PortId),
}

impl Border {
    /// Starts the journal, and carries on from a predecessor's memories. The footing, be it set
    /// before or after, decides which elections and peers stay.
    pub(crate) fn recover(&mut self, now: Time, memories: Vec<Memory>) {
        self.changed.start();
        self.reported.changed.start();
        for memory in memories {
            match memory {
                Memory::Election { core, role, claims } => {
                    self.elections
                        .insert(core, Election::recalled(now, self.holdtime, role, claims));
                }
                Memory::Channel(channel, port) => {
                    self.reported.hold(now, channel, port, self.reported.longest_holdtime());
                }
            }
        }
        self.elections.keys().for_each(|core| self.changed.mark(Subject::Election(*core)));
        self.drop_forbidden();
        if self.footing != Footing::default() {
            self.set_footing(now, self.footing.clone());
        }
    }

    /// The next subject that has changed, and what now holds of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        let subject =
            self.changed.pop().or_else(|| self.reported.changed.pop().map(Subject::Channel))?;
        let memory = match subject {
            Subject::Election(core) => self.elections.get(&core).map(|election| Memory::Election {
                core,
                role: election.role(),
                claims: election.claims(),
            }),
            Subject::Channel(it) => self.reported.port(it).map(|port| Memory::Channel(it, port)),
        };
        Some((subject, memory))
    }
}
