//! New settings for a router that has members.

use super::*;

#[test]
fn the_same_settings_change_nothing() {
    let mut router = Router::new();
    router.join(GROUP).at(50.0);
    (router.events, router.sent) = Default::default();
    assert_eq!((router.reload(|_, _| {}).events.len(), router.sent.len()), (0, 0));
    assert_eq!(router.history(), "0 ex[]; 260 none");
}

#[test]
fn shorter_timers_apply_to_the_members_there_are() {
    let mut router = Router::new();
    router.join(GROUP).at(50.0).reload(|settings, _| {
        settings.igmp.query_interval = Duration::from_secs(4);
        settings.igmp.query_response_interval = Duration::from_secs(1);
    });
    assert_eq!(router.at(56.0).general_queries(), [0.0, 31.25, 50.0, 51.0, 55.0]);
    assert_eq!(router.history(), "0 ex[]; 59 none");
}

#[test]
fn longer_timers_give_the_members_time_to_answer() {
    let mut router = Router::new();
    router.join(GROUP).at(255.0).reload(|settings, _| settings.igmp.query_response_interval *= 6);
    assert_eq!(router.history(), "0 ex[]; 565 none");
}

#[test]
fn static_joins_fast_leave_and_the_version_change_in_place() {
    let mut router = Router::new();
    router.record(Allow, &[1]).at(1.0).reload(|settings, _| {
        let igmp = &mut settings.interfaces[0].igmp;
        (igmp.fast_leave, igmp.static_joins) =
            (true, vec![StaticJoin { group: GROUP, sources: sources(&[2]) }]);
    });
    router.at(2.0).record(Block, &[1]).at(3.0).reload(|settings, _| {
        settings.interfaces[0].igmp =
            crate::igmp::Interface { version: Version::V2, ..Default::default() };
    });
    assert_eq!(
        router.sent.last().map(|(time, query)| (*time, query.version)),
        Some((at(3.0), Version::V2))
    );
    assert_eq!(router.history(), "0 in[1]; 1 in[1, 2]; 2 in[2]; 3 none");
}

#[test]
fn a_group_that_becomes_source_specific_keeps_only_its_named_sources() {
    let mut router = Router::new();
    router.record(ToExclude, &[1]).record(Allow, &[2]).join(OTHER_GROUP).at(1.0);
    router.reload(|settings, _| settings.igmp.ssm_range = "239.0.0.0/8".parse().unwrap());
    assert_eq!(router.groups(), [GROUP]);
    assert_eq!(router.igmp.filter(PORT, GROUP), Some(Filter::Include(sources(&[2]))));
}

#[test]
fn a_forbidden_member_goes_and_a_lowered_limit_takes_none() {
    let mut router = Router::new();
    router.join(GROUP).join(OTHER_GROUP).reload(|settings, policy| {
        (settings.max_groups, policy.limits.groups) = (1, Some(1));
    });
    assert_eq!(router.at(200.0).join(GROUP).join(OTHER_GROUP).at(300.0).groups().len(), 2);
    router.reload(|_, policy| policy.join = Allowed::Only(vec![OTHER_GROUP.into()]));
    assert_eq!(
        (router.groups(), router.changes.join("; ")),
        (vec![OTHER_GROUP], "0 ex[]; 300 none".into())
    );
    assert_eq!(router.general_queries().last(), Some(&300.0));
}

#[test]
fn a_querier_that_is_no_longer_allowed_is_replaced() {
    let mut router = Router::new();
    router.query(LOWER, general(Version::V3));
    router.reload(|_, policy| policy.neighbors = Allowed::Only(Vec::new()));
    assert!(router.igmp.is_querier(PORT));
}

#[test]
fn a_port_follows_whether_it_has_multicast() {
    let mut router = Router::new();
    router.join(GROUP).reload(|settings, _| settings.interfaces[0].multicast = false);
    assert_eq!((router.groups(), router.igmp.poll_timeout()), (vec![], None));
    router.reload(|settings, _| settings.interfaces[0].multicast = true);
    assert_eq!(router.join(GROUP).groups(), [GROUP]);
}

#[test]
fn a_source_that_is_being_blocked_does_not_become_a_channel() {
    let mut router = Router::new();
    router.record(IsExclude, &[]).record(IsExclude, &[1]).record(Allow, &[2]);
    router.reload(|settings, _| settings.igmp.ssm_range = GROUP.into());
    assert_eq!(router.igmp.filter(PORT, GROUP), Some(Filter::Include(sources(&[2]))));
}
