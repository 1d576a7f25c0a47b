//! The election of the designated border router among those that own one core address.
//!
//! Every candidate keeps sending its claim, and the least claim wins. Being designated is part of
//! the claim, so a router that comes back does not unseat the one that took over.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::Role;
use super::wire::{Claim, Rank};
use crate::Time;
use crate::network::Neighbor;

const MAX_PEERS: usize = 64;

#[derive(Debug)]
pub struct Election {
    holdtime: Duration,
    /// Each other candidate's claim, and when it expires.
    peers: BTreeMap<Neighbor, (Claim, Time)>,
    role: Role,
    /// Until when we only listen, since a designated router may be about to speak.
    listening: Option<Time>,
    next_hello: Time,
    last_sent: Option<Rank>,
}

impl Election {
    pub fn new(now: Time, holdtime: Duration) -> Self {
        let (peers, role) = (BTreeMap::new(), Role::Electing);
        let mut election =
            Self { holdtime, peers, role, listening: None, next_hello: now, last_sent: None };
        election.listen(now);
        election
    }

    /// Speaks at once, and waits for answers before taking office. That is over before the DR
    /// election of a link that came up at the same moment.
    pub fn listen(&mut self, now: Time) {
        (self.listening, self.next_hello) = (Some(now + self.holdtime * 2 / 3), now);
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn peers(&self) -> Vec<Ipv4Addr> {
        self.peers.keys().map(|peer| peer.address).collect()
    }

    pub fn hear(&mut self, now: Time, from: Neighbor, claim: Claim) {
        let is_new = self.peers.remove(&from).is_none();
        if claim.0 != Rank::Leaving && self.peers.len() < MAX_PEERS {
            self.peers.insert(from, (claim, now + self.holdtime * 2));
            if is_new {
                self.next_hello = now;
            }
        }
    }

    pub fn forget(&mut self, is_gone: impl Fn(Neighbor) -> bool) {
        self.peers.retain(|peer, _| !is_gone(*peer));
    }

    /// Decides our role, and returns the rank to announce if that is due.
    pub fn run(&mut self, now: Time, identity: Ipv4Addr, cut_off: bool) -> Option<Rank> {
        self.peers.retain(|_, (_, expires)| *expires > now);
        self.listening.take_if(|until| *until <= now);
        let claims = || self.peers.iter().map(|(peer, (claim, _))| (*claim, *peer));
        let in_office = self.role == Role::Designated;
        let is_best = claims().all(|(claim, _)| (Rank::new(cut_off, in_office), identity) < claim);
        self.role = match claims().filter(|((rank, _), _)| rank.is_designated()).min() {
            _ if is_best && (in_office || self.listening.is_none()) => Role::Designated,
            Some((_, peer)) => Role::Standby(peer),
            None => Role::Electing,
        };
        let rank = Rank::new(cut_off, self.role == Role::Designated);
        (self.last_sent.replace(rank) != Some(rank) || self.next_hello <= now).then(|| {
            self.next_hello = now + self.holdtime / 3;
            rank
        })
    }

    pub fn deadline(&self) -> Time {
        let expiries = self.peers.values().map(|(_, expires)| *expires);
        expiries.chain(self.listening).fold(self.next_hello, Time::min)
    }
}
