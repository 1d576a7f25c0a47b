//! What each of the control plane's counters means. An event's doc comment is its help.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use strum::{EnumMessage, IntoEnumIterator};

use crate::daemon::event::Event;
use crate::{bfd, bootstrap, border, cbt, igmp, pim, router};

/// The meaning of one name in [`Topic::Counters`](super::Topic::Counters).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CounterHelp {
    /// A sentence or two.
    pub text: String,
    /// Whether it says how things are now, and not how often something has happened.
    pub is_gauge: bool,
}

const GAUGES: &[(&str, &str)] = &[
    ("trees", "Sets of groups for which CBT holds state."),
    ("pim_states", "PIM's (*,G) and (S,G) states."),
    ("cache_entries", "Entries that the forwarding cache is to hold."),
    (
        "cache_entries_without_room",
        "Entries that wait for room in the cache. Their traffic is lost.",
    ),
    (
        "lis_unknown_addresses",
        "Addresses on logical subnets that get no copy, as their peer is unknown.",
    ),
    ("longest_turn_microseconds", "The longest that the control plane has been busy at a stretch."),
];

const OTHER_EVENTS: &[(&str, &str)] = &[
    ("transmit_queue_full", "Dropped: too many control packets were waiting to be sent."),
    ("lis_too_many_addresses", "Dropped: its peer on a logical subnet has too many addresses."),
];

static HELP: LazyLock<BTreeMap<&str, CounterHelp>> = LazyLock::new(|| {
    let listed = |list: &'static [(&str, &str)], is_gauge| {
        list.iter().map(move |&(name, text)| (name, CounterHelp { text: text.into(), is_gauge }))
    };
    (listed(GAUGES, true).chain(listed(OTHER_EVENTS, false)))
        .chain(events::<Event>())
        .chain(events::<router::Refusal>())
        .chain(events::<igmp::Counter>())
        .chain(events::<cbt::Counter>())
        .chain(events::<pim::Counter>())
        .chain(events::<bfd::Counter>())
        .chain(events::<bootstrap::Counter>())
        .chain(events::<border::Counter>())
        .collect()
});

/// What a counter means, if there is one of this name.
pub fn counter_help(name: &str) -> Option<&'static CounterHelp> {
    HELP.get(name)
}

fn events<E>() -> impl Iterator<Item = (&'static str, CounterHelp)>
where
    E: IntoEnumIterator + EnumMessage + Into<&'static str>,
{
    E::iter().map(|event| {
        let (comment, name) = (event.get_documentation(), event.into());
        // CBT's counts of each message type name themselves.
        let spelled_out = || format!("{}.", name.replace("cbt_", "CBT ").replace('_', " "));
        let text = comment.map_or_else(spelled_out, |it| it.trim().replace('\n', " "));
        (name, CounterHelp { text, is_gauge: false })
    })
}
