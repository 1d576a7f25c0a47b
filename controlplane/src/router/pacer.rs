//! Spreads bursts of control packets, so that 100,000 joins do not overrun a neighbour's rings.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pith_ipc::PortId;

use crate::{Packet, Protocol, Time, Timers, cbt};

/// 40,000 packets a second on each port: 100,000 joins take half of the default RTX_INTERVAL.
const SPACING: Duration = Duration::from_micros(25);
/// How far a port may run ahead. It is two ticks of the daemon's millisecond timer, and a small
/// part of any receive ring.
const BURST: Duration = Duration::from_millis(2);
/// The most packets that wait for one port: about 25 seconds' worth.
const MAX_WAITING: usize = 1 << 20;

#[derive(Debug, Default)]
struct Lane {
    /// Keepalives, elections and queries. Behind seconds of joins they would come too late, and
    /// the trees that then expired would make more joins.
    urgent: VecDeque<Packet>,
    /// Whatever builds or breaks trees, whose order matters.
    waiting: VecDeque<Packet>,
    /// When the packets sent so far would have left, one `SPACING` apart.
    caught_up: Time,
}

/// Two queues for each port, in each of which order is kept.
#[derive(Debug, Default)]
pub struct Pacer {
    lanes: BTreeMap<Option<PortId>, Lane>,
    /// When each lane that has packets may send.
    ready: Timers<Option<PortId>>,
    /// The packets that found their queue full.
    pub dropped: u64,
}

impl Pacer {
    pub fn push(&mut self, now: Time, packet: Packet) {
        let lane = self.lanes.entry(packet.port).or_default();
        self.ready.set_earlier(packet.port, lane.next_turn(now));
        let queue = if is_urgent(&packet) { &mut lane.urgent } else { &mut lane.waiting };
        if queue.len() < MAX_WAITING {
            queue.push_back(packet);
        } else {
            self.dropped += 1;
        }
    }

    pub fn pop(&mut self, now: Time) -> Option<Packet> {
        let port = self.ready.pop_due(now)?;
        let lane = self.lanes.get_mut(&port)?;
        let packet = lane.urgent.pop_front().or_else(|| lane.waiting.pop_front());
        lane.caught_up = lane.caught_up.max(now) + SPACING;
        if lane.waiting.is_empty() && lane.urgent.is_empty() {
            lane.urgent.shrink_to(64);
            lane.waiting.shrink_to(64);
        } else {
            self.ready.set(port, lane.next_turn(now));
        }
        packet
    }

    pub fn deadline(&self) -> Option<Time> {
        self.ready.next()
    }
}

fn is_urgent(packet: &Packet) -> bool {
    match packet.protocol {
        Protocol::Cbt => !cbt::wire::changes_trees(&packet.payload),
        other => other == Protocol::Igmp,
    }
}

impl Lane {
    fn next_turn(&self, now: Time) -> Time {
        now + (self.caught_up - now).saturating_sub(BURST)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const JOIN: u8 = 0x21;
    const ECHO_REQUEST: u8 = 0x24;

    #[test]
    fn a_burst_is_spread_in_order_and_holds_up_no_keepalive_and_no_other_port() {
        let packet = |port, kind, number: u16| {
            let payload = [&[kind][..], &number.to_be_bytes()].concat();
            Packet::on_link(
                Protocol::Cbt,
                PortId(port),
                Ipv4Addr::LOCALHOST,
                Ipv4Addr::LOCALHOST,
                payload,
            )
        };
        let mut pacer = Pacer::default();
        (0..4000).for_each(|number| pacer.push(Time::ZERO, packet(0, JOIN, number)));
        pacer.push(Time::ZERO, packet(0, ECHO_REQUEST, 0));
        pacer.push(Time::ZERO, packet(1, JOIN, 0));
        let mut sent = Vec::new();
        while let Some(now) = pacer.deadline() {
            sent.push((now - Time::ZERO, pacer.pop(now).unwrap()));
        }
        let in_burst =
            |(_, packet): &(_, Packet)| packet.port == Some(PortId(0)) && packet.payload[0] == JOIN;
        let (burst, others): (Vec<_>, Vec<_>) = sent.into_iter().partition(in_burst);
        assert_eq!([others[0].0, others[1].0], [Duration::ZERO; 2]);
        assert_eq!(burst[3999].0, SPACING * 4000 - BURST);
        assert!(burst.iter().map(|(_, packet)| &packet.payload).is_sorted());
    }
}
