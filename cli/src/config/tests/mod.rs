//! Keys and their errors.

mod files;
mod manual;

use std::fs;
use std::time::Duration;

use pith_controlplane::settings::{OriginationKind, Routing};

use super::*;

/// Five lines, so that what follows begins at line 6.
const BASE: &str = "[[interface]]\nname = 'a'\n\n[[interface]]\nname = 'b'\n";
const V3: &str = "[cbt]\nversion = 3\ncore = [{ groups = '239.0.0.0/8', address = '10.0.0.1' }, \
                  { groups = '239.9.0.0/16', address = '10.0.0.9' }]\n";

/// Loads `router.toml` from among these files. An error is as the user sees it.
fn load_files(files: &[(&str, &[u8])]) -> std::result::Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("w")).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    let shorten =
        |error: Error| error.to_string().replace(&format!("{}/", dir.path().display()), "");
    Config::load(&dir.path().join("router.toml")).map_err(shorten)
}

fn load(text: &str) -> std::result::Result<Config, String> {
    load_files(&[("router.toml", text.as_bytes())])
}

#[track_caller]
fn assert_refused(text: &str, beginning: &str) {
    let error = load(text).unwrap_err();
    assert!(error.starts_with(&format!("router.toml:{beginning}")), "{text}\ngave {error}");
}

/// Each line of `cases` is `text => error`, where `;` stands for a line break.
#[track_caller]
fn assert_all_refused(before: &str, cases: &str) {
    for case in cases.trim().lines() {
        let (text, error) = case.trim().split_once(" => ").unwrap();
        assert_refused(&format!("{before}{}", text.replace(';', "\n")), error);
    }
}

#[test]
fn a_vlan_needs_a_trunk_and_a_tag_of_its_own() {
    let config = load(&format!("{BASE}parent = 'a'\nvlan = 10\naddress = '10.0.0.1/24'")).unwrap();
    let (parent, address) = ("a".into(), "10.0.0.1/24".parse().ok());
    let expected = pith_dataplane::Vlan { port: PortId(1), parent, tag: 10, address };
    assert_eq!(config.dataplane.vlans, [expected]);
    for (keys, words) in [
        ("vlan = 10", "trunk"),
        ("parent = 'a'", "tag"),
        ("parent = 'a';vlan = 4095", "4094"),
        ("parent = 'b';vlan = 1", "b is a VLAN"),
        ("parent = 'a';vlan = 1;address = '10.0.0.1'", "prefix length"),
        ("parent = 'a';vlan = 1;[[interface]];name = 'c';parent = 'a';vlan = 1", "already b"),
    ] {
        let error = load(&format!("{BASE}{}", keys.replace(';', "\n"))).unwrap_err();
        assert!(error.contains(words), "{keys} gave {error}");
    }
}

#[test]
fn keys_reach_their_settings() {
    let text = "run_dir = '/run/r1'\nmulticast_table = 100
        interface = [
            { name = 'a', hello_preference = 10, multicast = false, bfd = { multiplier = 5 } },
            { name = 'b', protocol = ' None', fast_leave = true, static_joins = ['239.1.1.1'] },
        ]
        static_route = [{ group = '239.2.0.0/16', source = '10.0.0.1', from = 'b', to = ['a'] }]
        dataplane = { offload = true, max_groups = 100_000 }
        igmp.query_interval = '1M 30S'
        cbt.timers = { holdtime = '0.2s', max_rtx = 5 }
        [cbt.bootstrap]";
    let Config { controlplane: control, dataplane: data, .. } = load(text).unwrap();
    let [a, b] = &control.interfaces[..] else { panic!() };
    assert_eq!((a.hello_preference, a.multicast, a.bfd.unwrap().multiplier), (10, false, 5));
    assert_eq!(
        (b.protocol, b.igmp.fast_leave, b.igmp.static_joins.len()),
        (Routing::None, true, 1)
    );
    let route = &control.static_routes[0];
    assert_eq!(
        (route.source.prefix_len(), route.from, &route.to[..]),
        (32, PortId(1), &[PortId(0)][..])
    );
    assert_eq!((data.offload, data.max_groups, control.max_groups), (true, 100_000, 100_000));
    assert_eq!((data.run_dir.to_str(), control.multicast_table), (Some("/run/r1"), Some(100)));
    assert_eq!(control.igmp.query_interval, Duration::from_secs(90));
    let timers = control.cbt.timers;
    assert_eq!((timers.cache_del_timer.as_millis(), timers.max_rtx), (300, 5));
    assert_eq!(control.cbt.bootstrap, Some(Default::default()));
}

