//! Which BR_HELLOs and channel reports are taken, and what they change.

use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::wire::{Claim, Message, Report};
use super::{Border, Counter, Role};
use crate::cbt::wire::ALL_CBT_ROUTERS;
use crate::network::{Context, Neighbor};
use crate::{Packet, Time};

impl Border {
    /// Takes a packet of IP protocol 7, unless it returns false: then it is CBT's.
    pub fn handle_packet(&mut self, cx: Context, packet: &Packet) -> bool {
        let Some(message) = Message::decode(self.version, &packet.payload) else { return false };
        let outcome =
            message.or(Err(Counter::Malformed)).and_then(|it| self.receive(cx, packet, it));
        self.counters.count(outcome.unwrap_or_else(|reason| reason));
        true
    }

    fn receive(
        &mut self,
        cx: Context,
        packet: &Packet,
        message: Message,
    ) -> Result<Counter, Counter> {
        let port = packet.port.filter(|port| self.footing.ports.contains_key(port));
        let port =
            port.filter(|_| !cx.network.is_local(packet.source)).ok_or(Counter::Misdirected)?;
        let on_link = cx.network.device(port).is_some_and(|it| it.is_on_link(packet.source));
        match message {
            Message::Hello { core, claim } if on_link && packet.destination == ALL_CBT_ROUTERS => {
                self.handle_hello(cx.now, Neighbor { port, address: packet.source }, core, claim)
            }
            Message::Report(report) if !self.ssm_range.contains(&report.group) => {
                Err(Counter::Malformed)
            }
            Message::Report(report) if cx.network.is_local(packet.destination) => {
                self.handle_report(cx, port, packet, report)
            }
            _ => Err(Counter::Misdirected),
        }
    }

    fn handle_hello(
        &mut self,
        now: Time,
        from: Neighbor,
        core: Ipv4Addr,
        claim: Claim,
    ) -> Result<Counter, Counter> {
        if let Some(election) = self.elections.get_mut(&core) {
            if !election.has_room_for(from, self.policy.port(from.port).limits.neighbors) {
                log::warn!("border: {} is one candidate too many on its link", from.address);
                return Err(Counter::TooManyNeighbors);
            }
            election.hear(now, from, claim);
        }
        Ok(Counter::HellosReceived)
    }

    fn handle_report(
        &mut self,
        cx: Context,
        port: PortId,
        packet: &Packet,
        mut report: Report,
    ) -> Result<Counter, Counter> {
        let (policy, from, group) = (self.policy.port(port), packet.source, report.group);
        if !policy.may_join(group) {
            log::warn!("border: {from} reports members of {group}, which the policy refuses");
            return Err(Counter::JoinRefused);
        }
        let limit = policy.limits.sources.unwrap_or(self.max_groups);
        report.holdtime = report.holdtime.min(self.reported.longest_holdtime());
        if let Some(Role::Standby(deputy)) = self.role(packet.destination) {
            self.send_report(cx, deputy.address, &Message::Report(report.clone()));
        }
        if !self.elections.is_empty() && !self.reported.store(cx.now, (port, limit), &report) {
            log::warn!("border: {from} reports more sources of {group} than there is room for");
            return Err(Counter::TooManyChannels);
        }
        Ok(Counter::ReportsReceived)
    }
}
