//! What PIM writes in the [journal](crate::journal), and how it carries on from there.
//!
//! A successor keeps its predecessor's generation IDs, so its neighbours see no restart. It says
//! Hello, repeats its joins and the Asserts that it had won, and then holds an `audit` on each
//! port.

use std::net::Ipv4Addr;
use std::num::NonZeroU64;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::gist::{Footing, Gist};
use super::neighbors::DEFAULT_HOLDTIME;
use super::ports::{Heard, expiry};
use super::state::State;
use super::wire::{Channel, Hello};
use super::{Context, Event, Pim, Timer, holdtime};
use crate::bootstrap;
use crate::digest::digest;
use crate::network::Neighbor;

/// How long CBT and the programs here may take to state their members again.
const CONFIRMATION_TIME: Duration = Duration::from_secs(10);

/// One thing that is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Subject {
    Port(PortId),
    Neighbor(Neighbor),
    Bootstrap,
    Channel(Channel),
}

/// All that is remembered of a [`Subject`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Memory {
    Port { port: PortId, address: Ipv4Addr, generation_id: Option<u32> },
    Neighbor { neighbor: Neighbor, hello: Hello, join_holdtime: Option<u16> },
    Bootstrap(bootstrap::Memory),
    Channel(Channel, Gist),
}

impl Memory {
    fn subject(&self) -> Subject {
        match self {
            Self::Port { port, .. } => Subject::Port(*port),
            Self::Neighbor { neighbor, .. } => Subject::Neighbor(*neighbor),
            Self::Bootstrap(_) => Subject::Bootstrap,
            Self::Channel(channel, _) => Subject::Channel(*channel),
        }
    }

    fn digest(&self) -> Option<NonZeroU64> {
        Some(NonZeroU64::MIN | digest(postcard::to_stdvec(self).ok()?))
    }
}

impl Pim {
    /// Starts the journal, and carries on from a predecessor's memories.
    pub(crate) fn recover(&mut self, cx: Context, mut memories: Vec<Memory>) {
        self.changed.start();
        self.tib.settled.start();
        self.tib.dropped.start();
        self.ports.keys().for_each(|port| self.changed.mark(Subject::Port(*port)));
        // Each kind depends on those before it.
        memories.sort_by_key(Memory::subject);
        let (mut footing, mut learned) = (Footing::default(), Vec::new());
        for (channel, state) in self.tib.iter(None) {
            let stated = state.interfaces.iter().filter(|it| it.members.is_some());
            footing.stated.extend(stated.map(|it| (it.port, channel.group)));
        }
        for memory in memories {
            self.changed.mark(memory.subject());
            match memory {
                Memory::Port { port: id, address, generation_id } => {
                    if let Some(port) =
                        self.ports.get_mut(&id).filter(|it| it.address == Some(address))
                    {
                        port.hello.generation_id = generation_id;
                        footing
                            .expiries
                            .insert(id, expiry(cx.now, holdtime(self.timers.join_prune_period)));
                    }
                }
                Memory::Neighbor { neighbor, hello, join_holdtime } => {
                    if let Some(expires) = footing.expiries.get_mut(&neighbor.port) {
                        *expires = expiry(cx.now, join_holdtime.unwrap_or(0)).max(*expires);
                        self.recall_neighbor(neighbor, Heard { at: cx.now, hello, join_holdtime });
                    }
                }
                Memory::Bootstrap(memory) => learned.push(memory),
                Memory::Channel(channel, gist) => self.recall_state(cx, channel, gist, &footing),
            }
        }
        self.meters.list_free();
        if let Some(bootstrap) = &mut self.bootstrap {
            bootstrap.recover(cx.now, cx.network, learned);
        }
        self.map_rps();
        self.handle_routes(cx, Ipv4Net::default());
        for id in footing.expiries.into_keys() {
            self.elect(id);
            let silent = self.ports.get(&id).into_iter().flat_map(|port| port.neighbors.keys());
            self.start_audit(cx.now, id, silent.copied().collect());
        }
        if !self.unconfirmed.is_empty() {
            self.deadlines.set(Timer::Unconfirmed, cx.now + CONFIRMATION_TIME);
        }
    }

    fn recall_neighbor(&mut self, neighbor: Neighbor, mut heard: Heard) {
        // A damaged journal may hold longer delays than a Hello can.
        let most = Duration::from_millis(u16::MAX.into());
        if let Some(delay) = &mut heard.hello.prune_delay {
            delay.propagation_delay = delay.propagation_delay.min(most);
            delay.override_interval = delay.override_interval.min(most);
        }
        let is_allowed = self.policy.port(neighbor.port).neighbors.permits(neighbor.address);
        if let Some(port) = self.ports.get_mut(&neighbor.port).filter(|_| is_allowed) {
            let expires = expiry(heard.at, heard.hello.holdtime.unwrap_or(DEFAULT_HOLDTIME));
            self.deadlines.set(Timer::Neighbor(neighbor), expires);
            self.events.push_back(Event::Greeting(neighbor));
            port.neighbors.insert(neighbor.address, heard);
        }
    }

    pub(super) fn drop_unconfirmed(&mut self) {
        for (port, group) in std::mem::take(&mut self.unconfirmed) {
            self.set_members(port, group, None);
        }
    }

    /// The next subject that has changed, and what now holds of it.
    pub(crate) fn poll_memory(&mut self) -> Option<(Subject, Option<Memory>)> {
        if self.bootstrap.as_mut().and_then(bootstrap::Bootstrap::poll_memory).is_some() {
            self.changed.mark(Subject::Bootstrap);
        }
        loop {
            let certain =
                self.changed.pop().or_else(|| self.tib.dropped.pop().map(Subject::Channel));
            let subject = certain.or_else(|| self.tib.settled.pop().map(Subject::Channel))?;
            let memory = self.memory(subject);
            let is_news = match subject {
                Subject::Channel(it) => {
                    self.tib.set_written(it, memory.as_ref().and_then(Memory::digest))
                }
                _ => true,
            };
            if is_news || certain.is_some() {
                return Some((subject, memory));
            }
        }
    }

    fn memory(&self, subject: Subject) -> Option<Memory> {
        Some(match subject {
            Subject::Port(id) => {
                let port = self.ports.get(&id)?;
                Memory::Port {
                    port: id,
                    address: port.address?,
                    generation_id: port.hello.generation_id,
                }
            }
            Subject::Neighbor(neighbor) => {
                let heard = self.ports.get(&neighbor.port)?.neighbors.get(&neighbor.address)?;
                Memory::Neighbor {
                    neighbor,
                    hello: heard.hello.clone(),
                    join_holdtime: heard.join_holdtime,
                }
            }
            Subject::Bootstrap => Memory::Bootstrap(self.bootstrap.as_ref()?.memory()),
            Subject::Channel(it) => Memory::Channel(it, self.tib.get(it).and_then(State::gist)?),
        })
    }
}
