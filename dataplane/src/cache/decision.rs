//! What becomes of a datagram, given its entry. [`Entry`] documents the rules.

use std::net::Ipv4Addr;
use std::slice;

use pith_ipc::counters::Counter;
use pith_ipc::{Entry, Home, Key, LinkId, Meter, PortId, Senders};

use super::flows::{NO_RULE, RuleId};
use super::{Ingress, Links, Side, Table};

/// The links that get a copy of one datagram.
#[derive(Clone, Debug)]
pub struct Outputs<'a> {
    links: slice::Iter<'a, LinkId>,
    arrival: Option<LinkId>,
    /// Other links that get none, sorted.
    barred: &'a [LinkId],
    /// What [`LinkId::REGISTER`] stands for, if it is an output.
    register: Option<LinkId>,
    /// The group, if the links beyond its scope are left out. A worker drops those copies itself.
    scope: Option<(&'a Links, Ipv4Addr)>,
}

impl Iterator for Outputs<'_> {
    type Item = LinkId;

    #[inline]
    fn next(&mut self) -> Option<LinkId> {
        loop {
            let listed = self.links.by_ref().copied().find(|link| {
                Some(*link) != self.arrival && self.barred.binary_search(link).is_err()
            });
            let link = listed.or_else(|| self.register.take())?;
            if self.scope.is_none_or(|(links, group)| !links.bounds(link, group)) {
                return Some(link);
            }
        }
    }
}

/// All that follows from one datagram's arrival.
#[derive(Clone, Debug)]
pub struct Verdict<'a> {
    /// The links that get a copy, at least one, or why it is dropped.
    pub outputs: Result<Outputs<'a>, Counter>,
    /// The meter that counts it.
    pub meter: Option<Meter>,
    /// Whether it raises a [`Signal`](pith_ipc::Signal).
    pub signals: bool,
    /// Changes whenever the entry that applied does. It is zero if none did.
    pub(crate) version: u32,
}

impl Verdict<'_> {
    fn refusal(reason: Counter, signals: bool) -> Self {
        Self { outputs: Err(reason), meter: None, signals, version: 0 }
    }
}

/// How an entry takes a datagram.
enum Taken<'a> {
    /// To its outputs, but for the link by which it came.
    Outputs(Option<LinkId>),
    /// Likewise, and to the RP.
    Registered(LinkId),
    /// To this link alone.
    Tunnelled(&'a LinkId),
}

