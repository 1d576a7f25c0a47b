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

/// The most other candidates on one link, whatever its limit of neighbours.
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
    /// Whether the role or some claim has changed since that was last asked.
    news: bool,
}

impl Election {
    pub fn new(now: Time, holdtime: Duration) -> Self {
        let (peers, role) = (BTreeMap::new(), Role::Electing);
        let mut election = Self {
            holdtime,
            peers,
            role,
            listening: None,
            next_hello: now,
            last_sent: None,
            news: true,
        };
        election.listen(now);
        election
    }

    /// A predecessor's election. The claims hold as if they had just been heard.
    pub fn recalled(
        now: Time,
        holdtime: Duration,
        role: Role,
        claims: Vec<(Neighbor, Claim)>,
    ) -> Self {
        let mut election = Self { role, ..Self::new(now, holdtime) };
        claims.into_iter().for_each(|(peer, claim)| election.hear(now, peer, claim));
        election
    }

    /// Takes a new holdtime, and shortens the timers that are too long for it.
    pub fn set_holdtime(&mut self, now: Time, holdtime: Duration) {
        self.holdtime = holdtime;
        self.next_hello = self.next_hello.min(now + holdtime / 3);
        self.listening = self.listening.map(|until| until.min(now + holdtime * 2 / 3));
        self.peers.values_mut().for_each(|(_, it)| *it = (*it).min(now + holdtime * 2));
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

    pub fn claims(&self) -> Vec<(Neighbor, Claim)> {
        self.peers.iter().map(|(peer, (claim, _))| (*peer, *claim)).collect()
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news)
    }

    /// Whether a link that may have `most` neighbours can have this one.
    pub fn has_room_for(&self, peer: Neighbor, most: usize) -> bool {
        let others = self.peers.keys().filter(|other| other.port == peer.port);
        self.peers.contains_key(&peer) || others.count() < most.min(MAX_PEERS)
    }

    pub fn hear(&mut self, now: Time, from: Neighbor, claim: Claim) {
        if claim.0 == Rank::Leaving {
            return self.forget(|peer| peer == from);
        }
        let old = self.peers.insert(from, (claim, now + self.holdtime * 2));
        self.news |= old.is_none_or(|(old, _)| old != claim);
        if old.is_none() {
            self.next_hello = now;
        }
    }

    pub fn forget(&mut self, is_gone: impl Fn(Neighbor) -> bool) {
        self.news |= self.peers.extract_if(.., |peer, _| is_gone(*peer)).count() > 0;
    }

    /// Decides our role, and returns the rank to announce if that is due.
    pub fn run(&mut self, now: Time, identity: Ipv4Addr, cut_off: bool) -> Option<Rank> {
        self.news |= self.peers.extract_if(.., |_, (_, expires)| *expires <= now).count() > 0;
        self.listening.take_if(|until| *until <= now);
        let claims = || self.peers.iter().map(|(peer, (claim, _))| (*claim, *peer));
        let in_office = self.role == Role::Designated;
        let is_best = claims().all(|(claim, _)| (Rank::new(cut_off, in_office), identity) < claim);
        let role = match claims().filter(|((rank, _), _)| rank.is_designated()).min() {
            _ if is_best && (in_office || self.listening.is_none()) => Role::Designated,
            Some((_, peer)) => Role::Standby(peer),
            None => Role::Electing,
        };
        self.news |= std::mem::replace(&mut self.role, role) != role;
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
