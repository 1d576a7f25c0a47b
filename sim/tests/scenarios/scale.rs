//! How state and keepalive traffic grow. Run with `--nocapture` to see the figures.

use fastrand::Rng;
use pith_sim::Kind;

use super::*;

fn group(number: u32) -> Ipv4Addr {
    (G.to_bits() + number).into()
}

/// Figure 1 of RFC 2201: a router holds one entry per group, however many members send.
#[test]
fn a_router_holds_one_entry_per_group() {
    for (groups, members) in [(10, 20), (100, 40), (1000, 60)] {
        // A binary tree of 15 routers, with eight hosts' LANs on each leaf.
        let mut topology = Topology::new(15, Version::V2);
        (1..15).for_each(|router| _ = topology.connect(Kind::Lan, &[(router - 1) / 2, router]));
        let hosts: Vec<HostId> = (0..64).map(|host| topology.add_stub(7 + host % 8)).collect();
        topology.settings.iter_mut().for_each(|settings| settings.max_groups = 65_536);
        let mut sim = start(topology, 0, &[]);
        sim.log = None;
        let rule_for_senders = sim.entries(0);
        let mut rng = Rng::with_seed(2201);
        let membership: Vec<_> = (0..groups)
            .map(|number| (group(number), rng.choose_multiple(hosts.clone(), members)))
            .collect();
        for (group, members) in &membership {
            members.iter().for_each(|host| sim.join(*host, *group));
        }
        sim.pass(2.0);
        for percent in [10, 50, 100] {
            for (group, members) in &membership {
                for sender in &members[..members.len() * percent / 100] {
                    let (origin, source) =
                        (sim.topology.host_segment(*sender), sim.topology.host_address(*sender));
                    let copies = sim.copies(origin, source, *group);
                    let mut others = members.iter().filter(|member| *member != sender);
                    assert!(
                        others
                            .all(|member| copies.get(&sim.topology.host_segment(*member))
                                == Some(&1))
                    );
                }
            }
            let most = (0..15).map(|router| sim.entries(router) - rule_for_senders).max().unwrap();
            println!("{groups} groups of {members}, {percent}% sending: at most {most} entries");
            assert_eq!(most, groups as usize);
        }
    }
}

/// The echo packets and IP bytes on one link in one ECHO_INTERVAL.
fn keepalive(version: Version, groups: u32) -> (usize, usize) {
    let mut topology = Topology::new(2, version);
    topology.connect(Kind::Lan, &[0, 1]);
    let host = topology.add_stub(1);
    topology.settings.iter_mut().for_each(|settings| settings.max_groups = groups as usize + 1);
    let mut sim = start(topology, 0, &[]);
    sim.log = None;
    (0..groups).for_each(|number| sim.join(host, group(number)));
    sim.pass(30.0);
    sim.clear_log();
    sim.pass(60.0);
    assert_eq!(
        (sim.counter(0, "trees"), sim.counter(1, "cbt_parent_lost")),
        (Some(groups.into()), Some(0))
    );
    let echoes = [sim.sent(1, is_request), sim.sent(0, is_reply)].concat();
    let bytes = echoes.iter().map(|sent| 20 + sent.packet.payload.len()).sum();
    println!(
        "{version:?}, {groups} groups: {} packets and {bytes} bytes per interval",
        echoes.len()
    );
    (echoes.len(), bytes)
}

#[test]
fn keepalive_traffic_grows_linearly() {
    for version in VERSIONS {
        let (small, large) = (keepalive(version, 10_000), keepalive(version, 100_000));
        assert!((small.0 * 9..=small.0 * 11).contains(&large.0));
        assert!((small.1 * 9..=small.1 * 11).contains(&large.1));
    }
}
