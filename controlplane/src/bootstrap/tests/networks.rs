//! Elections, deaths and partitions. By default messages leave at 5 s, 15 s and every 60 s after.

use super::*;

const LINE: [(u8, u8); 3] = [(1, 2), (2, 3), (3, 4)];
const RING: [(u8, u8); 4] = [(1, 2), (2, 3), (3, 4), (4, 1)];

#[test]
fn the_best_candidate_is_elected_and_everyone_learns_the_cores_at_once() {
    let mut net = Net::new(&LINE, &[1, 3], &[1, 4]).start();
    assert_eq!(net.at(4.9).view(), (None, vec![]));
    assert_eq!(net.at(5.0).view(), (Some(3), vec![]));
    assert_eq!(net.at(1000.0).view(), (Some(3), vec![1, 4]));
    assert!(net.nodes.values().all(|node| node.history == [(15.0, vec![1, 4])]));
    assert_eq!(net.count(3, Counter::MessagesOriginated), 2 + 985 / 60);
}

#[test]
fn priorities_outrank_addresses() {
    let mut net = Net::new(&LINE, &[1, 3], &[2, 4])
        .configure(1, |settings| (settings.bsr_priority, settings.hash_mask_len) = (65, 24))
        .configure(2, |settings| settings.core_priority = 191)
        .start();
    assert_eq!(net.at(20.0).view(), (Some(1), vec![2]));
    let bootstrap = &net.node(4).bootstrap;
    assert_eq!(bootstrap.rendezvous()[&ALL_GROUPS].hash_mask_len, 24);
    let candidates = bootstrap.candidates(at(20.0)).into_iter();
    let candidates = candidates.map(|it| (it.address, it.priority, it.expires_in.as_secs()));
    assert_eq!(Vec::from_iter(candidates), [(own(2), 191, 145), (own(4), 192, 145)]);
}

#[test]
fn every_timer_scales_with_the_interval() {
    let mut net = Net::new(&RING, &[1, 4], &[2, 4]);
    net.settings.values_mut().for_each(|settings| settings.interval = Duration::from_millis(600));
    let mut net = net.start();
    assert_eq!(net.at(0.15).view(), (Some(4), vec![2, 4]));
    net.kill(4);
    assert_eq!(net.at(2.0).view(), (Some(1), vec![2]));
}

#[test]
fn the_cores_outlive_their_bootstrap_router() {
    // Router 1 is as poor a candidate as can be, and so waits longest.
    let mut net = Net::new(&RING, &[1, 4], &[2, 3])
        .configure(1, |settings| settings.bsr_priority = 0)
        .configure(4, |settings| settings.bsr_priority = 255)
        .start();
    net.at(80.0).kill(4);
    assert_eq!(net.at(204.9).view().0, Some(4));
    // 75 + 130, then 5 + 2 log2(256) + 2 - 192.0.2.1 / 2^31.
    assert_eq!(net.at(226.4).view().0, None);
    assert_eq!(net.at(226.6).view().0, Some(1));
    assert!(net.at(1000.0).nodes.values().all(|node| node.history == [(15.0, vec![2, 3])]));
}

#[test]
fn a_dead_core_is_dropped_everywhere_at_once() {
    for bsrs in [&[1][..], &[1, 4]] {
        let mut net = Net::new(&RING, bsrs, &[2, 4]).start();
        net.at(80.0).kill(4);
        assert_eq!(net.at(245.0).view(), (Some(1), vec![2]));
        let history = &net.nodes[&1].history;
        assert!(history.len() == 2 && net.nodes.values().all(|node| node.history == *history));
    }
}

#[test]
fn without_a_bootstrap_router_the_cores_go_in_the_end() {
    let mut net = Net::new(&LINE, &[4], &[2]).start();
    net.at(80.0).kill(4);
    assert_eq!(net.at(1000.0).node(1).history, [(15.0, vec![2]), (355.0, vec![])]);
    assert_eq!(net.node(1).bootstrap.poll_timeout(), None);
}

#[test]
fn greetings_keep_no_dead_bootstrap_router_alive() {
    let mut net = Net::new(&LINE, &[4], &[2]).start();
    // The routes to it stay.
    net.at(80.0).nodes.remove(&4);
    net.node(3).network.apply(Change::Route(Table::Unicast, own(4).into(), vec![path(2)]));
    for time in (90..1000).step_by(60) {
        for (from, to) in [(3, 2), (2, 3), (2, 1)] {
            net.at(time.into()).node(from).bootstrap.greet(neighbor(to));
        }
    }
    assert_eq!(net.view().0, None);
    assert!(net.nodes.values().all(|node| node.history == [(15.0, vec![2]), (355.0, vec![])]));
}

