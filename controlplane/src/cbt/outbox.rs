//! Messages on their way out: gathered into lists, kept in order, and repeated where no answer
//! will say that they arrived.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use etherparse::Ipv4Header;
use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::wire::{ALL_CBT_ROUTERS, List, Message};
use super::{Cbt, Counter};
use crate::network::Link;
use crate::scope::{ALL_GROUPS, Groups, LINK_LOCAL, Scope};
use crate::settings::CbtTimers;
use crate::{Packet, Protocol, Time, Timers};

/// A flush has one extra, early repeat. A rejoin through the flushed link waits for twice this, so
/// it is short enough for repair within 100 ms and still well above a link's delay.
const EARLY_REPEAT: Duration = Duration::from_millis(20);
/// How many overrides are sent in HOLDTIME.
const OVERRIDES: u32 = 4;
/// With this many repeats pending a prune is overridden only once, since a neighbour chooses how many.
const CROWDED: usize = 1 << 16;
/// The most repeats sent in one call, so that other timers stay on time.
const REPEATS_PER_CALL: usize = 4096;

/// The messages that list states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Listing {
    Quit,
    EchoRequest,
    EchoReply,
    Flush,
}

/// A quit, flush or override that is being repeated. Wide scopes sort before single groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    link: Link,
    listing: Listing,
    single: bool,
    scope: Scope,
}

impl Key {
    fn new(link: Link, listing: Listing, scope: Scope) -> Self {
        Self { link, listing, single: scope.groups.single().is_some(), scope }
    }
}

#[derive(Debug)]
struct Repeat {
    to: Option<Ipv4Addr>,
    began: Time,
    left: u32,
    was_sent: bool,
    /// A flush that spares the narrower groups.
    is_alone: bool,
}

impl Repeat {
    fn new(now: Time, to: Option<Ipv4Addr>, left: u32) -> Self {
        Self { to, began: now, left, was_sent: false, is_alone: false }
    }
}

#[derive(Debug)]
struct Letter {
    port: PortId,
    /// `None` is all CBT routers.
    to: Option<Ipv4Addr>,
    message: Message,
}

#[derive(Debug)]
pub struct Outbox {
    pub timers: CbtTimers,
    letters: Vec<Letter>,
    /// Each port's last letter, which alone may still grow: nothing overtakes anything.
    last: BTreeMap<PortId, usize>,
    repeats: BTreeMap<Key, Repeat>,
    due: Timers<Key>,
}

impl Outbox {
    pub fn new(timers: CbtTimers) -> Self {
        let (letters, last, repeats, due) = Default::default();
        Self { timers, letters, last, repeats, due }
    }

    /// Sends to the link's peer, or else to `to`, or else to all its routers.
    pub fn send(&mut self, link: Link, to: Option<Ipv4Addr>, message: Message) {
        self.last.insert(link.port, self.letters.len());
        self.letters.push(Letter { port: link.port, to: link.peer.or(to), message });
    }

    /// Sends a list, or adds to the one just begun.
    pub fn list(&mut self, link: Link, to: Option<Ipv4Addr>, listing: Listing, scopes: &[Scope]) {
        let last = self.last.get(&link.port).and_then(|index| self.letters.get_mut(*index));
        let open = last.filter(|letter| letter.to == link.peer.or(to) && !scopes.is_empty());
        match (open.map(|letter| &mut letter.message), listing) {
            (Some(Message::Quit(list)), Listing::Quit)
            | (Some(Message::EchoRequest(list)), Listing::EchoRequest)
            | (Some(Message::EchoReply(list)), Listing::EchoReply)
            | (Some(Message::Flush(list)), Listing::Flush)
                if !list.scopes.is_empty() && list.excluded.is_empty() =>
            {
                list.scopes.extend(scopes);
            }
            _ => {
                let originator = Ipv4Addr::UNSPECIFIED;
                let list = List { originator, scopes: scopes.to_vec(), excluded: Vec::new() };
                let message = match listing {
                    Listing::Quit => Message::Quit(list),
                    Listing::EchoRequest => Message::EchoRequest(list),
                    Listing::EchoReply => Message::EchoReply(list),
                    Listing::Flush => Message::Flush(list),
                };
                self.send(link, to, message);
            }
        }
    }

