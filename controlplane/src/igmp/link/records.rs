//! One record of a report: whether it is admitted, what it changes, and the queries that follow.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::Link;
use crate::Time;
use crate::igmp::membership::{Doubt, Membership, Question};
use crate::igmp::wire::{Query, Record, RecordKind};
use crate::igmp::{Counter, Output, Version};
use crate::reader::is_unicast;

impl Record {
    fn excludes(&self) -> bool {
        matches!(self.kind, RecordKind::IsExclude | RecordKind::ToExclude)
    }

    /// Whether it asks for anything.
    fn joins(&self) -> bool {
        self.excludes() || (self.kind != RecordKind::Block && !self.sources.is_empty())
    }
}

impl Link {
    /// Applies a record, or as much of it as fits.
    pub(super) fn handle_record(
        &mut self,
        now: Time,
        from: Ipv4Addr,
        version: Version,
        mut record: Record,
        out: &mut Output,
    ) -> Result<(), Counter> {
        let (kind, group) = (record.kind, record.group);
        self.admit(from, version, &record, out)?;
        if record.sources.extract_if(.., |source| !is_unicast(*source)).count() > 0 {
            out.counters.count(Counter::InvalidSource);
        }
        let (joins, named) = (record.joins(), BTreeSet::from_iter(record.sources));
        let gmi = now + self.querier.membership_interval(version);
        let ours = self.rules.version;
        // 7.3.2: older hosts cannot speak up for a source, nor the oldest for a group in time.
        let apply = |membership: &mut Membership, limit| {
            let named = match (membership.version(now).min(ours), kind) {
                (Version::V1, RecordKind::ToInclude)
                | (Version::V1 | Version::V2, RecordKind::Block) => return None,
                (Version::V1 | Version::V2, RecordKind::ToExclude) => &BTreeSet::new(),
                _ => &named,
            };
            if joins {
                membership.reporter = from;
                membership.note_host(now, version, gmi);
            }
            Some(membership.apply(kind, named, gmi, limit))
        };
        let limit = self.rules.source_limit(&self.table, group, self.taken);
        let outcome = self.update(group, out, |membership| apply(membership, limit));
        let mut is_heeded = outcome.is_some();
        if let Some(peers) = &mut self.peers {
            // A host that gets its own copies is not held back by the others' versions.
            let limit = limit.min(self.rules.source_limit(peers.table(from), group, 0));
            peers.update((from, group), out, |membership| {
                if let Some((given_up, _)) = apply(membership, limit) {
                    membership.lower(&given_up, now, 0);
                    membership.expire(now, now);
                    is_heeded = true;
                }
            });
        }
        if !is_heeded {
            out.counters.count(Counter::OlderHostPresent);
        }
        let Some((doubt, fitted)) = outcome else { return Ok(()) };
        if doubt != Doubt::default() {
            self.resolve(now, group, doubt, out);
        }
        if !fitted {
            log::warn!("IGMP: {from} names more sources of {group} than {} may have", self.name());
            return Err(Counter::SourceLimit);
        }
        Ok(())
    }

    /// Whether a record may be acted on. One that asks for nothing cannot make a membership, so
    /// neither the policy nor a limit refuses it.
    fn admit(
        &self,
        from: Ipv4Addr,
        version: Version,
        record: &Record,
        out: &Output,
    ) -> Result<(), Counter> {
        let (group, rules, name) = (record.group, &self.rules, self.name());
        let hosts = self.peers.as_ref().zip(rules.max_hosts);
        let is_any_source = record.excludes() || version < Version::V3;
        if !group.is_multicast() {
            Err(Counter::InvalidGroup)
        } else if matches!(group.octets(), [224, 0, 0, _]) {
            Err(Counter::LinkLocalGroup)
        } else if is_any_source && rules.settings.ssm_range.contains(&group) {
            log::warn!("IGMP: {from} names no source for {group}, which is source-specific");
            Err(Counter::SsmWithoutSource)
        } else if !record.joins() {
            Ok(())
        } else if !rules.policy.may_join(group) {
            log::warn!("IGMP: {from} joins {group}, which the policy of {name} refuses");
            Err(Counter::JoinRefused)
        } else if hosts.is_some_and(|(peers, most)| !peers.has_room_for(from, most)) {
            log::warn!("IGMP: {from} joins {group}, but {name} has all the hosts that it may");
            Err(Counter::HostLimit)
        } else if !rules.has_room_for(&self.table, group, self.taken)
            || hosts.is_some_and(|(peers, _)| !rules.has_room_for(peers.table(from), group, 0))
        {
            log::warn!("IGMP: {from} joins {group}, but {name} has reached its limit of groups");
            Err(Counter::GroupLimit)
        } else if !out.census.has_room_for(group, rules.capacity) {
            log::warn!("IGMP: {from} joins {group}, but the router has reached max_groups");
            Err(Counter::GroupLimit)
        } else {
            Ok(())
        }
    }

    /// Finds out whether anyone still wants what one host has given up.
    fn resolve(&mut self, now: Time, group: Ipv4Addr, mut doubt: Doubt, out: &mut Output) {
        if self.rules.fast_leave {
            self.update(group, out, |membership| {
                membership.lower(&doubt, now, 0);
                membership.expire(now, now);
            });
        } else if self.querier.is_querier() {
            if self.rules.version < Version::V3 {
                doubt.sources.clear();
            }
            let lmqt = now + self.querier.last_member_time();
            let count = self.querier.last_member_count();
            if self.table.update(group, |membership| membership.lower(&doubt, lmqt, count)) {
                self.ask(now, group, out);
            }
        }
    }

    /// Sends one round of the specific queries that a group is owed (6.6.3).
    pub(super) fn ask(&mut self, now: Time, group: Ipv4Addr, out: &mut Output) {
        let lmqt = now + self.querier.last_member_time();
        let questions = self.table.update(group, |membership| membership.take_questions(lmqt));
        if !questions.is_empty() {
            self.repeats.set(group, now + self.querier.last_member_interval());
        }
        for Question { suppress, sources } in questions {
            let query = Query { suppress, ..self.querier.query(group) };
            for sources in sources.chunks(Query::max_sources(self.device.mtu)) {
                self.send(Query { sources: sources.to_vec(), ..query.clone() }, out);
            }
            // Version 2 has no S flag, and stops asking once it has an answer.
            if sources.is_empty() && (self.rules.version == Version::V3 || !suppress) {
                self.send(query, out);
            }
        }
    }
}
