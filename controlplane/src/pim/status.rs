//! What PIM says of itself to `pith show`.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::state::{Interface, Members, Register, State};
use super::wire::Channel;
use super::{Context, INSIDE, PROGRAMS, Pim, Timer};
use crate::network::Neighbor;
use crate::{Time, settings, status};

impl Pim {
    /// The number of (*,G) and (S,G) states.
    pub fn states(&self) -> usize {
        self.tib.len()
    }

    /// The states in order, from the one that follows `after`.
    pub fn groups<'a>(
        &'a self,
        cx: Context<'a>,
        interfaces: &'a [settings::Interface],
        after: Option<Channel>,
    ) -> impl Iterator<Item = (Channel, status::Group)> {
        self.tib.iter(after).map(move |(it, state)| (it, self.row(cx, interfaces, it, state)))
    }

    fn row(
        &self,
        cx: Context,
        interfaces: &[settings::Interface],
        channel: Channel,
        state: &State,
    ) -> status::Group {
        let name = |port: PortId| match port {
            INSIDE => Some("(cbt)".to_owned()),
            PROGRAMS => Some("(local)".to_owned()),
            _ => Some(interfaces.get(port.index())?.name.clone()),
        };
        let names = |test: fn(&Interface) -> bool| -> Vec<String> {
            state.interfaces.iter().filter(|it| test(it)).filter_map(|it| name(it.port)).collect()
        };
        let view = self.view(channel, state);
        let on_rpt = !channel.is_shared() && state.upstream.is_none() && !state.route.attached;
        let (parent, neighbor) = match on_rpt && view.shared.upstream.is_some() {
            true => (view.shared.route.port, view.rpt_neighbor()),
            false => (state.route.port, view.rpf_neighbor()),
        };
        let outputs = self.forwarding(cx, channel).unwrap_or_default().outputs;
        let peers = outputs.iter().filter_map(|link| link.peer).collect();
        let outputs: BTreeSet<PortId> = outputs.iter().map(|link| link.port).collect();
        let outputs = outputs.into_iter().filter(|port| Some(*port) != parent || state.route.local);
        let lost = |it: &Interface| Some((name(it.port)?, it.lost_to()?.address.0));
        let pim = status::PimState {
            spt: state.spt,
            rpt_pruned: state.rpt.pruned,
            register: match state.register {
                Register::NoInfo => None,
                Register::Join => Some("join".into()),
                Register::JoinPending(_) => Some("join-pending".into()),
                Register::Prune(_) => Some("prune".into()),
            },
            active: state.keepalive.is_some(),
            asserts_won: names(Interface::is_winner),
            asserts_lost: state.interfaces.iter().filter_map(lost).collect(),
        };
        status::Group {
            group: channel.group.to_string(),
            source: (!channel.is_shared()).then(|| channel.source.to_string()),
            kind: if channel.is_shared() { "(*,G)" } else { "(S,G)" }.into(),
            state: standing(channel, state).into(),
            core: state.rp,
            parent: parent.and_then(name),
            parent_address: neighbor.map(|neighbor| neighbor.address),
            children: outputs.filter_map(name).collect(),
            pruned: names(|it| it.prune.is_some() || it.members == Some(Members::Exclude)),
            members: names(|it| it.members == Some(Members::Include)),
            routers: names(|it| it.join.is_some()),
            peers,
            pim: Some(Box::new(pim)),
        }
    }

    /// The neighbours on the port called `name`.
    pub fn neighbors(&self, now: Time, port: PortId, name: &str) -> Vec<status::Neighbor> {
        let dr = self.dr(port);
        let neighbors = self.ports.get(&port).into_iter().flat_map(|port| &port.neighbors);
        let rows = neighbors.map(|(&address, heard)| {
            let expires = self.deadlines.get(Timer::Neighbor(Neighbor { port, address }));
            let expires = expires.filter(|expires| *expires != Time::NEVER);
            status::Neighbor {
                is_dr: dr == Some(address),
                last_heard: Some((now - heard.at).as_secs_f64()),
                pim: Some(status::PimNeighbor {
                    dr_priority: heard.hello.dr_priority,
                    generation_id: heard.hello.generation_id,
                    expires_in: expires.map(|expires| (expires - now).as_secs_f64()),
                }),
                ..status::Neighbor::unknown(name, address)
            }
        });
        rows.collect()
    }

    /// The port towards an RP, and the PIM neighbour there.
    pub fn next_hop(&self, cx: Context, rp: Ipv4Addr) -> (Option<PortId>, Option<Ipv4Addr>) {
        let route = self.route(cx, Some(rp));
        (route.port, route.neighbor)
    }
}

fn standing(channel: Channel, state: &State) -> &'static str {
    match state.upstream {
        _ if channel.is_shared() && state.rp.is_none() => "no-rp",
        _ if channel.is_shared() && state.route.local => "rp",
        _ if !channel.is_shared() && state.route.attached => "first-hop",
        None => "not-joined",
        Some(_) if state.route.is_bounded => "boundary",
        Some(upstream) if upstream.neighbor.is_some() => "joined",
        Some(_) if state.route.port.is_some() => "no-neighbor",
        Some(_) => "no-route",
    }
}
