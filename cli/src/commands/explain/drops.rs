//! What a group's drops say.
//!
//! Some only follow from the state, such as `no_entry` where nobody has joined, and `demand` and
//! `routing` judge those by the state as it is now. Some are a tree's normal work.

use pith_ipc::counters::Counter;

use super::case::{Case, Dropped, interface_of};
use super::diagnosis::{Cause, Findings, Weight};
use crate::planes::meaning;
use crate::terminal::{count, series, span};

/// A drop's age may be told this much too high, in seconds.
const SLACK: f64 = 0.15;

pub fn find(case: &Case, found: &mut Findings) {
    let Some(traffic) = &case.traffic else { return };
    for (index, drop) in traffic.drops.iter().enumerate() {
        let is_live = drop.age <= traffic.watched + SLACK;
        let flows = traffic.flows.iter().any(|flow| flow.source == drop.source);
        // The same sender's later datagrams have met another fate, so this one is past.
        let is_later = |it: &Dropped| it.source == drop.source && it.age + SLACK < drop.age;
        if !is_live && traffic.drops[..index].iter().any(is_later) {
            continue;
        }
        let Some((cause, why, remedy)) = account(case, drop) else { continue };
        let weight = match cause {
            // A copy by another way is no loss.
            Cause::WrongInterface | Cause::NotDr if flows => continue,
            Cause::WrongInterface if is_live && !traffic.flows.is_empty() => Weight::Losing,
            Cause::WrongInterface | Cause::NotDr => Weight::Astray,
            _ if is_live => Weight::Losing,
            _ => Weight::Lost,
        };
        let (Dropped { source, packets, age, .. }, group) = (drop, case.group);
        let datagrams = count(*packets, "datagram");
        let summary = match is_live {
            true => format!("{group} from {source} is dropped because {why} ({datagrams} so far)."),
            false => format!(
                "{group} from {source} was dropped {} ago because {why} ({datagrams}).",
                span(*age)
            ),
        };
        found.add(weight, cause, summary, remedy);
    }
    for (interface, counter, packets) in &traffic.unsorted {
        let (frames, name) = (count(*packets, "frame"), counter.name());
        let summary = format!(
            "{interface} has just lost {frames}, perhaps of this group, as `{name}`: {}",
            meaning(*counter)
        );
        let (cause, remedy) = general(*counter);
        let is_wanted =
            case.facts.as_ref().is_some_and(|it| !super::demand::served(case, it).is_empty());
        let is_on_the_way = is_wanted && case.arrival() == Some(interface);
        found.add(if is_on_the_way { Weight::Lost } else { Weight::Aside }, cause, summary, remedy);
    }
}

/// The cause, the end of a sentence that gives it, and the remedy.
fn account(case: &Case, drop: &Dropped) -> Option<(Cause, String, String)> {
    use Counter::*;
    let (Dropped { source, interface, reason, .. }, group) = (drop, case.group);
    let port = case.interface(interface);
    let mut restrictions = case.facts.iter().flat_map(|facts| &facts.restrictions);
    let rule = restrictions.find(|rule| rule.interface == *interface);
    Some(match reason {
        NoEntry | NoOutputs | NoCore | Reflected => return None,
        // The policy has been changed since.
        SendRefused if port.is_some() && !rule.is_some_and(|it| it.no_send) => return None,
        ScopeBoundary if port.is_some() && !rule.is_some_and(|it| it.boundary) => return None,
        NotDesignated if port.is_some_and(|port| port.is_dr) => return None,
        TtlExpired => (
            Cause::TtlExpired,
            format!("it arrives on {interface} with a TTL of 1, which no router may forward"),
            "Raise the sender's multicast TTL (IP_MULTICAST_TTL, which is 1 by default) \
             above the number of routers on the way."
                .into(),
        ),
        TooBig => {
            let mtu =
                port.and_then(|port| port.mtu).map(|mtu| format!(", {mtu},")).unwrap_or_default();
            let size = drop.length.saturating_sub(14);
            (
                Cause::TooBig,
                format!(
                    "it is too big: {size} bytes pass the MTU of {interface}{mtu} and it may not \
                     be fragmented"
                ),
                format!(
                    "Send smaller datagrams, clear their DF bit (IP_MTU_DISCOVER), or raise the \
                     MTU of {interface} and its link."
                ),
            )
        }
        WrongInterface => return wrong_interface(case, drop),
        NotDesignated => (
            Cause::NotDr,
            format!("this router is not the DR on {interface}, where the sender is"),
            super::demand::ask_the_dr(case, interface),
        ),
        CarriedElsewhere => (
            Cause::NotDr,
            format!("another router carries the group over {interface}, and picks the sender up"),
            "Run `pith explain` on that router; `pith show neighbors` lists it.".into(),
        ),
        SendRefused => (
            Cause::RefusedByPolicy,
            format!("the policy of {interface} does not allow sending to it"),
            format!("Add {group} to `allow_send` of {interface}, and run `pith reload`."),
        ),
        ScopeBoundary => (
            Cause::RefusedByPolicy,
            format!("the policy makes {interface} a scope boundary for it"),
            format!("Take {group} out of `boundary` of {interface}, and run `pith reload`."),
        ),
        EncapsulatorRefused => (
            Cause::RefusedByPolicy,
            "the policy does not allow the router that tunnels it here".into(),
            format!(
                "Add the router of {source} to `policy.allow_encapsulated_from`, and run `pith \
                 reload`."
            ),
        ),
        _ => {
            let (cause, remedy) = general(*reason);
            let meaning = meaning(*reason);
            let why =
                format!("of `{}` on {interface}: {}", reason.name(), meaning.trim_end_matches('.'));
            (cause, why, remedy.into())
        }
    })
}

