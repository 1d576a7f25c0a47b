//! Old, odd and greedy hosts, and what the operator configures for them.

use super::*;
use crate::network::Link;

#[test]
fn a_version_2_host_joins_and_leaves() {
    let mut router = Router::new();
    router.hear(HOST, Message::V2Report(GROUP)).at(5.0).hear(HOST, Message::Leave(GROUP));
    assert_eq!(router.history(), "0 ex[]; 7 none");
    assert_eq!(router.specific_queries(), "5 []; 6 []");
}

#[test]
fn no_source_is_blocked_while_a_version_2_host_is_present() {
    let mut router = Router::new();
    router.hear(HOST, Message::V2Report(GROUP)).record(Block, &[1]);
    router.at(200.0).record(ToExclude, &[2]).at(261.0).record(Block, &[3]);
    assert_eq!(router.history(), "0 ex[]; 263 ex[3]; 460 none");
    assert_eq!(router.count(Counter::OlderHostPresent), 1);
}

#[test]
fn no_source_is_blocked_while_a_version_1_host_is_present() {
    let mut router = Router::new();
    router.hear(HOST, Message::V1Report(GROUP)).record(Block, &[1]).record(ToExclude, &[2]);
    assert_eq!((&*router.history(), &*router.specific_queries()), ("0 ex[]; 260 none", ""));
}

#[test]
fn on_a_logical_subnet_an_old_host_holds_back_no_other() {
    let mut router = Router::with(|settings| settings.interfaces[0].lis = Some(fixtures::subnet()));
    let filters = |router: &mut Router| {
        [HIGHER, HOST]
            .map(|address| router.igmp.link_filter(Link { port: PORT, peer: Some(address) }, GROUP))
    };
    let all = Some(Filter::Exclude(Vec::new()));
    router.hear(HIGHER, Message::V1Report(GROUP)).record(ToExclude, &[]).record(Block, &[1]);
    assert_eq!(filters(&mut router), [all.clone(), Some(Filter::Exclude(sources(&[1])))]);
    assert_eq!(filters(router.record(ToInclude, &[])), [all, None]);
    assert_eq!(router.count(Counter::OlderHostPresent), 0);
}

#[test]
fn nobody_leaves_while_a_version_1_host_is_present() {
    let mut router = Router::with(|settings| settings.interfaces[0].igmp.fast_leave = true);
    router.hear(HOST, Message::V1Report(GROUP)).at(100.0).hear(HOST, Message::V2Report(GROUP));
    router.hear(HOST, Message::Leave(GROUP)).record(ToInclude, &[]);
    let version = |router: &mut Router| router.igmp.members(router.now, PORT, "")[0].version;
    assert_eq!([version(router.at(259.0)), version(router.at(261.0))], [1, 2]);
    assert_eq!(router.hear(HOST, Message::Leave(GROUP)).history(), "0 ex[]; 261 none");
}

#[test]
fn a_version_1_host_has_its_ten_seconds_whatever_the_timers() {
    let mut router = Router::with(|settings| {
        settings.igmp.query_interval = Duration::from_secs(1);
        settings.igmp.query_response_interval = Duration::from_millis(500);
    });
    assert_eq!(router.hear(HOST, Message::V1Report(GROUP)).history(), "0 ex[]; 12 none");
}

#[test]
fn an_empty_include_record_joins_nothing_and_refreshes_nothing() {
    for kind in [IsInclude, Allow, Block, ToInclude] {
        assert_eq!(Router::new().record(kind, &[]).history(), "");
    }
    let mut router = Router::new();
    router.record(Allow, &[1]).at(100.0).record(IsInclude, &[]).record(Allow, &[]);
    assert_eq!(router.history(), "0 in[1]; 260 none");
}

#[test]
fn excluding_one_source_leaves_every_other() {
    let filter = Router::new().record(ToExclude, &[1]).igmp.filter(PORT, GROUP).unwrap();
    assert_eq!(
        sources(&[1, 2]).iter().map(|s| filter.allows(*s)).collect::<Vec<_>>(),
        [false, true]
    );
}

#[test]
fn any_source_messages_do_not_disturb_a_channel() {
    let group = Ipv4Addr::new(232, 1, 1, 1);
    let mut router = Router::new();
    router.hear(HOST, report(Allow, group, sources(&[1])));
    for message in [
        Message::V1Report(group),
        Message::V2Report(group),
        Message::Leave(group),
        report(IsExclude, group, sources(&[])),
        report(ToExclude, group, sources(&[1])),
    ] {
        router.hear(HIGHER, message);
    }
    assert_eq!(router.at(50.0).igmp.filter(PORT, group), Some(Filter::Include(sources(&[1]))));
    assert_eq!((router.count(Counter::SsmWithoutSource), &*router.specific_queries()), (5, ""));
    router.hear(HOST, report(Block, group, sources(&[1])));
    assert_eq!(router.at(52.0).igmp.filter(PORT, group), None);
}

#[test]
fn what_cannot_be_a_join_is_counted_by_name() {
    let join = |group| report(ToExclude, group, Vec::new());
    let impossible = vec![ANY, GROUP, Ipv4Addr::BROADCAST, Ipv4Addr::LOCALHOST];
    for (from, message, name) in [
        (Ipv4Addr::new(10, 0, 1, 1), join(GROUP), "igmp_off_link_source"),
        (HOST, join(Ipv4Addr::new(224, 0, 0, 251)), "igmp_link_local_group"),
        (HOST, join(HOST), "igmp_invalid_group"),
        (HOST, report(Allow, GROUP, impossible), "igmp_invalid_source"),
    ] {
        let mut router = Router::new();
        assert_eq!(router.hear(from, message).igmp.groups(PORT).count(), 0);
        assert!(router.igmp.counters().iter().any(|counter| counter == (name, 1)), "{name}");
    }
}