#[test]
fn policy_and_limits_reach_their_ports() {
    let text = "log_level = 'Debug'
        metrics.listen = '[::1]:9707'
        dataplane.stale_time = 'Never'
        limits = { groups = 10, neighbors = 3 }
        policy.allow_encapsulated_from = []
        [[lis]]
        name = 'c'\nprotocol = 'cbt'\naddress = '10.9.0.1/24'\nvni = 7\nlocal = '192.0.2.1'
        peers = '192.0.2.2'\nboundary = '239.255.0.0/16'\ndescription = 'Zürich \"west\"'
        [[interface]]
        name = 'a'\nallow_join = ['239.1.0.0/16']\nallow_send = []\nlimits.groups = 5";
    let Config { policy, descriptions, metrics, log_level, .. } = load(text).unwrap();
    let [a, c] = &policy.ports[..] else { panic!() };
    let (group, scoped) = ([239, 1, 1, 1].into(), [239, 255, 1, 1].into());
    assert!(a.may_join(group) && !a.may_join(scoped) && !a.guard.send.permits(group));
    assert!(c.may_join(group) && c.guard.bounds(scoped) && c.guard.send.permits(group));
    assert_eq!(
        [a, c].map(|it| (it.limits.groups, it.limits.neighbors)),
        [(Some(5), 3), (Some(10), 3)]
    );
    assert!(policy.stale_time.is_none() && !policy.encapsulators.permits([10, 0, 0, 1].into()));
    assert_eq!(descriptions, [("c".into(), "Zürich \"west\"".into())].into());
    assert_eq!((metrics.unwrap().port(), log_level), (9707, LevelFilter::Debug));
}

#[test]
fn an_error_names_file_line_key_and_expectation() {
    assert_all_refused(
        BASE,
        r#"
        protocl = 'cbt' => 6: interface.protocl: unknown key; did you mean protocol?
        run_dir = '/run' => 6: interface.run_dir: unknown key; expected one of name,
        protocol = 'dvmrp' => 6: interface.protocol: expected one of "cbt", "pim", "none", found 'dvmrp'
        protocol = 'PIM' => 1: interface: with both cbt and pim interfaces this is a border router
        protocol = 'pim';multicast = false => 7: interface.multicast: PIM needs
        protocol = 'pim';hello_preference = 1 => 7: interface.hello_preference: is for CBT
        dr_priority = 1 => 6: interface.dr_priority: is for protocol = "pim"
        hello_preference = 0 => 6: interface.hello_preference: expected a whole number from 1 to 255, found 0
        bfd = 'yes' => 6: interface.bfd: expected true or false
        static_joins = [;'232.1.1.1'] => 7: interface.static_joins: expected sources
        [[interface]];name = 'a' => 7: interface.name: a is already configured at line 1
        [[interface]];name = 'eth0:1' => 7: interface.name: expected a device's name
        [[interface]];multicast = true => 6: interface.name: missing; expected a device's name
        [[pim.rp]];groups = '232.1.0.0/16';address = '10.0.0.1' => 7: pim.rp.groups: 232.0.0.0/8 is source-specific
        [pim];spt_switch = 'later' => 7: pim.spt_switch: expected
        [pim.timers];register_probe_time = '30s' => 7: pim.timers.register_probe_time: expected less than half
        [pim.bootstrap];candidate_core = '10.0.0.1' => 7: pim.bootstrap.candidate_core:
        [metrics];listen = 'localhost:9707' => 7: metrics.listen: expected an IP address and a port
        [metrics];listen = 9707 => 7: metrics.listen: expected an IP address and a port
        [dataplane];stale_time = 60 => 7: dataplane.stale_time: expected a duration with its unit
        allow_join = ['10.0.0.0/8'] => 6: interface.allow_join: expected a multicast address
        allow_neighbors = '239.1.1.1' => 6: interface.allow_neighbors: expected a unicast address
        limits.groups = 0 => 6: interface.limits.groups: expected a whole number from 1
        [limits];neighbours = 5 => 7: limits.neighbours: unknown key; did you mean neighbors?
        description = "a\u001b[2Jb" => 6: interface.description: expected one line
        [cbt];version = 1 => 7: cbt.version: expected a whole number from 2 to 3
        [cbt.core] => 6: cbt.core: expected [[cbt.core]], in double brackets
        [[cbt.core]];groups = '239.1.0.0/8' => 7: cbt.core.groups: expected no host bits, as in "239.0.0.0/8"
        [[cbt.core]];groups = '10.0.0.0/8' => 7: cbt.core.groups: expected a multicast address
        [[cbt.core]];groups = '239.010.0.0/16' => 7: cbt.core.groups: expected a multicast address
        [[cbt.core]];groups = '224.0.0.5' => 7: cbt.core.groups: expected groups outside the link-local
        [[cbt.core]];groups = '239.0.0.0/8';address = '239.1.1.1' => 8: cbt.core.address: expected a unicast
        [cbt.timers];holdtime = 3 => 7: cbt.timers.holdtime: expected a duration with its unit, such as "3s" or "3ms"
        [cbt.timers];holdtime = '0s' => 7: cbt.timers.holdtime: expected from 1ms to 1day
        [cbt.timers];holdtime = '9years' => 7: cbt.timers.holdtime: expected from 1ms to 1day
        [cbt.timers];holdtime = “3s” => 7: holdtime:
        [cbt.timers];group_expire_time = '60s' => 7: cbt.timers.group_expire_time: expected more than echo_interval
        [igmp];query_interval = '5s' => 6: igmp.query_response_interval: expected less than query_interval (5s), but it is 10s
        [dataplane];max_groups = -1 => 7: dataplane.max_groups: expected a whole number from 1
        [[static_route]];group = '239.1.1.1';from = 'a';to = ['b',;'c'] => 10: static_route.to: "c" is no [[interface]]
        [[static_route]];group = '239.1.1.1';from = 'a';to = ['a'] => 9: static_route.to: expected other interfaces
        [[static_route]];group = '239.1.1.1';from = 'a';to = 'b';[[static_route]];group = '239.1.1.1';from = 'b';to = 'a' => 12: static_route.from: expected a, as for
        [[cbt.join]];core = '10.0.0.1' => 6: cbt.join: expected version = 3
        "#,
    );
    assert_refused("", "1: interface: expected 1 to 1024 [[interface]] tables, found 0");
    assert_refused(
        &format!("run_dir = '/{}'\n{BASE}", "x".repeat(89)),
        "1: run_dir: expected at most 89",
    );
    assert_refused(
        &format!("multicast_table = 254\n{BASE}"),
        "1: multicast_table: expected a table of",
    );
}

