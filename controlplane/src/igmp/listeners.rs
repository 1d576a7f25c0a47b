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

/// The reports that another router's query calls for, none longer than the MTU.
pub fn answers(listeners: &Listeners, query: &Query, mtu: u32) -> Vec<Message> {
    let asked = listeners.iter().filter(|(group, _)| query.is_general() || **group == query.group);
    // A report of one record is a word longer than a query.
    let most = Query::max_sources(mtu) - 1;
    let reports = |(&group, filter): (&Ipv4Addr, &Filter)| {
        let report = |kind, sources: &[Ipv4Addr]| {
            Message::V3Report(vec![Record { kind, group, sources: sources.to_vec() }])
        };
        // RFC 3376, 4.2.16: an INCLUDE record is split, and an EXCLUDE record cut short.
        match (query.version, filter) {
            (Version::V1, _) => vec![Message::V1Report(group)],
            (Version::V2, _) => vec![Message::V2Report(group)],
            (Version::V3, Filter::Include(sources)) => {
                sources.chunks(most).map(|part| report(RecordKind::IsInclude, part)).collect()
            }
            (Version::V3, Filter::Exclude(sources)) => {
                vec![report(RecordKind::IsExclude, &sources[..most.min(sources.len())])]
            }
        }
    };
    asked.flat_map(reports).collect()
}