#[test]
fn a_host_or_a_port_may_have_no_address() {
    assert_eq!(Router::new().hear(ANY, Message::V2Report(GROUP)).changes, ["0 ex[]"]);

    let mut router = Router::new();
    router.set_device(Some(crate::network::Device { addresses: Vec::new(), ..device(US) }));
    assert_eq!(router.record(Allow, &[1]).changes, ["0 in[1]"]);
    assert_eq!(router.igmp.querier(PORT), Some(ANY));
    assert_eq!(router.query(HIGHER, general(Version::V3)).igmp.querier(PORT), Some(HIGHER));
}

#[test]
fn fast_leave_asks_nobody() {
    let mut router = Router::with(|settings| settings.interfaces[0].igmp.fast_leave = true);
    router.record(ToExclude, &[]).at(1.0).record(Block, &[1]).at(2.0).record(ToInclude, &[2, 3]);
    router.at(3.0).record(Block, &[2]).at(4.0).record(ToInclude, &[]);
    let changes = "0 ex[]; 1 ex[1]; 2 in[2, 3]; 3 in[3]; 4 none";
    assert_eq!((&*router.history(), &*router.specific_queries()), (changes, ""));
}

#[test]
fn static_joins_add_to_what_hosts_want_and_follow_the_port() {
    let mut router = Router::with(|settings| {
        let join = |last| StaticJoin { group: GROUP, sources: sources(&[last]) };
        settings.interfaces[0].igmp.static_joins = vec![join(2), join(1)];
    });
    router.at(1.0).record(Allow, &[1, 3]).at(2.0).record(IsExclude, &[2, 4]);
    assert_eq!(router.igmp.groups(PORT).collect::<Vec<_>>(), [GROUP]);
    let member = router.at(500.0).igmp.members(at(500.0), PORT, "eth0").remove(0);
    assert_eq!((&*member.mode, member.reporter, member.expires_in), ("include", None, None));
    router.set_device(None);
    assert_eq!(router.history(), "0 in[1, 2]; 1 in[1, 2, 3]; 2 ex[4]; 262 in[1, 2]; 500 none");
}

#[test]
fn a_port_that_goes_down_drops_its_members_and_timers() {
    let mut router = Router::new();
    router.record(ToExclude, &[7]).at(10.0).events.clear();
    router.set_device(Some(device(US)));
    assert_eq!((router.events.len(), router.general_queries()), (0, vec![0.0]));
    let member = router.igmp.members(router.now, PORT, "eth0").remove(0);
    assert_eq!((&*member.mode, member.sources), ("exclude", sources(&[7])));
    assert_eq!((member.version, member.reporter, member.expires_in), (3, Some(HOST), Some(250.0)));

    router.set_device(Some(crate::network::Device { up: false, ..device(US) }));
    assert_eq!(router.events, [Event::Querier(PORT), Event::Membership(PORT, GROUP)]);
    assert_eq!((router.igmp.poll_timeout(), router.igmp.querier(PORT)), (None, None));
    assert_eq!(router.record(ToExclude, &[]).count(Counter::PortDown), 1);
    router.at(20.0).set_device(Some(device(US)));
    assert_eq!((router.general_queries(), router.igmp.groups(PORT).count()), (vec![0.0, 20.0], 0));
}

#[test]
fn a_full_port_refuses_new_groups_and_still_serves_the_old() {
    let other = Ipv4Addr::new(239, 2, 2, 2);
    let mut router = Router::with(|settings| settings.max_groups = 1);
    router.record(ToExclude, &[]).hear(HOST, Message::V2Report(other));
    router.hear(HOST, Message::Leave(other)).at(100.0).record(IsExclude, &[]);
    assert_eq!((router.igmp.filter(PORT, other), router.count(Counter::GroupLimit)), (None, 1));
    assert_eq!(router.history(), "0 ex[]; 360 none");
    assert!(router.hear(HOST, Message::V2Report(other)).igmp.filter(PORT, other).is_some());
}

#[test]
fn sources_are_limited_per_group() {
    let mut router = Router::with(|settings| settings.igmp.max_sources = 5);
    assert_eq!(router.record(Allow, &[1, 2, 3, 4, 5, 6]).count(Counter::SourceLimit), 1);
    router.at(100.0).record(IsInclude, &[5]);
    assert_eq!(router.history(), "0 in[1, 2, 3, 4, 5]; 260 in[5]; 360 none");
}

#[test]
fn the_sources_of_a_port_take_a_quarter_of_the_cache() {
    for (max_groups, held) in [(400, 100), (20, 16)] {
        let mut router = Router::with(|settings| settings.max_groups = max_groups);
        let many = sources(&Vec::from_iter(1..=200));
        router.record(Allow, &[1, 2]).hear(HOST, report(Allow, Ipv4Addr::new(232, 1, 1, 1), many));
        let members = router.igmp.members(router.now, PORT, "");
        assert_eq!(Vec::from_iter(members.iter().map(|it| it.sources.len())), [held - 2, 2]);
        assert_eq!(router.count(Counter::SourceLimit), 1);
    }
}

#[test]
fn a_hundred_thousand_memberships_are_held_and_expire() {
    assert!(size_of::<crate::igmp::membership::Membership>() <= 56);
    let mut router = Router::with(|settings| settings.max_groups = 100_000);
    for number in 0..100_000 {
        router.hear(HOST, Message::V2Report(Ipv4Addr::from_bits(0xef02_0000 + number)));
    }
    assert_eq!(router.at(259.0).igmp.groups(PORT).count(), 100_000);
    assert_eq!(router.at(260.0).igmp.groups(PORT).count(), 0);
}
