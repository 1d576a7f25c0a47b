//! Finding out whether the joins and lost Asserts of a port still hold, when a prune or an
//! AssertCancel may have been missed.
//!
//! PIM has no query, and a new generation ID would make neighbours forget what we forward. But a
//! router overrides a PruneEcho of what it has joined (4.5.4), and a winner answers an AssertCancel
//! (4.6.1). Only routers that are running can answer, so the audit waits until each has spoken.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::PortId;

use super::state::Assert;
use super::wire::{Channel, Message, Metric};
use super::{Pim, Timer};
use crate::Time;
use crate::network::Neighbor;

/// How often a question is asked.
const ROUNDS: u32 = 3;
/// The least time between them.
const MIN_GAP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum Audit {
    /// For these neighbours to speak or to expire.
    Waiting(BTreeSet<Ipv4Addr>),
    /// After so many rounds. What is not confirmed `until` then goes.
    Asking { rounds: u32, until: Time },
}

impl Pim {
    /// Audits a port, once the `silent` neighbours have been heard.
    pub(super) fn start_audit(&mut self, now: Time, id: PortId, silent: BTreeSet<Ipv4Addr>) {
        if let Some(port) = self.ports.get_mut(&id) {
            self.deadlines.cancel(Timer::Audit(id));
            if silent.is_empty() {
                self.deadlines.set(Timer::Audit(id), now);
            }
            port.audit = Some(Audit::Waiting(silent));
        }
    }

    /// Waits no longer for a neighbour.
    pub(super) fn audit_neighbor(&mut self, now: Time, Neighbor { port, address }: Neighbor) {
        let audit = self.ports.get_mut(&port).and_then(|port| port.audit.as_mut());
        if let Some(Audit::Waiting(silent)) = audit
            && silent.remove(&address)
            && silent.is_empty()
        {
            self.deadlines.set(Timer::Audit(port), now);
        }
    }

    /// Asks about all that is still in doubt.
    pub(super) fn run_audit(&mut self, now: Time, id: PortId) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let delay = port.prune_delay();
        let gap = (delay.propagation_delay + delay.override_interval).max(MIN_GAP);
        let (rounds, until) = match port.audit.take() {
            Some(Audit::Asking { rounds, until }) => (rounds + 1, until),
            _ => (1, now + gap * (ROUNDS + 1)),
        };
        if rounds < ROUNDS {
            port.audit = Some(Audit::Asking { rounds, until });
            self.deadlines.set(Timer::Audit(id), now + gap);
        }
        // A peer on a logical subnet ignores a PruneEcho, and so may a router that knows us by
        // another address. Their joins run out as usual.
        let is_echoed = port.circuit.is_none() && port.hello.secondaries.is_empty();
        let us = port.address.map(|address| Neighbor { port: id, address });
        let doubt = |deadline: &mut Time| {
            *deadline = if rounds == 1 { until.min(*deadline) } else { *deadline };
            *deadline <= until
        };
        for channel in self.tib.on_port(id) {
            let Some(state) = self.tib.touch(channel) else { continue };
            let target = channel.target(state.rp);
            let Some(interface) = state.interfaces.iter_mut().find(|it| it.port == id) else {
                continue;
            };
            let join =
                is_echoed && interface.join.as_mut().is_some_and(|it| doubt(&mut it.pending));
            let loss = match &mut interface.assert {
                Some(Assert::Loser { expires, .. }) => doubt(expires),
                _ => false,
            };
            if join {
                self.outbox.tree(us, channel, target, false);
            }
            if loss {
                self.multicast(id, &Message::Assert(channel, self.challenge(id, channel.group)));
            }
            if join || loss {
                self.tib.edit(channel);
            }
        }
    }

    /// A claim that the winner must answer. Some routers would take a cancel from the winner of
    /// (*,G) for the end of that too, so such a one makes its own claim.
    fn challenge(&self, port: PortId, group: Ipv4Addr) -> Metric {
        let won = self.tib.get(Channel::shared(group)).filter(|it| it.on(port).is_winner());
        won.map_or(Metric::INFINITE, |shared| shared.route.assert_metric(true))
    }
}
