//! The record of the packet that is being traced, and the answers to rehearsals.
//!
//! A traced packet takes the path of [`single`](super::single) frames, which fills the record in as
//! it goes. Whether any tracer wants it is finally known only at the end, when its port, its
//! innermost addresses and its fate are.

use std::time::SystemTime;

use pith_ipc::counters::Counter;
use pith_ipc::trace::{Audience, Fate, Feed, Outcome, Record, Route};
use pith_ipc::{Adjacency, LinkId, Mac, PortId};

use super::LONGEST_FRAME;
use crate::cache::{Ingress, Links, Table};
use crate::packet::{self, Flow};

/// The copies that a record lists. Any more are made all the same.
const MOST_COPIES: usize = 4096;

/// Whether a tracer could want a frame, on whichever port it turns out to arrive.
pub fn may_match(feed: &Feed, frame: &[u8]) -> bool {
    let (source, group) = packet::flow(frame);
    // Any fragment may be the one that completes a tunnel packet.
    let is_opaque = || packet::innermost(frame).is_some_and(|header| header.is_fragment());
    feed.covers(source, group) || (!group.is_multicast() && is_opaque())
}

#[derive(Debug)]
pub struct Tracing {
    pub feed: Feed,
    /// What is known of the packet in hand. Its fields may be set whether or not it is traced.
    pub record: Record,
    /// How it came to its lookup, if it has had one.
    pub ingress: Option<Ingress>,
    active: bool,
    /// Whether the last of the record's copies is being made.
    copying: bool,
}

impl Tracing {
    pub fn new(worker: usize, feed: Feed) -> Self {
        let (frame, copies) = (Vec::with_capacity(LONGEST_FRAME), Vec::with_capacity(MOST_COPIES));
        let record = Record { worker, frame, copies, ..Record::default() };
        Self { feed, record, ingress: None, active: false, copying: false }
    }

    /// Whether the packet in hand is traced.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active
    }

    /// Begins to trace a frame, unless no tracer can want it.
    #[inline]
    pub fn begin(&mut self, wire: PortId, originated: bool, frame: &[u8]) {
        if self.feed.is_armed() && may_match(&self.feed, frame) {
            self.reset(wire, originated);
            self.identify(frame);
            self.record.length = frame.len();
            self.record.frame.extend(&frame[..frame.len().min(self.feed.snap())]);
        }
    }

    fn reset(&mut self, wire: PortId, originated: bool) {
        let record = &mut self.record;
        (record.time, record.originated) = (SystemTime::now(), originated);
        (record.wire, record.port, record.length, record.ttl) = (wire, wire, 0, 0);
        record.frame.clear();
        record.copies.clear();
        (self.active, self.ingress) = (true, None);
    }

    /// Takes the addresses and the TTL from a frame.
    pub fn identify(&mut self, frame: &[u8]) {
        (self.record.source, self.record.group) = packet::flow(frame);
        self.record.ttl = packet::innermost(frame).map_or(0, |header| header.ttl());
    }

    /// Lists a copy for a link, which is about to be made.
    #[inline]
    pub fn begin_copy(&mut self, link: LinkId, links: &Links) {
        if !self.active {
            return;
        }
        let adjacency = links.adjacency(link);
        let route = match adjacency {
            None if link.port().is_some() => Route::Native,
            None => Route::Unknown,
            Some(Adjacency::Peer { .. }) => Route::Peer,
            Some(Adjacency::Tunnel { remote, .. }) => Route::Tunnel(*remote),
            Some(Adjacency::Register { remote, .. }) => Route::Register(*remote),
            Some(Adjacency::Vxlan(peer)) => Route::Vxlan(peer.remote),
        };
        self.list(link, links.port_of(link), route);
    }

    /// The same for this machine's programs.
    pub fn begin_delivery(&mut self, port: PortId) {
        self.list(port.into(), Some(port), Route::Local);
    }

    fn list(&mut self, link: LinkId, port: Option<PortId>, route: Route) {
        self.copying = self.active && self.record.copies.len() < MOST_COPIES;
        if self.copying {
            self.record.copies.push(Fate { link, port, route, fragmented: false, dropped: None });
        }
    }

    /// The copy that is being made, if it is traced.
    #[inline]
    pub fn copy(&mut self) -> Option<&mut Fate> {
        self.record.copies.last_mut().filter(|_| self.copying)
    }

    /// Says that whatever is dropped next is not that copy.
    #[inline]
    pub fn end_copy(&mut self) {
        self.copying = false;
    }

    /// Gives the record to the tracers that want it.
    #[inline]
    pub fn end(&mut self, table: &Table) {
        if self.active {
            self.publish(Audience::Matching, table);
        }
    }

    fn publish(&mut self, to: Audience, table: &Table) {
        let Record { source, group, .. } = self.record;
        let entry = self.ingress.and_then(|ingress| table.matched(ingress, source, group));
        self.feed.send(to, &self.record, entry);
        (self.active, self.copying) = (false, false);
    }

    /// Learns what the tracers now want, and answers those that ask about a datagram.
    #[cold]
    pub fn refresh(&mut self, table: &Table) {
        self.feed.refresh();
        while let Some((asker, port, source, group)) = self.feed.question() {
            self.reset(port, false);
            (self.record.source, self.record.group) = (source, group);
            let rehearsed = self.rehearse(port, (source, group), table);
            self.record.outcome = rehearsed.map_or_else(Outcome::Dropped, |()| Outcome::Forwarded);
            self.publish(asker, table);
        }
    }

    fn rehearse(&mut self, port: PortId, flow: Flow, table: &Table) -> Result<(), Counter> {
        let ((source, group), links) = (flow, table.links());
        links.admit(port, group)?;
        let ingress = *self.ingress.insert(Ingress::Port { port, from: Mac::default() });
        for link in table.unguarded_verdict(ingress, source, group).outputs? {
            self.begin_copy(link, links);
            if let Some(copy) = self.copy() {
                copy.dropped = links.obstacle(link, group);
            }
        }
        Ok(())
    }
}