#[test]
fn a_logical_subnet_is_a_port_after_the_interfaces_or_alone() {
    let lis = "[[lis]]\nname = 'c'\nprotocol = 'cbt'\naddress = '10.9.0.1/24'\nvni = 7
               local = '192.0.2.1'\npeers = ['192.0.2.3', '192.0.2.1', '192.0.2.2']\n";
    assert_eq!(load(&format!("{lis}{BASE}")).unwrap().dataplane.subnets, [PortId(2)]);
    let subnet = load(lis).unwrap().controlplane.interfaces[0].lis.clone().unwrap();
    assert_eq!(
        format!("{} {:?}", subnet.address, subnet.peers),
        "10.9.0.1/24 [192.0.2.2, 192.0.2.3]"
    );
    for (old, new, error) in [
        ("'cbt'", "'none'", "3: lis.protocol: expected one of \"pim\", \"cbt\""),
        ("'c'", "'a'", "2: lis.name: a is already configured"),
        ("0.1/24", "0.1", "4: lis.address: expected this router's address inside"),
        ("0.1/24", "0.0/24", "4: lis.address: expected this router's address inside"),
        ("vni = 7", "vni = 16777216", "5: lis.vni: expected a whole number from 1 to 16777215"),
        ("vni = 7", "", "1: lis.vni: missing"),
        ("vni = 7", "vni = 7\ncircuit = 'shared'", "6: lis.circuit: is for PIM"),
        (
            "192.0.2.3",
            "10.9.0.3",
            "7: lis.peers: expected an underlay address, outside 10.9.0.0/24",
        ),
        ("192.0.2.3", "192.0.2.2", "7: lis.peers: expected no item to be listed twice"),
        ("['192.0.2.3', '192.0.2.1', '192.0.2.2']", "[]", "7: lis.peers: expected at least one"),
    ] {
        assert_refused(&format!("{}{BASE}", lis.replace(old, new)), error);
    }
    let second = lis.replace("'c'", "'d'");
    assert_refused(&format!("{lis}{second}"), "12: lis.vni: c already has VNI 7");
    assert_refused(&format!("{lis}{}", second.replace("= 7", "= 8")), "11: lis.address: overlaps");
    assert_refused("lis = []", "1: lis: expected");
}

