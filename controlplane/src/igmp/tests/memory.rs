//! A router that is killed, and its successor.

use std::collections::BTreeMap;

use super::*;
use crate::fixtures::write;
use crate::igmp::{Memory, Subject};

type Journal = BTreeMap<Subject, Memory>;

impl Router {
    fn journaling(configure: impl FnOnce(&mut Settings)) -> Self {
        let mut router = Self::with(configure);
        router.igmp.recover(router.now, Vec::new());
        router
    }

    /// Brings a journal up to date, and says how many records that took.
    fn write(&mut self, journal: &mut Journal) -> usize {
        write(journal, || self.igmp.poll_memory())
    }

    /// Puts a successor in the router's place, and forgets what the test has seen so far.
    fn restart(&mut self, journal: &mut Journal) -> &mut Self {
        self.write(journal);
        self.igmp = Igmp::new(&self.settings);
        self.igmp.reconfigure(self.now, &self.settings, &self.policy);
        self.igmp.set_device(self.now, PORT, Some(&device(self.address)));
        self.igmp.recover(self.now, journal.values().cloned().collect());
        (self.sent, self.events, self.changes) = Default::default();
        self.drain();
        self
    }
}

#[test]
fn a_successor_has_the_members_at_once_and_keeps_those_that_answer() {
    let (mut router, journal) = (Router::journaling(|_| {}), &mut Journal::new());
    router.record(ToExclude, &[7]).join(OTHER_GROUP).at(100.0).restart(journal);
    assert_eq!((router.changes.join(";"), router.groups().len()), ("100 ex[7]".into(), 2));
    router.at(129.0).record(IsExclude, &[7]);
    assert_eq!([router.at(139.0).groups().len(), router.at(140.0).groups().len()], [2, 1]);
    assert_eq!(router.at(230.0).general_queries(), [100.0, 110.0, 120.0, 225.0]);
    assert_eq!(router.history(), "100 ex[7]; 389 none");
    router.write(journal);
    assert_eq!(Vec::from_iter(journal.keys()), [&Subject::Roles(PORT)]);
}

#[test]
fn a_refresh_writes_nothing() {
    let (mut router, journal) = (Router::journaling(|_| {}), &mut Journal::new());
    for round in 0..8 {
        let host = lan(100 + round);
        router.at(f64::from(round) * 100.0).query(LOWER, general(Version::V3));
        router.hear(host, Message::V2Report(OTHER_GROUP));
        router.hear(host, report(IsInclude, GROUP, sources(&[1, 2])));
        assert_eq!(router.write(journal), if round == 0 { 3 } else { 0 });
    }
}

#[test]
fn a_router_that_stood_by_claims_nothing() {
    let hosts_only =
        |settings: &mut Settings| settings.interfaces[0].protocol = crate::settings::Routing::None;
    let (mut router, journal) = (Router::journaling(hosts_only), &mut Journal::new());
    router.query(LOWER, Query { group: HEARTBEAT, ..general(Version::V3) });
    router.query(LOWER, general(Version::V3)).at(10.0).restart(journal).at(259.0);
    assert_eq!((router.igmp.querier(PORT), router.igmp.is_designated(PORT)), (Some(LOWER), false));
    assert_eq!(router.specific_queries(), "");
    assert!(router.at(265.0).igmp.is_designated(PORT) && router.igmp.is_querier(PORT));
}

#[test]
fn an_old_host_is_still_protected_from_leaves() {
    let (mut router, journal) = (Router::journaling(|_| {}), &mut Journal::new());
    router
        .hear(HOST, Message::V1Report(GROUP))
        .restart(journal)
        .hear(HIGHER, Message::Leave(GROUP));
    assert_eq!(router.history(), "0 ex[]; 40 none");
}

#[test]
fn each_host_on_a_logical_subnet_gets_its_own_sources_back() {
    let subnet = |settings: &mut Settings| settings.interfaces[0].lis = Some(fixtures::subnet());
    let (mut router, journal) = (Router::journaling(subnet), &mut Journal::new());
    router.record(Allow, &[1]).hear(HIGHER, report(Allow, GROUP, sources(&[2]))).restart(journal);
    for (address, source) in [(HOST, 1), (HIGHER, 2)] {
        let host = crate::network::Neighbor { port: PORT, address };
        assert!(router.events.contains(&Event::Peer(host, GROUP)));
        assert_eq!(
            router.igmp.link_filter(host.into(), GROUP),
            Some(Filter::Include(sources(&[source])))
        );
    }
}

#[test]
fn what_no_longer_fits_the_settings_is_forgotten() {
    let (mut router, journal) = (Router::journaling(|_| {}), &mut Journal::new());
    router.join(GROUP).join(OTHER_GROUP);
    router.policy.ports[0].guard.boundary = vec![GROUP.into()];
    router.policy.ports[0].limits.groups = Some(0);
    assert_eq!(router.restart(journal).groups(), [OTHER_GROUP]);
    router.settings.interfaces[0] = crate::settings::Interface::vacant();
    router.restart(journal).write(journal);
    assert_eq!((router.groups(), journal.len()), (vec![], 0));
}

#[test]
fn a_damaged_memory_does_no_harm() {
    let (mut router, journal) = (Router::journaling(|_| {}), &mut Journal::new());
    router.query(LOWER, general(Version::V3)).join(GROUP).write(journal);
    let other = Some((LOWER, (u8::MAX, Duration::MAX, Duration::MAX)));
    let bytes = postcard::to_stdvec(&(0_u8, PORT, US, other, true)).unwrap();
    journal.insert(Subject::Roles(PORT), postcard::from_bytes(&bytes).unwrap());
    assert_eq!(router.restart(journal).join(OTHER_GROUP).groups().len(), 2);
}
