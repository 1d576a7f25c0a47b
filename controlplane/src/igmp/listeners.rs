//! The programs on this machine, as hosts on an ordinary link.
//!
//! The kernel reports their joins and leaves itself. But queries go to the workers, so it never
//! hears one, and the link answers in its place.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::wire::{Message, Query, Record, RecordKind};
use super::{Filter, Version};

/// What programs have joined on one port, by group.
pub type Listeners = BTreeMap<Ipv4Addr, Filter>;

/// The reports that another router's query calls for.
pub fn answers(listeners: &Listeners, query: &Query) -> Vec<Message> {
    let asked = listeners.iter().filter(|(group, _)| query.is_general() || **group == query.group);
    let report = |(&group, filter): (&Ipv4Addr, &Filter)| {
        let (kind, sources) = match filter.clone() {
            Filter::Include(sources) => (RecordKind::IsInclude, sources),
            Filter::Exclude(sources) => (RecordKind::IsExclude, sources),
        };
        match query.version {
            Version::V1 => Message::V1Report(group),
            Version::V2 => Message::V2Report(group),
            Version::V3 => Message::V3Report(vec![Record { kind, group, sources }]),
        }
    };
    asked.map(report).collect()
}
