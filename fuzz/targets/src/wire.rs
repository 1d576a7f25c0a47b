//! The wire formats. Whatever is read can be written, and then reads as the same.

use std::collections::BTreeSet;

use pith_controlplane::bootstrap::wire::{Advertisement, Fragment};
use pith_controlplane::cbt::wire::Message;
use pith_controlplane::scope::Scope;
use pith_controlplane::settings::Version;
use pith_controlplane::{bfd, igmp, pim};

use crate::input::sealed;

const ROOM: usize = 1480;

/// A message may be written as several, so it is the states that must stay the same.
pub fn cbt(version: Version, input: &[u8]) -> bool {
    fn states(message: Message) -> Vec<Scope> {
        match message {
            Message::Join(_, request) | Message::Ack(request) => request.scopes,
            Message::Quit(list)
            | Message::EchoRequest(list)
            | Message::EchoReply(list)
            | Message::Flush(list) => list.scopes,
            Message::Hello(_) | Message::Bootstrap(_) | Message::Advertisement(_) => Vec::new(),
        }
    }
    let Ok(message) = Message::decode(version, &sealed(input)) else { return false };
    let packets = message.encode(version, ROOM);
    let again = packets.iter().flat_map(|packet| states(Message::decode(version, packet).unwrap()));
    assert_eq!(BTreeSet::from_iter(again), BTreeSet::from_iter(states(message)));
    true
}

pub fn igmp(input: &[u8]) -> bool {
    let Ok(message) = igmp::wire::Message::decode(&sealed(input)) else { return false };
    assert_eq!(igmp::wire::Message::decode(&message.encode()), Ok(message));
    true
}

/// What is passed over in reading is not written, so the message is the same from then on.
pub fn pim(input: &[u8]) -> bool {
    let Ok(message) = pim::wire::Message::decode(&sealed(input)) else { return false };
    let written = message.encode();
    assert_eq!(pim::wire::Message::decode(&written).unwrap().encode(), written);
    true
}

pub fn bfd(input: &[u8]) -> bool {
    let Ok(control) = bfd::wire::Control::decode(input) else { return false };
    assert_eq!(bfd::wire::Control::decode(&control.encode()), Ok(control));
    true
}

/// The input is read as both messages.
pub fn bootstrap(input: &[u8]) -> bool {
    let offer = Advertisement::decode(input).inspect(|offer| {
        assert_eq!(Advertisement::decode(&offer.encode()).as_ref(), Ok(offer));
    });
    let cores = |fragment: &Fragment| -> Vec<_> {
        let ranges = fragment.ranges.iter();
        ranges.flat_map(|range| range.cores.iter().map(|core| (range.groups, *core))).collect()
    };
    let fragment = Fragment::decode(input).inspect(|fragment| {
        for room in [64, ROOM] {
            let bodies = fragment.encode(room);
            assert!(bodies.iter().all(|body| body.len() <= room));
            let again = bodies.iter().flat_map(|body| cores(&Fragment::decode(body).unwrap()));
            assert_eq!(Vec::from_iter(again), cores(fragment));
        }
    });
    offer.is_ok() || fragment.is_ok()
}
