//! What one router makes of single messages. It is router 2, between 1 and 3.

use super::*;
use crate::bootstrap::PRIMING_TAG;
use crate::bootstrap::cores::MAX_MAPPINGS;
use crate::fixtures::damage;
use crate::network::Address;

fn middle(bsrs: &[u8]) -> Net {
    Net::new(&[(1, 2), (2, 3)], bsrs, &[]).start()
}

fn core(router: u8) -> Core {
    Core { address: own(router), holdtime: 150, priority: 192 }
}

/// A message of router 1.
fn message(tag: u16, cores: &[u8]) -> Fragment {
    let ranges = vec![Range::whole(ALL_GROUPS, cores.iter().copied().map(core).collect())];
    Fragment { tag, hash_mask_len: 30, bsr: Weight { priority: 64, address: own(1) }, ranges }
}

impl Net {
    /// Returns the cores that router 2 then has, and whether it forwards the message.
    fn offer(
        &mut self,
        from: u8,
        unicast: bool,
        no_forward: bool,
        message: &Fragment,
    ) -> (Vec<u8>, bool) {
        let Node { bootstrap, network, .. } = self.nodes.get_mut(&2).unwrap();
        let body = message.encode(usize::MAX).remove(0);
        bootstrap.handle_bootstrap(self.now, network, neighbor(from), unicast, no_forward, &body);
        (cores_of(bootstrap), std::iter::from_fn(|| bootstrap.poll_transmit()).count() > 0)
    }

    fn flood(&mut self, message: &Fragment) -> Vec<u8> {
        self.offer(1, false, false, message).0
    }
}

#[test]
fn only_the_upstream_neighbour_is_believed_however_it_sends() {
    let mut net = middle(&[]);
    assert_eq!(net.offer(3, false, false, &message(1, &[7])), (vec![], false));
    assert_eq!(net.offer(1, false, false, &message(2, &[8])), (vec![8], true));
    assert_eq!(net.offer(1, true, false, &message(3, &[9])), (vec![9], true));
    assert_eq!(net.offer(1, false, true, &message(4, &[6])), (vec![9], false));
    assert_eq!(net.offer(3, true, false, &message(5, &[7])), (vec![9], false));
    assert_eq!(net.count(2, Counter::NotUpstream), 2);
}

#[test]
fn any_neighbour_may_prime_a_router_that_has_just_started() {
    for (unicast, no_forward) in [(true, false), (false, true)] {
        assert_eq!(middle(&[]).offer(3, unicast, no_forward, &message(1, &[7])), (vec![7], false));
        let late = middle(&[]).at(61.0).offer(3, unicast, no_forward, &message(1, &[7]));
        assert_eq!(late, (vec![], false));
    }
}

#[test]
fn the_upstream_neighbour_primes_at_any_time_but_only_once() {
    let (mut net, priming) = (middle(&[]), |core| message(PRIMING_TAG, &[core]));
    assert_eq!(net.at(100.0).offer(1, true, false, &priming(7)), (vec![7], false));
    assert_eq!(net.at(111.0).offer(1, true, false, &priming(8)), (vec![7], false));
    assert_eq!(net.count(2, Counter::NeedlessPrimings), 1);
    // Another make of bootstrap router may happen on the tag.
    assert_eq!(net.offer(1, false, false, &priming(9)), (vec![9], true));
}

#[test]
fn a_route_to_a_secondary_address_passes_where_the_port_says_enough() {
    for (gateway, subnet, from, believed) in [
        (None, "10.0.0.0/24", 1, true),
        (None, "10.0.0.0/24", 3, false),
        (Some(lan(77)), "10.0.0.0/30", 1, true),
        (Some(lan(77)), "10.0.0.0/24", 1, false),
    ] {
        let mut net = middle(&[]);
        let network = &mut net.node(2).network;
        let addresses = vec![Address { local: lan(2), subnet: prefix(subnet) }];
        let device = Device { addresses, ..device(lan(2)) };
        network.apply(Change::Device(neighbor(1).port, Some(device)));
        let paths = vec![Path { gateway, ..path(1) }];
        network.apply(Change::Route(Table::Unicast, own(1).into(), paths));
        assert_eq!(net.offer(from, false, false, &message(1, &[7])).1, believed);
    }
}

#[test]
fn a_worse_router_is_ignored_or_answered() {
    let mut net = middle(&[3]);
    assert_eq!(net.at(30.0).offer(1, false, false, &message(1, &[7])), (vec![], false));
    assert_eq!((net.count(2, Counter::Outweighed), net.view().0), (1, Some(3)));

    let mut net = middle(&[2]);
    for (tag, time) in [(1, 30.0), (2, 31.0), (3, 32.0)] {
        assert!(net.at(time).flood(&message(tag, &[7])).is_empty());
    }
    let sent = [39.0, 40.0, 99.0].map(|time| net.at(time).count(2, Counter::MessagesOriginated));
    assert_eq!(sent, [3, 4, 4]);
}