#[test]
fn a_shutdown_hands_over_without_a_timeout() {
    let mut net = Net::new(&RING, &[1, 4], &[2, 3, 4]).start();
    net.at(100.0).node(3).bootstrap.shutdown(at(100.0));
    assert_eq!(net.at(100.0).view(), (Some(4), vec![2, 4]));
    net.node(4).bootstrap.shutdown(at(100.0));
    net.at(100.0).kill(4);
    assert_eq!(net.at(106.0).view(), (Some(1), vec![2]));
    // The last core takes its range with it.
    net.at(200.0).node(2).bootstrap.shutdown(at(200.0));
    assert_eq!(net.at(200.0).view(), (Some(1), vec![]));
}

#[test]
fn a_candidate_stands_only_while_it_owns_its_address() {
    let mut net = Net::new(&LINE, &[1, 4], &[2, 4]).start();
    let Node { bootstrap, network, .. } = net.at(100.0).node(4);
    network.apply(Change::LocalAddresses([lan(4)].into()));
    bootstrap.set_ports(at(100.0), network, &[neighbor(3).port]);
    assert_eq!(net.at(106.0).view_of(&[1, 2, 3]), (Some(1), vec![2]));
    net.at(300.0).reroute();
    assert_eq!(net.at(320.0).view(), (Some(4), vec![2, 4]));
}

#[test]
fn a_restart_of_any_router_moves_no_group() {
    for router in 1..=4 {
        let mut net = Net::new(&LINE, &[1, 4], &[2, 4]).start();
        net.at(80.0).boot(router);
        assert_eq!(cores_of(&net.at(80.0).node(router).bootstrap), [2, 4]);
        assert_eq!(net.at(600.0).view(), (Some(4), vec![2, 4]));
        assert!(net.nodes.values().all(|node| node.history.len() == 1), "router {router}");
    }
}

#[test]
fn the_halves_of_a_partition_elect_their_own_and_merge_again() {
    let mut net = Net::new(&LINE, &[1, 4], &[2, 3]).start();
    net.at(80.0).links.remove(&(2, 3));
    net.reroute();
    assert_eq!(net.at(300.0).view_of(&[1, 2]), (Some(1), vec![2]));
    assert_eq!(net.view_of(&[3, 4]), (Some(4), vec![3]));
    net.links.insert((2, 3));
    net.reroute();
    assert_eq!(net.at(371.0).view(), (Some(4), vec![2, 3]));
}

#[test]
fn a_message_crosses_each_link_once_each_way_despite_equal_paths_and_loops() {
    let diamonds = [(1, 2), (1, 3), (2, 4), (3, 4), (4, 5), (4, 6), (5, 7), (6, 7)];
    let mut net = Net::new(&diamonds, &[1], &[1]).start();
    let looping = Change::Route(Table::Unicast, own(1).into(), vec![path(2), path(3), path(5)]);
    net.node(4).network.apply(looping);
    assert_eq!(net.at(5.0).flooded, 2 * diamonds.len());
}

#[test]
fn a_long_message_is_split_again_for_a_narrow_link() {
    let mut net = Net::new(&LINE, &[1], &[1, 2, 3, 4]);
    let groups = Vec::from_iter(prefix("239.0.0.0/8").subnets(16).unwrap().take(255));
    net.settings.values_mut().for_each(|settings| settings.groups.clone_from(&groups));
    net.mtus.insert((2, 3), 80);
    let mut net = net.start();
    let rendezvous = net.at(15.0).node(4).bootstrap.rendezvous();
    assert_eq!(Vec::from_iter(rendezvous.keys().copied()), groups);
    assert!(rendezvous.values().all(|range| range.cores.len() == 4));
}

#[test]
fn random_networks_agree_once_loss_and_crashes_stop() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut links = Vec::from_iter((2..=8).map(|router| (rng.u8(1..router), router)));
        links.extend((0..3).map(|_| (rng.u8(1..5), rng.u8(5..=8))));
        let (bsrs, cores) = ([rng.u8(1..4), rng.u8(4..=8)], [rng.u8(1..5), rng.u8(5..=8)]);
        let mut net = Net { loss: 30, rng: rng.fork(), ..Net::new(&links, &bsrs, &cores) }.start();
        for step in 1..=8 {
            let victim = rng.u8(1..=8);
            net.kill(victim);
            net.at(f64::from(step) * 200.0 - rng.f64() * 100.0).boot(victim);
        }
        net.at(1600.0).loss = 0;
        assert_eq!(net.at(1750.0).view(), (Some(bsrs[1]), cores.to_vec()), "seed {seed}");
    }
}