impl Table {
    /// The verdict on one datagram. It has no copy for a link beyond the group's scope.
    pub fn verdict(&self, ingress: Ingress, source: Ipv4Addr, group: Ipv4Addr) -> Verdict<'_> {
        let admitted = match (ingress, self.links().landing(ingress)) {
            (Ingress::Register { from, .. }, _) => self.links().admit_encapsulator(from),
            (_, landing) => landing.map_or(Ok(()), |(port, _)| self.links().admit(port, group)),
        };
        if let Err(reason) = admitted {
            return Verdict::refusal(reason, false);
        }
        let verdict = self.unguarded_verdict(ingress, source, group);
        let outputs = verdict.outputs.and_then(|all| {
            let outputs = Outputs { scope: Some((self.links(), group)), ..all };
            outputs.clone().next().map(|_| outputs).ok_or(Counter::ScopeBoundary)
        });
        Verdict { outputs, ..verdict }
    }

    /// What the entries alone say of it.
    pub(crate) fn unguarded_verdict(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Verdict<'_> {
        let best = self.best(self.links().side(ingress), source, group);
        self.judge(best.map_or(NO_RULE, |(_, rule)| rule), ingress, source, group)
    }

    /// The entry that applies to it.
    pub(crate) fn matched(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Option<(Key, &Entry)> {
        let side = self.links().side(ingress);
        if let Some((key, rule)) = self.best(side, source, group) {
            return Some((key.to_flow()?, self.rule(rule)?.0));
        }
        let root = self.links().range(side, group)?.select(group)?;
        let key = if side == Side::Pim { Key::Rp(root) } else { Key::Core(root) };
        Some((key, self.root(side, root)?.0))
    }

    /// Whether all datagrams with this rule that arrive on the link of `port` have one verdict.
    pub(crate) fn is_uniform(&self, rule: RuleId, port: PortId) -> bool {
        self.rule(rule).is_some_and(|(entry, _)| {
            entry.accept.binary_search(&port.into()).is_ok() && is_plain(entry)
        })
    }

    /// The verdict on a datagram whose best flow has `rule`.
    pub(crate) fn judge(
        &self,
        rule: RuleId,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Verdict<'_> {
        let in_register = matches!(ingress, Ingress::Register { .. });
        let (found, unaccepted) = match self.rule(rule) {
            Some(found) => (Ok(found), Counter::WrongInterface),
            None => (self.fallback(ingress, source, group), Counter::NoEntry),
        };
        let (entry, version) = match found {
            Ok(found) => found,
            Err(reason) => return Verdict::refusal(reason, in_register),
        };
        let taken = self.take(entry, ingress, source, unaccepted);
        Verdict {
            meter: entry.meter.filter(|_| taken.is_ok()),
            signals: entry.watch || in_register || self.concerns_pim(entry, ingress, source),
            outputs: taken.and_then(|taken| self.outputs(entry, taken, ingress, group)),
            version,
        }
    }

    /// The entry for a datagram that matches no flow: that of its group's core or RP.
    #[cold]
    fn fallback(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<(&Entry, u32), Counter> {
        let side = self.links().side(ingress);
        let range = self.links().range(side, group);
        match range.and_then(|range| range.select(group)) {
            Some(root) => self.root(side, root).ok_or(Counter::NoEntry),
            // A source-specific range needs no RP.
            None if side == Side::Pim && range.is_some() => Err(Counter::NoEntry),
            None => Err(match self.acts_for(ingress, source) {
                Some(true) => Counter::NoCore,
                Some(false) => Counter::NotDesignated,
                None => Counter::NoEntry,
            }),
        }
    }

    /// If `source` is a local sender where it arrived, whether this router acts for it.
    fn acts_for(&self, ingress: Ingress, source: Ipv4Addr) -> Option<bool> {
        let port = match ingress {
            // A PIM router on a logical subnet registers its own programs' datagrams.
            Ingress::Peer { .. }
                if self.links().side(ingress) == Side::Pim
                    && self.links().home(source) == Home::Elsewhere =>
            {
                return None;
            }
            Ingress::Port { port, .. } | Ingress::Peer { port, .. } => self.links().port(port)?,
            Ingress::Host { .. } => return Some(true),
            Ingress::Decapsulated | Ingress::Register { .. } => return None,
        };
        port.subnets.iter().any(|subnet| subnet.contains(&source)).then_some(port.designated)
    }

    #[inline]
    fn take<'a>(
        &self,
        entry: &'a Entry,
        ingress: Ingress,
        source: Ipv4Addr,
        unaccepted: Counter,
    ) -> Result<Taken<'a>, Counter> {
        let Some((port, arrival)) = self.links().landing(ingress) else {
            if entry.senders == Senders::Register && self.is_reflection(entry, source) {
                return Err(Counter::Reflected);
            }
            return entry.decapsulate.then_some(Taken::Outputs(None)).ok_or(Counter::NotCore);
        };
        let (accepted, on_tree) = (accepts(entry, ingress, arrival), Taken::Outputs(Some(arrival)));
        if accepted && entry.senders != Senders::Register {
            return Ok(on_tree);
        }
        match (&entry.senders, self.acts_for(ingress, source)) {
            (Senders::Register, Some(true)) => Ok(Taken::Registered(arrival)),
            (Senders::Register, Some(false)) => Ok(on_tree),
            (_, None) if accepted && self.is_reflection(entry, source) => Err(Counter::Reflected),
            _ if accepted => Ok(on_tree),
            (Senders::Drop, _) | (_, None) => Err(unaccepted),
            (_, Some(false)) => Err(Counter::NotDesignated),
            _ if entry.carried.binary_search(&port).is_ok()
                && ingress != (Ingress::Host { port }) =>
            {
                Err(Counter::CarriedElsewhere)
            }
            (Senders::Forward, _) => Ok(on_tree),
            (Senders::Tunnel(link), _) => Ok(Taken::Tunnelled(link)),
        }
    }

    /// Whether this router has already forwarded the source's datagrams on their way to the RP.
    fn is_reflection(&self, entry: &Entry, source: Ipv4Addr) -> bool {
        match self.links().home(source) {
            Home::Elsewhere => false,
            Home::Attached => true,
            Home::Inside => entry.border,
        }
    }

    /// Whether a datagram on a PIM port may call for an Assert or for Registers.
    #[inline]
    fn concerns_pim(&self, entry: &Entry, ingress: Ingress, source: Ipv4Addr) -> bool {
        if self.links().side(ingress) != Side::Pim {
            return false;
        }
        let Some((_, arrival)) = self.links().landing(ingress) else { return false };
        let neighbours = match ingress {
            Ingress::Peer { port, .. } => self.links().media().members(port),
            _ => slice::from_ref(&arrival),
        };
        let is_output = |link| entry.outputs.binary_search(link).is_ok();
        (!accepts(entry, ingress, arrival) && neighbours.iter().any(is_output))
            || (matches!(entry.senders, Senders::Register | Senders::Tunnel(_))
                && self.acts_for(ingress, source).is_some())
    }

    #[inline]
    fn outputs<'a>(
        &'a self,
        entry: &'a Entry,
        taken: Taken<'a>,
        ingress: Ingress,
        group: Ipv4Addr,
    ) -> Result<Outputs<'a>, Counter> {
        let outputs = match (&entry.switch, &taken) {
            (Some((link, outputs)), Taken::Outputs(Some(arrival)))
                if covers(*link, ingress, *arrival) =>
            {
                outputs
            }
            _ => &entry.outputs,
        };
        let listed = outputs.strip_suffix(&[LinkId::REGISTER]);
        let (links, to_rp) = (listed.unwrap_or(outputs), listed.is_some());
        let (links, arrival, to_rp) = match taken {
            Taken::Outputs(arrival) => (links, arrival, to_rp),
            Taken::Registered(arrival) => (links, Some(arrival), true),
            Taken::Tunnelled(link) => {
                self.links().adjacency(*link).ok_or(Counter::UnknownNextHop)?;
                (slice::from_ref(link), None, false)
            }
        };
        let register = if to_rp { self.register_link(group) } else { None };
        let barred = match ingress {
            // Under PIM nothing goes back onto the subnet that it came from (RFC 2337, 4.3).
            Ingress::Peer { port, .. } if self.links().side_of(port) == Side::Pim => {
                self.links().media().members(port)
            }
            _ => &[],
        };
        let outputs = Outputs { links: links.iter(), arrival, barred, register, scope: None };
        outputs.clone().next().map(|_| outputs).ok_or(Counter::NoOutputs)
    }

    /// The tunnel to the group's RP, unless there is none or it is this router.
    fn register_link(&self, group: Ipv4Addr) -> Option<LinkId> {
        let rp = self.links().range(Side::Pim, group)?.select(group)?;
        match self.root(Side::Pim, rp)?.0.senders {
            Senders::Tunnel(link) => Some(link),
            _ => None,
        }
    }
}

/// Whether an entry lists the link of arrival or, for a VXLAN peer, its whole subnet.
#[inline]
fn accepts(entry: &Entry, ingress: Ingress, arrival: LinkId) -> bool {
    let lists = |link| entry.accept.binary_search(&link).is_ok();
    lists(arrival) || matches!(ingress, Ingress::Peer { port, .. } if lists(port.into()))
}

/// The same for one link.
fn covers(link: LinkId, ingress: Ingress, arrival: LinkId) -> bool {
    link == arrival || matches!(ingress, Ingress::Peer { port, .. } if link == port.into())
}

/// Whether what an entry does with an accepted datagram is the same for every source and group.
pub fn is_plain(entry: &Entry) -> bool {
    !entry.watch
        && entry.switch.is_none()
        && entry.senders != Senders::Register
        && !entry.outputs.ends_with(&[LinkId::REGISTER])
}
