//! The first look at a control packet: who may speak on a port, and how often.
//!
//! Each protocol has its own allowance on each port, so a flood of reports never starves a
//! keepalive. One sender may use all of it. Once half is spent, the rest is kept for those that have
//! said little, so that a flood does not silence the flooder's neighbours either.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use log::warn;
use pith_ipc::PortId;
use strum::{EnumIter, EnumMessage, IntoStaticStr};

use crate::network::Network;
use crate::policy::Policy;
use crate::settings::{Interface, Routing};
use crate::{Packet, Protocol, Tally, Time};

/// Anybody may send this much of the allowance at once, and quiet senders as much again.
const BURST: Duration = Duration::from_secs(1);
/// Senders are told apart by this many classes of address.
const CLASSES: usize = 64;
/// A sender is quiet while it uses less than the allowance divided by this.
const QUIET_DIVISOR: u32 = 16;
const IGMP_QUERY: u8 = 0x11;

/// Why a control packet was dropped, published as `policy_` and its name in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "policy_")]
pub enum Refusal {
    /// Dropped: a routing message from a hosts-only port.
    HostsOnly,
    /// Dropped: from a router that `allow_neighbors` does not list.
    NotANeighbor,
    /// Dropped: beyond `limits.messages_per_second`.
    TooManyMessages,
}

/// When the packets taken so far would have arrived, had they kept to their rate.
#[derive(Debug)]
struct Allowance {
    all: Time,
    by_class: [Time; CLASSES],
}

impl Allowance {
    fn take(&mut self, now: Time, sender: Ipv4Addr, per_second: u32) -> bool {
        let cost = BURST / per_second.max(1);
        let class = &mut self.by_class[sender.to_bits() as usize % CLASSES];
        let is_quiet = *class - now < BURST;
        let has_room = self.all - now < if is_quiet { BURST * 2 } else { BURST };
        if has_room {
            self.all = self.all.max(now) + cost;
            *class = ((*class).max(now) + cost * QUIET_DIVISOR).min(now + BURST * 2);
        }
        has_room
    }
}

#[derive(Debug, Default)]
pub struct Gate {
    allowances: BTreeMap<(PortId, u8), Allowance>,
    pub refusals: Tally<Refusal>,
}

impl Gate {
    /// Whether the protocols are to see a packet that came by `interface`. A refusal is counted.
    pub fn check(
        &mut self,
        now: Time,
        packet: &Packet,
        (port, interface): (PortId, &Interface),
        (network, policy): (&Network, &Policy),
    ) -> Result<(), Refusal> {
        let (policy, source) = (policy.port(port), packet.source);
        let is_unicast = !packet.destination.is_multicast();
        // What is routed to us from afar, such as a Register, is not a neighbour's.
        let is_afar =
            || is_unicast && !network.device(port).is_some_and(|it| it.is_on_link(source));
        let is_routers =
            packet.protocol != Protocol::Igmp || packet.payload.first() == Some(&IGMP_QUERY);
        let fresh = || Allowance { all: now, by_class: [now; CLASSES] };
        let allowance = self.allowances.entry((port, packet.protocol as u8)).or_insert_with(fresh);
        // The protocols themselves refuse a multicast on a port that is not theirs.
        let (refusal, reason) = if interface.protocol == Routing::None
            && is_unicast
            && matches!(packet.protocol, Protocol::Cbt | Protocol::Pim)
        {
            (Refusal::HostsOnly, "the port has hosts only")
        } else if is_routers && !policy.neighbors.permits(source) && !is_afar() {
            (Refusal::NotANeighbor, "allow_neighbors does not list it")
        } else if !allowance.take(now, source, policy.limits.messages_per_second) {
            (Refusal::TooManyMessages, "limits.messages_per_second is reached")
        } else {
            return Ok(());
        };
        self.refusals.count(refusal);
        let protocol = format_args!("{:?}", packet.protocol);
        warn!("{}: dropped a message ({protocol}) from {source}: {reason}", interface.name);
        Err(refusal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{at, lan};

    #[test]
    fn a_flood_gets_the_rate_and_no_more_and_its_neighbours_are_still_heard() {
        let mut allowance = Allowance { all: Time::ZERO, by_class: [Time::ZERO; CLASSES] };
        let (mut loud, mut quiet) = (0, 0);
        for tick in 0..100_000 {
            let now = at(f64::from(tick) / 10_000.0);
            loud += u32::from(allowance.take(now, lan(1), 100));
            quiet += u32::from(tick % 2_000 == 1_999 && allowance.take(now, lan(2), 100));
        }
        assert_eq!(quiet, 50);
        assert!((1_095..=1_101).contains(&(loud + quiet)), "{loud}");
    }
}
