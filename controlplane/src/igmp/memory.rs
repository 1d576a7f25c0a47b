//! What IGMP writes in the [journal](crate::journal), and how it carries on from there.
//!
//! A link that has recovered calls the roll, and keeps its members until they have had time to
//! answer. Static joins and listeners need no memory, since they are stated again.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::link::Roles;
use super::membership::{Gist, Membership};
use super::{Event, Igmp};
use crate::{Tally, Time};

/// One thing that is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Subject {
    Roles(PortId),
    /// The port's own, or that of one host on a logical subnet.
    Membership {
        port: PortId,
        host: Option<Ipv4Addr>,
        group: Ipv4Addr,
    },
}

/// All that is remembered of a [`Subject`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Memory {
    Roles(PortId, Roles),
    Membership {
        port: PortId,
        host: Option<Ipv4Addr>,
        group: Ipv4Addr,
        gist: Gist,
        /// Hosts take turns at that, so it alone is no reason for a new record.
        reporter: Ipv4Addr,
    },
}

impl Igmp {
    /// Starts the journal, and carries on from a predecessor's memories.
    pub(crate) fn recover(&mut self, now: Time, mut memories: Vec<Memory>) {
        self.out.changed.start();
        // The queries of a cold start have not left yet, and would claim both roles.
        self.out.packets.clear();
        self.out.counters = Tally::default();
        self.links.values_mut().for_each(|link| link.stand(now));
        // How long members are kept depends on who the querier is.
        memories.sort_by_key(|memory| !matches!(memory, Memory::Roles(..)));
        let known: BTreeSet<PortId> = memories.into_iter().map(|it| self.recall(now, it)).collect();
        for port in Vec::from_iter(self.links.keys().copied()) {
            self.out.changed.mark(Subject::Roles(port));
            self.drive(now, port, |link, out| {
                if known.contains(&port) {
                    link.drop_forbidden(out);
                    link.querier.call_roll(now);
                }
            });
        }
    }

    /// Restores one memory if its port still fits it, and returns that port.
    fn recall(&mut self, now: Time, memory: Memory) -> PortId {
        match memory {
            Memory::Roles(port, roles) => {
                self.out.changed.mark(Subject::Roles(port));
                if let Some(link) = self.links.get_mut(&port)
                    && link.querier.own_address() == roles.address
                {
                    link.querier.resume(now, roles.other);
                    if !roles.designated {
                        link.designation.stand_by(now);
                    }
                    self.out.events.push_back(Event::Querier(port));
                }
                port
            }
            Memory::Membership { port, host, group, gist, reporter } => {
                self.out.changed.mark(Subject::Membership { port, host, group });
                if let Some(link) = self.links.get_mut(&port) {
                    let until = now + link.querier.roll_call_time(gist.version);
                    let recalled = Membership::recalled(&gist, reporter, until);
                    link.update_of((host, group), &mut self.out, |it| *it = recalled);
                }
                port
            }
        }
    }

    /// The next subject that has changed, and what now holds of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        let subject = self.out.changed.pop()?;
        Some((subject, self.memory(subject)))
    }

    fn memory(&self, subject: Subject) -> Option<Memory> {
        match subject {
            Subject::Roles(port) => Some(Memory::Roles(port, self.links.get(&port)?.roles())),
            Subject::Membership { port, host, group } => {
                let link = self.links.get(&port)?;
                let table = match host {
                    Some(host) => link.peers.as_ref()?.table(host),
                    None => &link.table,
                };
                let membership = table.get(group)?;
                let (gist, reporter) = (membership.gist()?, membership.reporter);
                Some(Memory::Membership { port, host, group, gist, reporter })
            }
        }
    }
}