#[test]
fn joins_and_prunes_must_make_sense() {
    assert_all_refused(
        &format!("{BASE}{V3}"),
        "
        [[cbt.join]];interface = 'a' => 9: cbt.join.groups: missing
        [[cbt.join]];core = '10.0.0.1';source = '10.1.1.1' => 9: cbt.join.groups: missing; a source
        [[cbt.join]];groups = '239.0.0.0/8' => 10: cbt.join.groups: expected groups of one core
        [[cbt.join]];group = '238.1.1.1' => 10: cbt.join.group: no [[cbt.core]] covers
        [[cbt.join]];groups = '239.1.0.0/16';exclude = ['239.2.0.0/24'] => 11: cbt.join.exclude: expected a narrower
        [[cbt.prune]];groups = '239.1.1.1' => 10: cbt.prune.groups: expected to lie under
        [[cbt.join]];core = '10.0.0.1';[[cbt.prune]];group = '239.9.1.1' => 12: cbt.prune.group: expected to lie under
        [[cbt.join]];core = '10.0.0.1';[[cbt.join]];core = '10.0.0.1' => 11: cbt.join.groups: repeats line 9
        ",
    );
}

/// The groups of the prunes that these tables make.
fn pruned(tables: &str) -> Vec<String> {
    let all = load(&format!("{BASE}{V3}{tables}")).unwrap().controlplane.cbt.originations;
    let prunes = all.iter().filter(|it| it.kind == OriginationKind::Prune);
    prunes.map(|it| it.groups.unwrap().to_string()).collect()
}

#[test]
fn a_prune_of_a_core_leaves_the_other_cores_groups_alone() {
    for prune in ["exclude = ['239.8.0.0/14']", "[[cbt.prune]]\ngroups = '239.8.0.0/14'"] {
        let tables = format!("[[cbt.join]]\ncore = '10.0.0.1'\n{prune}");
        assert_eq!(pruned(&tables), ["239.8.0.0/16", "239.10.0.0/15"]);
    }
    assert_eq!(
        pruned("[[cbt.join]]\ncore = '10.0.0.9'\nexclude = ['224.0.0.0/4']"),
        ["239.9.0.0/16"]
    );
}

/// The parent would drop a join that excluded them.
#[test]
fn a_prune_is_never_cut_down_to_link_local_groups() {
    let tables = "[[cbt.join]]\ncore = '10.0.0.1'\nexclude = ['224.0.0.0/22']
        [[cbt.core]]\ngroups = '224.0.0.0/8'\naddress = '10.0.0.1'
        [[cbt.core]]\ngroups = '224.0.1.0/24'\naddress = '10.0.0.9'";
    let config = load(&format!("{BASE}[cbt]\nversion = 3\n{tables}")).unwrap();
    let prunes = config.controlplane.cbt.originations.into_iter().filter_map(|it| it.groups);
    assert_eq!(Vec::from_iter(prunes.map(|it| it.to_string())), ["224.0.2.0/23"]);
}

#[test]
fn a_unidirectional_join_is_pruned_from_a_wider_one_of_its_interface() {
    let joins = |interface| {
        format!(
            "join = [{{ core = '10.0.0.1', interface = 'a' }}, \
             {{ group = '239.1.1.1', unidirectional = true, interface = '{interface}' }}]"
        )
    };
    assert_eq!([pruned(&joins("a")), pruned(&joins("b"))], [vec!["239.1.1.1/32"], vec![]]);
}

#[test]
fn what_may_not_work_draws_a_warning() {
    for (tables, warnings) in [
        ("join = [{ core = '10.0.0.1' }]", 0),
        ("join = [{ core = '10.0.0.2' }]", 1),
        ("bootstrap = {}\njoin = [{ core = '10.0.0.2', exclude = ['238.1.1.1'] }]", 0),
        ("bootstrap = {}\njoin = [{ core = '10.0.0.2', exclude = ['238.1.1.0/24'] }]", 1),
    ] {
        let config = load(&format!("{BASE}{V3}{tables}")).unwrap();
        assert_eq!(doubts(&config.controlplane.cbt).count(), warnings, "{tables}");
    }
}

#[test]
fn exclusions_and_prunes_take_after_their_join() {
    let joins = "[[cbt.join]]\ngroups = '239.1.0.0/16'\ninterface = 'b'
        exclude = ['239.1.2.0/24', '192.0.2.0/24']
        [[cbt.prune]]\ngroup = '239.1.9.9'";
    let originations = load(&format!("{BASE}{V3}{joins}")).unwrap().controlplane.cbt.originations;
    assert!(originations.iter().all(|it| it.port == Some(PortId(1))));
    assert!(originations[1..].iter().all(|it| it.kind == OriginationKind::Prune));
    let flows: Vec<_> =
        originations.iter().map(|it| format!("{} {}", it.source, it.groups.unwrap())).collect();
    let expected = [
        "0.0.0.0/0 239.1.0.0/16",
        "0.0.0.0/0 239.1.2.0/24",
        "192.0.2.0/24 239.1.0.0/16",
        "0.0.0.0/0 239.1.9.9/32",
    ];
    assert_eq!(flows, expected);
}
