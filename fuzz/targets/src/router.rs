//! A whole router, given packets and events, or a journal. The [`Rig`] checks what comes out.
//!
//! Every input begins with the rig's profile. In a script each record is then one step, whose first
//! byte says which.

use std::net::Ipv4Addr;
use std::time::Duration;

use pith_controlplane::{Packet, Protocol, cbt, igmp, pim};
use pith_ipc::{Arrival, PortId, Signal};

use crate::input::{joined, records, sealed};
use crate::messages;
use crate::rig::{self, BORDER, CANDIDATE, Origin, PIM, PORTS, Rig, VERSION_3, address, version};

/// The steps. A packet's is followed by its port, its sender, its destination and its payload.
const IGMP_PACKET: u8 = 0;
const CBT_PACKET: u8 = 1;
const PIM_PACKET: u8 = 2;
const BFD_PACKET: u8 = 3;
const WAIT: u8 = 4;
const LINK: u8 = 5;
const ROUTE: u8 = 6;
const SIGNAL: u8 = 7;
const RELOAD: u8 = 8;
const RESTART: u8 = 9;

const PROFILES: [u8; 6] =
    [0, VERSION_3 | CANDIDATE, PIM, PIM | CANDIDATE, BORDER, BORDER | VERSION_3];
/// Long enough for the router to be elected.
const ELECTION: Duration = Duration::from_secs(7);

fn packet(step: u8, [port, sender, to]: [u8; 3], payload: &[u8]) -> Packet {
    let (protocol, routers) = match step {
        IGMP_PACKET => (Protocol::Igmp, igmp::wire::ALL_SYSTEMS),
        CBT_PACKET => (Protocol::Cbt, cbt::wire::ALL_CBT_ROUTERS),
        PIM_PACKET => (Protocol::Pim, pim::wire::ALL_PIM_ROUTERS),
        _ => (Protocol::Bfd, address(port, 1)),
    };
    let payload = if protocol == Protocol::Bfd { payload.to_vec() } else { sealed(payload) };
    let source = match sender {
        254 => Ipv4Addr::new(198, 51, 100, 7),
        255 => Ipv4Addr::UNSPECIFIED,
        _ => address(port, sender),
    };
    let destination = match igmp::wire::Message::decode(&payload) {
        _ if to & 1 == 1 => address(port, 1),
        Ok(message) if protocol == Protocol::Igmp => message.destination(),
        _ => routers,
    };
    match port < PORTS {
        true => Packet::on_link(protocol, PortId(port.into()), source, destination, payload),
        false => Packet::routed(protocol, source, destination, payload),
    }
}

fn play(input: &[u8]) -> Option<Rig> {
    let (&profile, steps) = input.split_first()?;
    let mut rig = Rig::start(profile, Origin::Router, []);
    rig.wait(ELECTION);
    for step in records(steps) {
        let (router, now) = (&mut rig.router, rig.now);
        match *step {
            [step @ ..=BFD_PACKET, port, sender, to, ref payload @ ..] => {
                router.handle_packet(now, packet(step, [port, sender, to], payload));
            }
            [WAIT, span, ..] => rig.wait(Duration::from_millis(u64::from(span).pow(2))),
            [LINK, port, up, ..] => router.handle_changes(now, [rig::device(port % PORTS, up > 0)]),
            [ROUTE, port, ..] => router.handle_changes(now, [rig::default_route(port % PORTS)]),
            // As the control plane reads it from a worker's ring.
            [SIGNAL, ref bytes @ ..] => {
                postcard::from_bytes(bytes)
                    .into_iter()
                    .for_each(|it| router.handle_signal(now, it));
            }
            [RELOAD, profile, ..] => rig.reload(profile),
            [RESTART, ..] => {
                rig = Rig::start(rig.profile, Origin::Router, rig.journal.into_values())
            }
            _ => {}
        }
        rig.wait(Duration::ZERO);
    }
    Some(rig)
}

