//! Hosts-only links: who is designated, and what foreign queriers can do to a stream.

use super::*;
use crate::settings::Routing;

const VERSIONS: [Version; 3] = [Version::V1, Version::V2, Version::V3];

/// A hosts-only router whose memberships last 2.5 s.
fn hasty(address: Ipv4Addr, version: Version) -> Router {
    let mut router = Router::with(|settings| {
        settings.interfaces[0].protocol = Routing::None;
        settings.interfaces[0].igmp.version = version;
        settings.igmp.query_interval = Duration::from_secs(1);
        settings.igmp.query_response_interval = Duration::from_millis(500);
    });
    router.set_device(None);
    router.sent.clear();
    router.set_device(Some(device(address)));
    router
}

/// Lets routers hear each other through some seconds, in each of which [`LOWER`] may query.
/// Returns who is then designated.
fn run(
    routers: &mut [Router],
    seconds: std::ops::Range<u32>,
    foreign: Option<&Query>,
) -> Vec<bool> {
    for tenth in seconds.start * 10..seconds.end * 10 {
        for sender in 0..routers.len() {
            let router = routers[sender].at(f64::from(tenth) / 10.0);
            if let Some(query) = foreign.filter(|_| tenth % 10 == 0) {
                router.query(LOWER, query.clone());
            }
            let from = router.address;
            for (_, query) in std::mem::take(&mut router.sent) {
                for router in routers.iter_mut().filter(|router| router.address != from) {
                    router.query(from, query.clone());
                }
            }
        }
    }
    routers.iter().map(|router| router.igmp.is_designated(PORT)).collect()
}

fn foreign_queries() -> impl Iterator<Item = Query> {
    let slow = Query { robustness: 7, interval: Duration::from_secs(3600), ..general(Version::V3) };
    let specific = Query { group: Ipv4Addr::new(239, 9, 9, 9), ..slow.clone() };
    VERSIONS.map(general).into_iter().chain([slow, specific])
}

#[test]
fn the_lower_of_two_is_designated_and_fails_over_under_any_querier() {
    for foreign in foreign_queries().map(Some).chain([None]) {
        for version in VERSIONS {
            let foreign = foreign.as_ref();
            let mut routers = [hasty(HIGHER, Version::V3), hasty(US, version)];
            // Each has been silenced before it hears the other.
            for router in routers.chunks_mut(1) {
                assert_eq!(run(router, 0..5, foreign), [true]);
            }
            assert_eq!(run(&mut routers, 5..6, foreign), [false, true]);
            for second in 6..30 {
                let foreign = foreign.filter(|_| second < 15);
                assert_eq!(run(&mut routers, second..second + 1, foreign), [false, true]);
            }
            assert_eq!(run(&mut routers[..1], 30..31, foreign), [false]);
            assert_eq!(run(&mut routers[..1], 31..33, foreign), [true]);
        }
    }
}

/// The host takes all the time that each query gives it, and the foreign querier speaks once.
#[test]
fn a_stream_outlives_every_foreign_querier() {
    for query in foreign_queries() {
        let mut router = hasty(US, Version::V3);
        router.record(ToExclude, &[]).record(Allow, &[1]).at(0.4).events.clear();
        router.query(LOWER, query.clone());
        assert_eq!(router.igmp.is_querier(PORT), !query.is_general());
        router.sent.clear();
        let mut answer_at = query.is_general().then(|| router.now + query.max_response);
        for tenth in 5..600 {
            router.at(f64::from(tenth) / 10.0);
            let asked = router.sent.drain(..).find(|(_, query)| query.is_general());
            answer_at = answer_at.or(asked.map(|(time, query)| time + query.max_response));
            if answer_at.take_if(|time| *time <= router.now).is_some() {
                router.record(IsExclude, &[1]).record(IsInclude, &[1]);
            }
            assert!(router.igmp.is_designated(PORT));
        }
        assert_eq!(router.changes, ["0 ex[]"], "{query:?}");
    }
}

#[test]
fn a_querier_that_comes_and_goes_keeps_no_silent_member_alive() {
    let mut router = hasty(US, Version::V3);
    router.record(ToExclude, &[]);
    for time in [1.0, 11.0, 21.0, 31.0] {
        router.at(time).query(LOWER, general(Version::V2));
    }
    assert_eq!(router.history(), "0 ex[]; 23 none");
}

#[test]
fn a_leave_is_not_delayed_by_a_new_querier() {
    let mut router = Router::new();
    router.record(ToExclude, &[]).at(5.0).record(ToInclude, &[]);
    router.query(LOWER, Query { robustness: 7, ..general(Version::V3) });
    assert_eq!(router.history(), "0 ex[]; 7 none");
}

#[test]
fn a_routed_port_beats_only_for_a_router_that_needs_it_and_not_too_often() {
    let mut router = Router::new();
    let heartbeat = Query::new(Version::V3, HEARTBEAT, Duration::from_secs(1));
    for time in [100.0, 100.25, 100.5] {
        router.at(time).query(ANY, heartbeat.clone());
    }
    let beats = router.at(140.0).sent.iter().filter(|(_, query)| query.group == HEARTBEAT);
    assert_eq!(Vec::from_iter(beats.map(|(time, _)| seconds(*time))), [100.0, 101.0, 132.25]);
    assert!(router.query(LOWER, heartbeat).igmp.is_querier(PORT));
}
