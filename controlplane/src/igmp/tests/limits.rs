//! What the policy and the limits refuse.

use pith_ipc::PortId;

use super::*;
use crate::igmp::listeners::answers;
use crate::settings::Routing;

fn group(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef10_0000 + number)
}

fn reasons(router: &Router, group: Ipv4Addr) -> Vec<Counter> {
    router.igmp.refusals(group).map(|(_, _, reason, _)| reason).collect()
}

#[test]
fn the_join_list_and_the_boundary_each_refuse() {
    let mut router = Router::new();
    router.reload(|_, policy| {
        policy.join = Allowed::Only(vec![GROUP.into(), OTHER_GROUP.into()]);
        policy.guard.boundary = vec![OTHER_GROUP.into()];
    });
    router.join(GROUP).join(OTHER_GROUP).join(group(1)).hear(HOST, Message::Leave(group(1)));
    assert_eq!((router.groups(), router.count(Counter::JoinRefused)), (vec![GROUP], 2));
    assert_eq!(reasons(&router, OTHER_GROUP), [Counter::JoinRefused]);
}

#[test]
fn a_greedy_host_leaves_room_for_the_other_ports() {
    let mut router = Router::with(|settings| {
        settings.max_groups = 160;
        settings.interfaces.push(crate::settings::Interface::new("eth1"));
    });
    router.igmp.set_device(router.now, PortId(1), Some(&device(US)));
    let mut ask = |port, groups: std::ops::Range<u32>| {
        let record = |number| Record { kind: ToExclude, group: group(number), sources: Vec::new() };
        let message = Message::V3Report(groups.map(record).collect());
        router.receive(&Packet::on_link(
            Protocol::Igmp,
            port,
            HOST,
            message.destination(),
            message.encode(),
        ));
        router.igmp.groups(port).count()
    };
    assert_eq!(ask(PORT, 0..5000), 160);
    // Groups that the router holds already take no more of its room.
    assert_eq!(ask(PortId(1), 100..200), 70);
    assert_eq!(router.count(Counter::GroupLimit), 4840 + 30);
    assert_eq!(
        (reasons(&router, group(4000)), reasons(&router, group(4999))),
        (vec![], vec![Counter::GroupLimit])
    );
    router.set_device(None);
    router.set_device(Some(device(US)));
    assert_eq!(router.join(GROUP).groups(), [GROUP]);
}

#[test]
fn groups_and_sources_together_take_no_more_than_max_groups() {
    // Under CBT the group of the twenty sources takes an entry too.
    for (protocol, room) in [(Routing::Cbt, 79), (Routing::Pim, 80)] {
        let mut router = Router::with(|settings| {
            (settings.max_groups, settings.interfaces[0].protocol) = (100, protocol);
        });
        router.record(Allow, &Vec::from_iter(1..=20));
        (0..100).for_each(|number| _ = router.join(group(number)));
        assert_eq!(router.record(Allow, &[21]).groups().len(), 1 + room);
        assert_eq!(reasons(&router, GROUP), [Counter::SourceLimit]);
    }
}

#[test]
fn a_port_may_have_its_own_limits() {
    let mut router = Router::new();
    router.reload(|_, policy| (policy.limits.groups, policy.limits.sources) = (Some(1), Some(2)));
    assert_eq!(router.record(Allow, &[1, 2, 3]).join(OTHER_GROUP).changes, ["0 in[1, 2]"]);
    assert_eq!([Counter::SourceLimit, Counter::GroupLimit].map(|it| router.count(it)), [1, 1]);
}

#[test]
fn a_logical_subnet_has_sixteen_hosts_for_each_peer() {
    let mut router = Router::with(|settings| settings.interfaces[0].lis = Some(fixtures::subnet()));
    (100..200).for_each(|host| _ = router.hear(lan(host), Message::V2Report(GROUP)));
    assert_eq!(
        (router.igmp.members(router.now, PORT, "").len(), router.count(Counter::HostLimit)),
        (64, 36)
    );
}

#[test]
fn what_routers_and_senders_take_of_a_port_is_not_for_its_hosts() {
    let mut router = Router::with(|settings| settings.max_groups = 100);
    router.igmp.set_taken(PORT, 30);
    (0..100).for_each(|number| _ = router.join(group(number)));
    assert_eq!(router.groups().len(), 70);
}

#[test]
fn members_are_listed_in_order_from_any_group() {
    let join = StaticJoin { group: group(2), sources: Vec::new() };
    let mut router = Router::with(|settings| settings.interfaces[0].igmp.static_joins = vec![join]);
    router.join(group(3)).join(group(1)).join(group(2)).join(group(0));
    let rows = router.igmp.members_from(router.now, PORT, "", group(1));
    assert_eq!(Vec::from_iter(rows.map(|row| row.group)), [1, 2, 3].map(group));
}

#[test]
fn the_answers_for_programs_fit_the_mtu() {
    let many = sources(&Vec::from_iter(1..=200));
    let listeners = [(GROUP, Filter::Include(many.clone())), (OTHER_GROUP, Filter::Exclude(many))];
    let reports = answers(&listeners.into(), &general(Version::V3), 576);
    assert_eq!(Vec::from_iter(reports.iter().map(|it| 24 + it.encode().len())), [576, 304, 576]);
}