/// Whether the router holds a tree at the end.
fn has_trees(rig: Rig) -> bool {
    let has_trees = !rig.router.groups().is_empty();
    rig.finish();
    has_trees
}

pub fn script(input: &[u8]) -> bool {
    play(input).is_some_and(has_trees)
}

/// The steps in which every kind of message arrives from below and from above.
fn conversation(profile: u8) -> Vec<Vec<u8>> {
    let version = version(profile);
    let protocols = [
        (BFD_PACKET, messages::bfd(), &[0][..]),
        (PIM_PACKET, messages::pim(), if profile & (PIM | BORDER) == 0 { &[] } else { &[0, 1] }),
        (CBT_PACKET, messages::cbt(version), if profile & PIM == 0 { &[1, 0] } else { &[] }),
        (CBT_PACKET, messages::border(version), if profile & BORDER == 0 { &[] } else { &[1] }),
        (IGMP_PACKET, messages::igmp(), &[2]),
    ];
    let mut steps = Vec::new();
    for (step, messages, ports) in protocols {
        for (message, &port) in messages.iter().flat_map(|it| ports.iter().map(move |to| (it, to)))
        {
            // BFD, Registers and their stops, advertisements and channel reports are unicast.
            let is_unicast = step == BFD_PACKET
                || (step != IGMP_PACKET && matches!(message[0] & 0x0f, 8 | 15))
                || (step == PIM_PACKET && matches!(message[0] & 0x0f, 1 | 2));
            steps.push([&[step, port, 2, is_unicast.into()], &message[..]].concat());
        }
    }
    let (source, group) = (address(2, 9), Ipv4Addr::new(239, 1, 2, 3));
    let signal = Signal { source, group, arrival: Arrival::Port(PortId(2)) };
    steps.push([vec![SIGNAL], postcard::to_stdvec(&signal).unwrap()].concat());
    steps
}

fn with_profile(profile: u8, records: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    [vec![profile], joined(records)].concat()
}

pub fn script_seeds() -> Vec<Vec<u8>> {
    let seed = |profile| {
        let events: [&[u8]; 7] = [
            &[WAIT, 40],
            &[RESTART],
            &[LINK, 1, 0],
            &[ROUTE, 3],
            &[RELOAD, profile ^ CANDIDATE],
            &[LINK, 1, 1],
            &[WAIT, 60],
        ];
        with_profile(profile, conversation(profile).into_iter().chain(events.map(<[u8]>::to_vec)))
    };
    PROFILES.map(seed).into()
}

/// A border router with members gets each record as a CBT message, multicast and then unicast.
pub fn border(input: &[u8]) -> bool {
    let Some((profile, input)) = input.split_first() else { return false };
    let joins = messages::igmp().into_iter().map(|it| [vec![IGMP_PACKET, 1, 9, 0], it].concat());
    let messages = records(input)
        .flat_map(|message| [0, 1].map(|to| [&[CBT_PACKET, 1, 2, to], message].concat()));
    let rig = play(&with_profile(BORDER | profile & VERSION_3, joins.chain(messages))).unwrap();
    let has_peer = rig.router.borders().iter().any(|border| !border.peers.is_empty());
    rig.finish();
    has_peer
}

pub fn border_seeds() -> Vec<Vec<u8>> {
    [0, VERSION_3].map(|profile| with_profile(profile, messages::border(version(profile)))).into()
}

/// Each record is a value of the journal.
pub fn journal(input: &[u8]) -> bool {
    let Some((&profile, values)) = input.split_first() else { return false };
    has_trees(Rig::start(profile, Origin::Forged, records(values).map(<[u8]>::to_vec)))
}

pub fn journal_seeds() -> Vec<Vec<u8>> {
    let seed = |profile| {
        let rig = play(&with_profile(profile, conversation(profile))).unwrap();
        with_profile(profile, rig.journal.into_values())
    };
    PROFILES.map(seed).into()
}
