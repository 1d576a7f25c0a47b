//! What BFD, IGMP, core discovery and CBT report, and who is told.

use ipnet::Ipv4Net;

use super::Router;
use crate::bootstrap::{self, Bootstrap, Transmit};
use crate::cache::Side;
use crate::cbt::{self, Context};
use crate::{Time, bfd, igmp};

impl Router {
    pub(super) fn run_bfd(&mut self, now: Time) {
        self.bfd.handle_timeout(now);
        while let Some(event) = self.bfd.poll_event() {
            match event {
                bfd::Event::Failed(neighbor) => {
                    self.network.set_failed(neighbor, true);
                    self.cbt.handle_failure(Context { now, network: &self.network }, neighbor);
                    self.pim.lose_neighbor(Context { now, network: &self.network }, neighbor);
                    self.border.handle_failure(neighbor);
                }
                bfd::Event::Cleared(neighbor) => {
                    self.network.set_failed(neighbor, false);
                    self.cbt.flush_if_unserved(now, neighbor);
                    self.cbt
                        .handle_recovery(Context { now, network: &self.network }, neighbor.port);
                }
            }
            self.pim.handle_routes(Context { now, network: &self.network }, Ipv4Net::default());
            self.follow_routes(now);
        }
    }

    pub(super) fn run_igmp(&mut self, now: Time) {
        self.igmp.handle_timeout(now);
        while let Some(event) = self.igmp.poll_event() {
            match event {
                igmp::Event::Membership(port, group) => {
                    let filter = self.igmp.filter(port, group);
                    match self.side(port) {
                        Side::Cbt if self.network.subnets.get(port).is_some() => {}
                        Side::Cbt => {
                            self.cbt.set_members(now, port.into(), group, filter.is_some())
                        }
                        Side::Pim => self.pim.set_members(port, group, filter.as_ref()),
                    }
                }
                igmp::Event::Peer(host, group) => {
                    let filter = self.igmp.link_filter(host.into(), group);
                    match self.side(host.port) {
                        Side::Cbt => {
                            self.cbt.set_members(now, host.into(), group, filter.is_some())
                        }
                        Side::Pim => self.pim.set_peer_members(host, group, filter.as_ref()),
                    }
                }
                igmp::Event::Querier(port) => self.follow_querier(port),
            }
        }
    }

    pub(super) fn run_bootstrap(&mut self, now: Time) {
        let Some(bootstrap) = &mut self.bootstrap else { return };
        bootstrap.handle_timeout(now);
        if std::iter::from_fn(|| bootstrap.poll_event())
            .filter(|event| *event == bootstrap::Event::CoresChanged)
            .count()
            > 0
        {
            self.cbt
                .set_learned_cores(Context { now, network: &self.network }, bootstrap.rendezvous());
            self.refresh_cores(now);
            self.refresh_footing(now);
            self.follow_routes(now);
        }
        self.send_bootstrap(now);
    }

    pub(super) fn send_bootstrap(&mut self, now: Time) {
        let cx = Context { now, network: &self.network };
        while let Some(transmit) = self.bootstrap.as_mut().and_then(Bootstrap::poll_transmit) {
            match transmit {
                Transmit::Flood { port, body } => self.cbt.send_bootstrap(cx, port, None, &body),
                Transmit::Prime { to, body } => {
                    self.cbt.send_bootstrap(cx, to.port, Some(to.address), &body)
                }
                Transmit::Advertise { from, bsr, body } => {
                    self.cbt.send_advertisement(from, bsr, body)
                }
            }
        }
    }

    pub(super) fn take_cbt_events(&mut self, now: Time) {
        let mut promoted = Vec::new();
        while let Some(event) = self.cbt.poll_event() {
            match (event, &mut self.bootstrap) {
                (cbt::Event::Forwarding(groups), _) => self.follow_tree(now, groups),
                (cbt::Event::Designated(port), _) if self.cbt.is_designated(port) => {
                    promoted.push(port)
                }
                (cbt::Event::Designated(port), _) => self.refresh_port(port),
                (cbt::Event::Greeting(neighbor), bootstrap) => {
                    self.bfd.watch(now, neighbor);
                    bootstrap.iter_mut().for_each(|bootstrap| bootstrap.greet(neighbor));
                }
                (cbt::Event::Bootstrap(from, unicast, body), Some(bootstrap)) => {
                    bootstrap.handle_bootstrap(now, &self.network, from, unicast, false, &body);
                }
                (cbt::Event::Advertisement(body), Some(bootstrap)) => {
                    bootstrap.handle_advertisement(now, &self.network, &body);
                }
                (cbt::Event::Bootstrap(..) | cbt::Event::Advertisement(_), None) => {}
            }
        }
        // A new DR picks up senders only after its entries say which groups others carry.
        promoted.into_iter().for_each(|port| self.refresh_port(port));
    }
}
