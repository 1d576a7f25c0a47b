//! General queries, and other queriers.

use super::*;

#[test]
fn startup_queries_come_at_a_quarter_of_the_interval() {
    let mut router = Router::new();
    assert_eq!(router.at(300.0).general_queries(), [0.0, 31.25, 156.25, 281.25]);
    let expected =
        Query { robustness: 2, interval: Duration::from_secs(125), ..general(Version::V3) };
    assert_eq!(router.sent[0].1, expected);
}

#[test]
fn a_lower_address_wins_until_it_falls_silent() {
    let mut router = Router::new();
    router.events.clear();
    router.at(10.0).query(LOWER, general(Version::V3)).at(100.0).query(LOWER, general(Version::V3));
    assert_eq!(router.igmp.querier(PORT), Some(LOWER));
    assert_eq!(router.at(500.0).general_queries(), [0.0, 355.0, 480.0]);
    assert!(router.igmp.is_querier(PORT));
    assert_eq!(router.events, [Event::Querier(PORT); 2]);
}

#[test]
fn the_queriers_variables_hold_as_long_as_it_does() {
    let mut router = Router::new();
    let query = Query { robustness: 3, interval: Duration::from_secs(20), ..general(Version::V3) };
    router.query(LOWER, query).record(Allow, &[1]).at(100.0).record(Allow, &[2]);
    assert_eq!(router.general_queries(), [0.0, 65.0]);
    assert_eq!((router.sent[1].1.robustness, router.sent[1].1.interval.as_secs()), (2, 125));
    assert_eq!(router.history(), "0 in[1]; 80 none; 100 in[2]; 360 none");
}

#[test]
fn routers_with_the_same_short_interval_do_not_round_it() {
    let mut router = Router::with(|settings| {
        settings.igmp.query_interval = Duration::from_millis(250);
        settings.igmp.query_response_interval = Duration::from_millis(100);
    });
    let twin = router.sent[0].1.clone();
    assert_eq!(router.query(LOWER, twin).at(0.6).general_queries(), [0.0, 0.55]);
}

#[test]
fn a_higher_address_is_answered_at_once_but_not_too_often() {
    let mut router = Router::new();
    for time in [5.0, 5.25, 5.5, 5.75] {
        router.at(time).query(HIGHER, general(Version::V3));
    }
    assert_eq!(router.at(40.0).general_queries(), [0.0, 5.0, 6.0, 31.25]);
}

#[test]
fn neither_a_switch_without_an_address_nor_a_stranger_wins() {
    let mut router = Router::new();
    router.query(ANY, general(Version::V2)).query(Ipv4Addr::new(1, 1, 1, 1), general(Version::V3));
    assert_eq!((router.igmp.querier(PORT), router.count(Counter::OffLinkSource)), (Some(US), 1));
}

/// The worst case: the host answers the other querier at once, and our first query at the last.
#[test]
fn a_member_outlives_a_querier_of_another_version() {
    for (version, answer) in
        [(Version::V1, Message::V1Report(GROUP)), (Version::V2, Message::V2Report(GROUP))]
    {
        let mut router = Router::new();
        router.record(ToExclude, &[]);
        for time in [50.0, 175.0, 300.0] {
            router.at(time).query(LOWER, general(version)).hear(HOST, answer.clone());
            assert!(!router.igmp.is_querier(PORT) && router.igmp.is_designated(PORT));
        }
        assert_eq!(router.at(565.0).general_queries(), [0.0, 31.25, 555.0]);
        assert_eq!(router.record(IsExclude, &[]).history(), "0 ex[]; 825 none");
        assert_eq!(router.count(Counter::QuerierVersionMismatch), 3);
    }
}

#[test]
fn a_member_outlives_the_silence_that_a_specific_query_imposes() {
    let mut router = Router::new();
    let query = Query { group: Ipv4Addr::new(239, 9, 9, 9), ..general(Version::V3) };
    router.record(Allow, &[1]).at(100.0).query(LOWER, query);
    assert_eq!(router.at(365.0).general_queries(), [0.0, 31.25, 355.0]);
    assert_eq!(router.history(), "0 in[1]; 370 none");
}

#[test]
fn a_new_address_stands_for_election_and_keeps_the_members() {
    let mut router = Router::new();
    router.query(lan(3), general(Version::V3)).record(ToExclude, &[]);
    router.at(10.0).set_device(Some(device(LOWER)));
    assert_eq!(
        (router.igmp.querier(PORT), router.general_queries()),
        (Some(LOWER), vec![0.0, 10.0])
    );
    assert_eq!(router.changes, ["0 ex[]"]);
}

#[test]
fn a_port_set_to_an_older_version_speaks_it() {
    for (version, queries, changes) in
        [(Version::V2, "5 []; 6 []", "0 ex[]; 7 none"), (Version::V1, "", "0 ex[]; 260 none")]
    {
        let mut router = Router::with(|settings| settings.interfaces[0].igmp.version = version);
        router.hear(HOST, Message::V2Report(GROUP)).at(5.0).hear(HOST, Message::Leave(GROUP));
        assert_eq!((&*router.history(), &*router.specific_queries()), (changes, queries));
        assert!(router.sent.iter().all(|(_, query)| query.version == version));
    }
}
