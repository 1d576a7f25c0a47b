//! Which bootstrap messages are believed, and what they change (RFC 5059, 3.1.3).

use super::flood::is_upstream;
use super::wire::Fragment;
use super::{Bootstrap, Counter, PRIMING_TAG};
use crate::Time;
use crate::network::{Neighbor, Network};

/// The body of a bootstrap message, and how it came.
#[derive(Clone, Copy)]
struct Received<'a> {
    from: Neighbor,
    unicast: bool,
    no_forward: bool,
    body: &'a [u8],
}

impl Bootstrap {
    /// Takes the body of a bootstrap message, which was sent to us alone if `unicast`.
    pub fn handle_bootstrap(
        &mut self,
        now: Time,
        network: &Network,
        from: Neighbor,
        unicast: bool,
        no_forward: bool,
        body: &[u8],
    ) {
        let outcome = self.receive(now, network, Received { from, unicast, no_forward, body });
        self.counters.count(outcome.err().unwrap_or(Counter::MessagesAccepted));
    }

    /// The checks of 3.1.3, and then the actions of the state machine.
    fn receive(&mut self, now: Time, network: &Network, message: Received) -> Result<(), Counter> {
        let Received { from, unicast, no_forward, body } = message;
        let fragment = Fragment::decode(body).or(Err(Counter::Malformed))?;
        let bsr = fragment.bsr.address;
        if !self.flood.has_port(from.port) {
            return Err(Counter::PortDown);
        } else if fragment.ranges.first().is_some_and(|range| range.groups.admin_scope) {
            return Err(Counter::AdminScope);
        }
        let is_priming = no_forward || unicast && fragment.tag == PRIMING_TAG;
        let upstream = is_upstream(network, from, bsr);
        let on_link = network.device(from.port).is_some_and(|it| it.is_on_link(from.address));
        let starting = self.started.is_some_and(|started| now - started <= self.timing.period);
        let primes = (unicast || no_forward)
            && (upstream || on_link && starting)
            && self.awaits_priming(now, &fragment);
        if primes {
            self.primed.get_or_insert(now);
        }
        if network.is_local(bsr) {
            // Ours, sent back. If it is from before a restart, it tells us which cores are in use.
            return if primes { self.store(now, &fragment) } else { Err(Counter::Duplicates) };
        }
        let floods = upstream && !is_priming;
        if !floods && !primes {
            return Err(if is_priming { Counter::NeedlessPrimings } else { Counter::NotUpstream });
        } else if floods && !self.flood.is_new(now, body, now + self.timing.period / 2) {
            return Err(Counter::Duplicates);
        }

        let previous = self.bsr();
        if !self.election.accepts(now, fragment.bsr) {
            return Err(Counter::Outweighed);
        }
        self.office = None;
        if floods {
            self.flood.flood(&fragment);
        }
        let stored = self.store(now, &fragment);
        // An empty message is a bootstrap router's first, perhaps after a restart.
        let unknown = previous != self.bsr() || fragment.ranges.is_empty();
        if let Some(advertiser) = &mut self.advertiser
            && (unknown || !advertiser.is_listed_in(&self.learned.cores))
        {
            advertiser.hurry(now);
        }
        stored
    }

    /// Whether a fragment is of the first message that we get. Later primings are refused even
    /// when the bootstrap router is lost, or neighbours would keep a dead one alive between them.
    fn awaits_priming(&self, now: Time, fragment: &Fragment) -> bool {
        self.learned.message.is_none_or(|last| {
            last == (fragment.bsr.address, fragment.tag)
                && self.primed.is_some_and(|primed| now - primed <= self.timing.min_interval())
        })
    }
}
