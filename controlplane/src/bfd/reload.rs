//! New settings and a new policy for sessions that are running.

use std::time::Duration;

use pith_ipc::PortId;

use super::{Bfd, State, peer_mut};
use crate::Time;
use crate::network::Neighbor;
use crate::policy::Policy;
use crate::settings::Settings;

/// How long a session that is switched off keeps saying so, once a second (RFC 5880, 6.8.16).
const FAREWELL_TIME: Duration = Duration::from_secs(5);

impl Bfd {
    /// Applies what differs. Where BFD is new, the neighbours have yet to be
    /// [watched](Self::watch).
    pub(crate) fn reconfigure(&mut self, now: Time, settings: &Settings, policy: &Policy) {
        for (port, interface) in (0..).map(PortId).zip(&settings.interfaces) {
            self.links.entry(port).or_default().configure(interface.bfd, policy.port(port));
        }
        for (neighbor, state) in Vec::from_iter(self.sessions()) {
            let link = self.links.get(&neighbor.port);
            match (link.and_then(|link| link.settings_for(neighbor.address)), state) {
                (None, State::AdminDown) => {}
                (None, _) => self.switch_off(now, neighbor),
                (Some(_), State::AdminDown) => self.remove(neighbor),
                (Some(settings), _) => self.drive(now, neighbor, |session| {
                    session.reconfigure(now, settings);
                    None
                }),
            }
        }
    }

    /// Tells the peers on a port that is about to go that our silence will be no failure.
    pub(crate) fn retire(&mut self, now: Time, port: PortId) {
        let peers = self.sessions().map(|(neighbor, _)| neighbor).filter(|it| it.port == port);
        for neighbor in Vec::from_iter(peers) {
            self.switch_off(now, neighbor);
        }
    }

    pub(super) fn switch_off(&mut self, now: Time, neighbor: Neighbor) {
        if let Some(peer) = peer_mut(&mut self.links, neighbor) {
            peer.idle_at = now + FAREWELL_TIME;
        }
        self.drive(now, neighbor, |session| {
            session.disable();
            None
        });
    }
}
