//! The formats, the election and the table of channels, each alone.

mod operation;

use super::wire::{Malformed, Report};
use super::*;
use crate::cbt::wire as cbt;
use crate::fixtures::{PORT, at, hex, lan};

const HOLDTIME: Duration = Duration::from_secs(3);

#[test]
fn the_messages_are_told_from_cbts_own() {
    let hello = Message::Hello { core: lan(1), claim: (Rank::Candidate, lan(2)) };
    let report =
        Report { group: Ipv4Addr::new(232, 1, 1, 1), holdtime: 210, sources: vec![lan(9)] };
    assert_eq!(hello.encode(Version::V2)[4..], hex("ff0009 01 0a000001 0a000002"));
    for version in [Version::V2, Version::V3] {
        for message in [hello.clone(), Message::Report(report.clone())] {
            assert_eq!(Message::decode(version, &message.encode(version)), Some(Ok(message)));
        }
        let ordinary = cbt::Message::Hello(u8::MAX);
        assert_eq!(Message::decode(version, &ordinary.encode(version, 1480)[0]), None);
        assert_eq!(cbt::Message::decode(version, &hello.encode(version)), Ok(ordinary));
        let unicast = Message::Report(Report { group: lan(1), ..report.clone() });
        assert_eq!(Message::decode(version, &unicast.encode(version)), Some(Err(Malformed)));
    }
}

#[test]
fn a_sitting_router_stays_until_it_is_silent_or_cut_off() {
    let (mut election, peer) =
        (Election::new(at(0.0), HOLDTIME), Neighbor { port: PORT, address: lan(9) });
    let mut step = |seconds, heard: Option<Rank>, cut_off| {
        heard.into_iter().for_each(|rank| election.hear(at(seconds), peer, (rank, lan(9))));
        election.run(at(seconds), lan(1), cut_off);
        election.role()
    };
    assert_eq!(step(0.0, None, false), Role::Electing);
    assert_eq!(step(1.0, Some(Rank::Designated), false), Role::Standby(peer));
    assert_eq!(step(6.9, None, false), Role::Standby(peer));
    assert_eq!(step(7.0, None, false), Role::Designated);
    assert_eq!(step(8.0, Some(Rank::Candidate), false), Role::Designated);
    assert_eq!(step(9.0, Some(Rank::Candidate), true), Role::Electing);
    assert_eq!(step(9.1, Some(Rank::Designated), true), Role::Standby(peer));
    assert_eq!(step(9.2, Some(Rank::Leaving), true), Role::Designated);
}

#[test]
fn reported_channels_are_bounded_and_expire() {
    let settings = Settings { max_groups: 2, ..crate::fixtures::settings() };
    let (mut reported, group) = (Reported::new(&settings), Ipv4Addr::new(232, 1, 1, 1));
    let report = |sources| Report { group, holdtime: 5, sources };
    assert!(!reported.store(at(0.0), (PORT, 9), &report(vec![lan(1), lan(2), lan(3)])));
    assert!(reported.store(at(3.0), (PORT, 9), &report(vec![lan(2)])));
    reported.expire(at(5.0));
    assert_eq!(Vec::from_iter(reported.sources(group)), [lan(2)]);
}