    /// Sends a quit MAX_RTX times, HOLDTIME apart.
    pub fn quit(&mut self, now: Time, link: Link, to: Option<Ipv4Addr>, scope: Scope) {
        let repeat = Repeat::new(now, to, self.timers.max_rtx.saturating_sub(1));
        self.transmit(Key::new(link, Listing::Quit, scope), repeat, now + self.timers.holdtime);
    }

    /// Sends a flush, and repeats it MAX_RTX times.
    pub fn flush(&mut self, now: Time, link: Link, scope: Scope) {
        let repeat = Repeat::new(now, None, self.timers.max_rtx);
        self.transmit(Key::new(link, Listing::Flush, scope), repeat, now + self.early_repeat());
    }

    /// The same in version 3, with every narrower group on the exclusion list.
    pub fn flush_alone(&mut self, now: Time, link: Link, scope: Scope) {
        let repeat = Repeat { is_alone: true, ..Repeat::new(now, None, self.timers.max_rtx) };
        self.transmit(Key::new(link, Listing::Flush, scope), repeat, now + self.early_repeat());
    }

    /// From `due` on, sends the echo request that overrides a prune, until it is answered.
    pub fn override_prune(&mut self, due: Time, link: Link, scope: Scope) {
        if self.repeats.len() >= CROWDED {
            return self.list(link, None, Listing::EchoRequest, &[scope]);
        }
        let key = Key::new(link, Listing::EchoRequest, scope);
        self.repeats.insert(key, Repeat::new(due, None, OVERRIDES));
        self.due.set_earlier(key, due);
    }

    /// Takes in an echo reply. One that comes before our request may be older than the prune.
    pub fn hear_reply(&mut self, link: Link, scope: Scope) {
        let key = Key::new(link, Listing::EchoRequest, scope);
        if self.repeats.get(&key).is_some_and(|repeat| repeat.was_sent) {
            self.cancel(&[key]);
        }
    }

    /// An override is sent this often, so that several fit into the parent's deletion timer.
    pub fn override_interval(&self) -> Duration {
        self.timers.holdtime / OVERRIDES
    }

    fn early_repeat(&self) -> Duration {
        EARLY_REPEAT.min(self.timers.holdtime)
    }

    fn transmit(&mut self, key: Key, repeat: Repeat, next: Time) {
        if repeat.is_alone {
            let (scopes, excluded) = (vec![key.scope], halves(key.scope.groups));
            let list = List { originator: Ipv4Addr::UNSPECIFIED, scopes, excluded };
            self.send(key.link, repeat.to, Message::Flush(list));
        } else {
            self.list(key.link, repeat.to, key.listing, &[key.scope]);
        }
        if repeat.left > 0 {
            self.repeats.insert(key, Repeat { was_sent: true, ..repeat });
            self.due.set(key, next);
        }
    }

    /// Takes back all that is still to be sent on a port.
    pub fn withdraw(&mut self, port: PortId) {
        self.letters.retain(|letter| letter.port != port);
        self.last.clear();
        let keys = self.repeats.keys().copied().filter(|key| key.link.port == port);
        self.cancel(&Vec::from_iter(keys));
    }

    /// Until when a join must not go to a link that we have just flushed.
    pub fn hold_down(&self, link: Link, scope: Scope) -> Time {
        let flush = self.repeats.get(&Key::new(link, Listing::Flush, scope));
        flush.map_or(Time::ZERO, |flush| flush.began + self.early_repeat() * 2)
    }

    pub fn cancel_flush(&mut self, link: Link, scope: Scope) {
        self.cancel(&[Key::new(link, Listing::Flush, scope)]);
    }