#[test]
fn a_range_changes_only_when_all_its_fragments_have_come() {
    let part = |tag, cores: &[u8]| {
        let mut fragment = message(tag, cores);
        fragment.ranges[0].total = 3;
        fragment
    };
    let mut net = middle(&[]);
    net.flood(&message(1, &[9]));
    assert_eq!(net.flood(&part(2, &[4, 5])), [9]);
    assert_eq!(net.flood(&part(3, &[6])), [9]);
    assert_eq!(net.flood(&part(3, &[4, 5])), [4, 5, 6]);
}

#[test]
fn an_empty_message_changes_nothing_and_zeros_withdraw() {
    let mut net = middle(&[]);
    let mut both = message(1, &[8, 9]);
    net.flood(&both);
    assert_eq!(net.flood(&Fragment { ranges: Vec::new(), ..message(2, &[]) }), [8, 9]);
    both.ranges[0].cores[1].holdtime = 0;
    assert_eq!(net.flood(&both), [8]);
    assert!(net.flood(&message(3, &[])).is_empty());
}

#[test]
fn scope_zones_are_dropped_and_bidir_ranges_only_forwarded() {
    let mut net = middle(&[]);
    let (mut scoped, mut bidir) = (message(1, &[7]), message(2, &[7]));
    (scoped.ranges[0].groups.admin_scope, bidir.ranges[0].groups.bidir) = (true, true);
    assert_eq!(net.offer(1, false, false, &scoped), (vec![], false));
    assert_eq!(net.offer(1, false, false, &bidir), (vec![], true));
    assert_eq!(net.count(2, Counter::AdminScope), 1);
}

#[test]
fn offers_are_bounded_and_short_holdtimes_lengthened() {
    let mut net = middle(&[2]);
    let Node { bootstrap, network, .. } = net.at(20.0).node(2);
    let mut advertise = |number: u32, groups: Vec<Ipv4Net>| {
        let core =
            Core { address: Ipv4Addr::from_bits(0x0b00_0000 + number), holdtime: 9, ..core(0) };
        let groups = groups.into_iter().map(Into::into).collect();
        bootstrap.handle_advertisement(at(20.0), network, &Advertisement { core, groups }.encode());
    };
    (0..300).for_each(|number| advertise(number, vec![ALL_GROUPS]));
    (0..30).for_each(|n| advertise(n, prefix("239.0.0.0/8").subnets(15).unwrap().collect()));
    advertise(30, prefix("238.0.0.0/8").subnets(15).unwrap().collect());
    let candidates = net.at(25.0).node(1).bootstrap.candidates(at(25.0));
    assert_eq!((candidates.len(), net.view().1.len()), (MAX_MAPPINGS, 255));
    assert_eq!(net.count(2, Counter::CoreLimit), 300 + 31 * 128 - MAX_MAPPINGS as u64);
    assert!(candidates.iter().all(|candidate| candidate.expires_in.as_secs() == 150));
}

#[test]
fn damaged_messages_do_no_lasting_harm() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut net = Net::new(&[(1, 2), (2, 3)], &[2], &[3]).start();
        for step in 0..500 {
            let offer = Advertisement { core: core(rng.u8(..)), groups: vec![ALL_GROUPS.into()] };
            let mut bodies = [offer.encode(), message(step, &[7, 8]).encode(usize::MAX).remove(0)];
            bodies.iter_mut().for_each(|body| damage(&mut rng, body));
            if let Ok(offer) = Advertisement::decode(&bodies[0]) {
                assert_eq!(Advertisement::decode(&offer.encode()), Ok(offer));
            }
            if let Ok(fragment) = Fragment::decode(&bodies[1]) {
                assert_eq!(Fragment::decode(&fragment.encode(usize::MAX)[0]), Ok(fragment));
            }
            let Node { bootstrap, network, .. } = net.at(step.into()).node(2);
            bootstrap.handle_advertisement(at(step.into()), network, &bodies[0]);
            let (from, unicast) = (neighbor(1), rng.bool());
            bootstrap.handle_bootstrap(at(step.into()), network, from, unicast, false, &bodies[1]);
        }
        // Twice the longest holdtime, since a silent bootstrap router's cores are refreshed once.
        assert_eq!(net.at(132_000.0).view(), (Some(2), vec![3]), "seed {seed}");
        assert!(net.nodes.values().all(|node| node.bootstrap.candidates(net.now).len() == 1));
    }
}
