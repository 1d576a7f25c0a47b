//! Each row of the tables in RFC 3376, 6.4, and the queries of 6.6.
//!
//! A row's timers show in when the filter later changes. A report holds for 260 s, and what is
//! queried in vain goes after 2 s.

use super::*;

/// Gives a record at 100 s, and checks the queries and the changes that follow.
fn check(mut router: Router, kind: RecordKind, named: &[u8], queries: &str, changes: &str) {
    router.at(100.0).changes.clear();
    assert_eq!(router.record(kind, named).history(), changes, "{kind:?}");
    assert_eq!(router.specific_queries(), queries, "{kind:?}");
}

/// Brings a router to EXCLUDE ({1, 2}, {3, 4}), with source timers 10 s behind the group's.
fn excluding(mut router: Router) -> Router {
    router.record(IsExclude, &[3, 4]).at(10.0).record(IsInclude, &[1, 2]);
    router
}

#[test]
fn rows_of_include_mode() {
    for (kind, queries, changes) in [
        (IsInclude, "", "100 in[1, 2, 3]; 260 in[2, 3]; 360 none"),
        (IsExclude, "", "100 ex[3]; 260 ex[2, 3]; 360 none"),
        (Allow, "", "100 in[1, 2, 3]; 260 in[2, 3]; 360 none"),
        (Block, "100 [2]; 101 [2]", "102 in[1]; 260 none"),
        (ToExclude, "100 [2]; 101 [2]", "100 ex[3]; 102 ex[2, 3]; 360 none"),
        (ToInclude, "100 [1]; 101 [1]", "100 in[1, 2, 3]; 102 in[2, 3]; 360 none"),
    ] {
        let mut router = Router::new();
        router.record(IsInclude, &[1, 2]);
        check(router, kind, &[2, 3], queries, changes);
    }
}

#[test]
fn rows_of_exclude_mode() {
    for (kind, queries, changes) in [
        (IsInclude, "", "100 ex[3]; 260 in[1, 2, 4, 5]; 270 in[2, 4, 5]; 360 none"),
        (IsExclude, "", "100 ex[4]; 270 ex[2, 4]; 360 none"),
        (Allow, "", "100 ex[3]; 260 in[1, 2, 4, 5]; 270 in[2, 4, 5]; 360 none"),
        (Block, "100 [2, 5]; 101 [2, 5]", "102 ex[2, 3, 4, 5]; 260 in[1]; 270 none"),
        (ToExclude, "100 [2, 5]; 101 [2, 5]", "100 ex[4]; 102 ex[2, 4, 5]; 360 none"),
        (ToInclude, "100 []; 100 [1]; 101 []; 101 [1]", "100 ex[3]; 102 in[2, 4, 5]; 360 none"),
    ] {
        check(excluding(Router::new()), kind, &[2, 4, 5], queries, changes);
    }
}

/// Nothing is lowered here, so source 5 shows that it took the group timer. Reports hold for 270 s.
#[test]
fn a_non_querier_follows_the_rows_without_asking() {
    for (kind, changes) in [
        (Block, "270 in[1, 2]; 280 none"),
        (ToExclude, "100 ex[4]; 270 ex[4, 5]; 280 ex[2, 4, 5]; 370 none"),
        (ToInclude, "100 ex[3]; 270 in[1, 2, 4, 5]; 280 in[2, 4, 5]; 370 none"),
    ] {
        let mut router = Router::new();
        router.query(LOWER, general(Version::V3));
        check(excluding(router), kind, &[2, 4, 5], "", changes);
    }
}

#[test]
fn a_non_querier_lowers_its_timers_for_queries_without_the_s_flag() {
    for (suppress, named, response, changes) in [
        (false, &[][..], 1, "102 in[1, 2]; 280 none"),
        (false, &[], 5, "110 in[1, 2]; 280 none"),
        (false, &[2, 3, 9], 1, "102 ex[2, 3, 4]; 270 in[1]; 280 none"),
        (true, &[], 1, "270 in[1, 2]; 280 none"),
    ] {
        let mut router = Router::new();
        router.query(LOWER, general(Version::V3));
        let mut router = excluding(router);
        router.changes.clear();
        let query = Query::new(Version::V3, GROUP, Duration::from_secs(response));
        router.at(100.0).query(LOWER, Query { suppress, sources: sources(named), ..query });
        assert_eq!(router.history(), changes);
    }
}

#[test]
fn an_answered_group_query_is_repeated_with_the_s_flag() {
    let mut router = Router::new();
    router.record(ToExclude, &[]).at(5.0).record(ToInclude, &[]).at(5.5).record(IsExclude, &[]);
    assert_eq!(router.history(), "0 ex[]; 265.5 none");
    assert_eq!(router.specific_queries(), "5 []; 6 S[]");
}

#[test]
fn repeated_leaves_share_one_round_of_queries() {
    let mut router = Router::new();
    router.record(ToExclude, &[]);
    for time in [5.0, 5.0, 5.5, 6.5] {
        router.at(time).record(ToInclude, &[]);
    }
    assert_eq!((&*router.history(), &*router.specific_queries()), ("0 ex[]; 7 none", "5 []; 6 []"));
}

#[test]
fn answered_sources_are_repeated_apart_from_the_rest() {
    let mut router = Router::new();
    router.record(Allow, &[1, 2]).at(5.0).record(Block, &[1, 2]).at(5.5).record(IsInclude, &[2]);
    assert_eq!(router.history(), "0 in[1, 2]; 7 in[2]; 265.5 none");
    assert_eq!(router.specific_queries(), "5 [1, 2]; 6 S[2]; 6 [1]");
}

#[test]
fn pending_queries_merge_and_a_repeated_block_postpones_nothing() {
    let mut router = Router::new();
    router.record(Allow, &[1, 2]).at(5.0).record(Block, &[1]).at(5.25).record(Block, &[1]);
    assert_eq!(router.at(5.5).record(Block, &[2]).history(), "0 in[1, 2]; 7 in[2]; 7.5 none");
    assert_eq!(router.specific_queries(), "5 [1]; 5.5 [1, 2]; 6.5 [2]");
}

#[test]
fn a_long_query_is_split_at_the_mtu() {
    let many: Vec<_> = (0..800).map(|n| Ipv4Addr::from_bits(0x0b00_0000 + n)).collect();
    let mut router = Router::new();
    router.sent.clear();
    router.hear(HOST, report(Allow, GROUP, many.clone())).record(ToInclude, &[]);
    let lists: Vec<_> = router.sent.into_iter().map(|(_, query)| query.sources).collect();
    assert_eq!(lists.iter().map(Vec::len).collect::<Vec<_>>(), [366, 366, 68]);
    assert_eq!(lists.concat(), many);
}