    /// Stops repeating the flushes that would undo a branch for `scope`, whose core is `core`.
    /// Says whether there were any.
    pub fn cancel_flushes(&mut self, link: Link, scope: Scope, core: Option<Ipv4Addr>) -> bool {
        let any_source = Key::new(link, Listing::Flush, Scope::any_source(scope.groups));
        let wide = self
            .keys(Key::new(link, Listing::Flush, Scope::WILDCARD))
            .take_while(|key| !key.single);
        let wider = wide.filter(|key| {
            key.scope == Scope::WILDCARD || key.scope.groups.is_wider_than(scope.groups, core)
        });
        let same = self.keys(any_source).take_while(|key| key.scope.groups == scope.groups);
        let keys: Vec<Key> =
            wider.chain(same).filter(|key| key.scope.source.contains(&scope.source)).collect();
        self.cancel(&keys);
        !keys.is_empty()
    }

    /// Stops repeating the quits that would undo all or part of a join for `scope`.
    pub fn cancel_quits(&mut self, link: Link, scope: Scope, is_narrower: impl Fn(Groups) -> bool) {
        let keys: Vec<Key> = if scope.groups.single().is_some() {
            let first = Key::new(link, Listing::Quit, Scope::any_source(scope.groups));
            self.keys(first).take_while(|key| key.scope.groups == scope.groups).collect()
        } else {
            let all = self.keys(Key::new(link, Listing::Quit, Scope::WILDCARD));
            all.filter(|key| key.scope.groups == scope.groups || is_narrower(key.scope.groups))
                .collect()
        };
        let inside: Vec<Key> =
            keys.into_iter().filter(|key| scope.source.contains(&key.scope.source)).collect();
        self.cancel(&inside);
    }

    /// The repeats of `first`'s link and kind, from `first` on.
    fn keys(&self, first: Key) -> impl Iterator<Item = Key> {
        let keys = self.repeats.range(first..).map(|(key, _)| *key);
        keys.take_while(move |key| (key.link, key.listing) == (first.link, first.listing))
    }

    fn cancel(&mut self, keys: &[Key]) {
        for key in keys {
            self.repeats.remove(key);
            self.due.cancel(*key);
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        for _ in 0..REPEATS_PER_CALL {
            let Some(key) = self.due.pop_due(now) else { break };
            if let Some(repeat) = self.repeats.remove(&key) {
                let repeat = Repeat { left: repeat.left - 1, ..repeat };
                let is_override = key.listing == Listing::EchoRequest;
                let pause =
                    if is_override { self.override_interval() } else { self.timers.holdtime };
                self.transmit(key, repeat, now + pause);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        if self.letters.is_empty() { self.due.next() } else { Some(Time::ZERO) }
    }
}

/// Ranges that hold every narrower state than that of `groups`, and not that one.
fn halves(groups: Groups) -> Vec<Ipv4Net> {
    let whole = groups.range().unwrap_or(ALL_GROUPS);
    let halves = whole.subnets(whole.prefix_len() + 1).into_iter().flatten();
    halves.filter(|half| !LINK_LOCAL.contains(half)).collect()
}

impl Cbt {
    /// Turns the letters into packets.
    pub(super) fn encode_outbox(&mut self) {
        self.outbox.last.clear();
        for Letter { port: id, to, mut message } in std::mem::take(&mut self.outbox.letters) {
            let Some(port) = self.ports.get(&id).filter(|port| port.speaks_cbt) else { continue };
            if let Message::Quit(list)
            | Message::EchoRequest(list)
            | Message::EchoReply(list)
            | Message::Flush(list) = &mut message
            {
                list.originator = port.address;
            }
            let to = to.unwrap_or(ALL_CBT_ROUTERS);
            for payload in
                message.encode(self.version, port.mtu.saturating_sub(Ipv4Header::MIN_LEN))
            {
                self.counters.count(Counter::sent(&message));
                self.packets.push_back(Packet::on_link(
                    Protocol::Cbt,
                    id,
                    port.address,
                    to,
                    payload,
                ));
            }
        }
    }
}