fn wrong_interface(case: &Case, drop: &Dropped) -> Option<(Cause, String, String)> {
    let (facts, Dropped { source, interface, .. }) = (case.facts.as_ref()?, drop);
    let entries = facts.entries.iter().filter(|entry| entry.sources.contains(source));
    let entry = entries.filter(|it| !it.accept.is_empty()).max_by_key(|it| it.sources.prefix_len());
    let accept = entry.map(|entry| &entry.accept[..]).unwrap_or_default();
    if accept.contains(interface)
        || facts.states.iter().all(|it| it.children.is_empty() && it.parent.is_none())
    {
        return None;
    }
    let expected = match accept {
        [] => "it is taken only from local senders and out of tunnels".into(),
        _ => format!("it is taken only from {}", series(accept)),
    };
    let is_static =
        facts.states.iter().any(|it| it.kind == "static" && it.sources().contains(source));
    let remedy = if is_static {
        format!(
            "Set the static route's `from` to {interface}, or have the traffic sent the other way."
        )
    } else if accept.iter().any(|link| interface_of(link) == interface) {
        format!("Find the router on {interface} that sends it without being on the tree.")
    } else {
        format!(
            "If {source} is a host on {interface}, give it an address in that link's subnet; \
             otherwise make the unicast routes agree with the way that it comes."
        )
    };
    Some((
        Cause::WrongInterface,
        format!("it arrives on the wrong interface, {interface}: {expected}"),
        remedy,
    ))
}

/// The cause and the remedy of a drop whose counter says it all.
fn general(counter: Counter) -> (Cause, &'static str) {
    use Counter::*;
    match counter {
        RxRingFull | RxNoFrame | HandOffFull | NoFreeFrame => (
            Cause::Overloaded,
            "A worker is behind: see `pith top`, then give it larger rings or add queues and \
             workers.",
        ),
        TxRingFull | TxRefused => (
            Cause::Overloaded,
            "The link is slower than the traffic: send less, or raise `tx_ring` if it is \
             only bursts.",
        ),
        FrameTooLong => {
            (Cause::TooBig, "Send smaller datagrams, or see what `pith doctor` says of the MTU.")
        }
        PortDown | NoSocket => {
            (Cause::InterfaceDown, "Bring the interface up; `pith doctor` says what it lacks.")
        }
        UnknownNextHop => (
            Cause::UnknownNextHop,
            "Check the route to the core, RP or peer, and that its next hop answers ARP: \
             `ip neighbour`.",
        ),
        NotCore => (
            Cause::Dropped,
            "Give every router the same core or RP: compare `pith show cores` and `rps`.",
        ),
        NotAPeer => {
            (Cause::RefusedByPolicy, "Add the sending router to `peers` of the logical subnet.")
        }
        BadSource => (Cause::Dropped, "Give the sender a unicast address on its link."),
        _ => (Cause::Dropped, "Look at the packets with `pith trace --drops --pcap FILE`."),
    }
}
