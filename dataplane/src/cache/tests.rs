use std::collections::BTreeMap;

use ipnet::Ipv4Net;
use pith_ipc::{Allowed, Entry, Guard, Key, Rendezvous, Senders};

use super::*;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const REMOTE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const ADJACENCY: LinkId = LinkId::FIRST_ADJACENCY;
const PEER: Mac = Mac([2, 0, 0, 0, 0, 9]);

/// Four ports on 10.0.N.0/24, all designated but the last.
fn cache(max_entries: usize) -> Cache {
    let mut cache = Cache::new(4, max_entries, 7);
    for id in 0..4 {
        let subnets = vec![Ipv4Net::new_assert(local(id), 24)];
        let (mac, designated) = (Mac::default(), id < 3);
        let port = Port { ifindex: 1, up: true, mac, mtu: 1500, subnets, designated, pim: false };
        cache.apply(&Update::Port(PortId(id), Some(port))).unwrap();
    }
    cache
}

fn local(port: u16) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, port as u8, 5)
}

fn entry(accept: &[u16], outputs: &[u16]) -> Entry {
    let links = |ids: &[u16]| ids.iter().copied().map(LinkId).collect();
    Entry { accept: links(accept), outputs: links(outputs), ..Entry::default() }
}

fn set(cache: &mut Cache, key: Key, entry: Entry) {
    cache.apply(&Update::Entry(key, Some(entry))).unwrap();
}

fn on(port: u16) -> Ingress {
    Ingress::Port { port: PortId(port), from: Mac::default() }
}

fn fate(cache: &Cache, ingress: Ingress, source: Ipv4Addr) -> Result<Vec<u16>, Counter> {
    Ok(cache.decide(ingress, source, GROUP)?.map(|link| link.0).collect())
}

fn range(groups: &str, cores: &[Ipv4Addr]) -> Update {
    let rendezvous = Rendezvous { cores: cores.to_vec(), hash_mask_len: 30 };
    Update::Rendezvous(groups.parse().unwrap(), Some(rendezvous))
}

#[test]
fn a_tree_forwards_both_ways_and_takes_in_only_its_own_senders() {
    let mut cache = cache(8);
    let tree = Entry { senders: Senders::Forward, ..entry(&[0, 1], &[0, 1]) };
    set(&mut cache, Key::any_source(GROUP), tree.clone());
    assert_eq!(fate(&cache, on(0), REMOTE), Ok(vec![1]));
    assert_eq!(fate(&cache, on(1), REMOTE), Ok(vec![0]));
    assert_eq!(fate(&cache, on(2), local(2)), Ok(vec![0, 1]));
    assert_eq!(fate(&cache, on(2), REMOTE), Err(Counter::WrongInterface));
    assert_eq!(fate(&cache, on(3), local(3)), Err(Counter::NotDesignated));
    assert_eq!(fate(&cache, Ingress::Decapsulated, REMOTE), Err(Counter::NotCore));

    let carried = Entry { carried: vec![PortId(2)], decapsulate: true, ..tree };
    set(&mut cache, Key::any_source(GROUP), carried);
    assert_eq!(fate(&cache, on(2), local(2)), Err(Counter::CarriedElsewhere));
    assert_eq!(fate(&cache, Ingress::Decapsulated, REMOTE), Ok(vec![0, 1]));

    set(&mut cache, Key::any_source(GROUP), entry(&[0], &[0]));
    assert_eq!(fate(&cache, on(0), REMOTE), Err(Counter::NoOutputs));
    assert_eq!(fate(&cache, on(2), local(2)), Err(Counter::WrongInterface));
}

#[test]
fn without_a_flow_a_local_sender_goes_to_the_core_of_the_longest_range() {
    let mut cache = cache(8);
    assert_eq!(fate(&cache, on(0), REMOTE), Err(Counter::NoEntry));
    assert_eq!(fate(&cache, on(0), local(0)), Err(Counter::NoCore));
    cache.apply(&range("239.0.0.0/8", &[CORE])).unwrap();
    set(
        &mut cache,
        Key::Core(CORE),
        Entry { senders: Senders::Tunnel(ADJACENCY), ..entry(&[], &[]) },
    );
    assert_eq!(fate(&cache, on(0), local(0)), Err(Counter::UnknownNextHop));
    let tunnel = Adjacency::Tunnel { port: PortId(0), mac: PEER, local: local(0), remote: CORE };
    cache.apply(&Update::Adjacency(ADJACENCY, Some(tunnel))).unwrap();
    assert_eq!(fate(&cache, on(0), local(0)), Ok(vec![ADJACENCY.0]));
    assert_eq!(fate(&cache, on(0), REMOTE), Err(Counter::NoEntry));
    cache.apply(&range("239.1.0.0/16", &[])).unwrap();
    assert_eq!(fate(&cache, on(0), local(0)), Err(Counter::NoCore));
}

#[test]
fn a_peers_frames_arrive_on_its_own_link() {
    let mut cache = cache(8);
    let peer = Adjacency::Peer { port: PortId(0), mac: PEER };
    cache.apply(&Update::Adjacency(ADJACENCY, Some(peer))).unwrap();
    set(&mut cache, Key::any_source(GROUP), entry(&[ADJACENCY.0], &[0, ADJACENCY.0]));
    let from_peer = |port| Ingress::Port { port: PortId(port), from: PEER };
    assert_eq!(fate(&cache, from_peer(0), REMOTE), Ok(vec![0]));
    assert_eq!(fate(&cache, from_peer(1), REMOTE), Err(Counter::WrongInterface));
    assert_eq!(fate(&cache, on(0), REMOTE), Err(Counter::WrongInterface));
}

#[test]
fn a_resynchronisation_sweeps_the_stale_even_from_a_full_cache() {
    let mut cache = cache(1);
    let other = Key::any_source(Ipv4Addr::new(239, 9, 9, 9));
    let peer = Adjacency::Peer { port: PortId(0), mac: PEER };
    cache.apply(&Update::Adjacency(ADJACENCY, Some(peer))).unwrap();
    cache.apply(&range("239.0.0.0/8", &[CORE])).unwrap();
    set(&mut cache, Key::any_source(GROUP), entry(&[0], &[1]));
    assert_eq!(cache.apply(&Update::Entry(other, Some(Entry::default()))), Err(CacheFull(1)));

    cache.apply(&Update::SyncBegin).unwrap();
    set(&mut cache, other, entry(&[0], &[2]));
    assert_eq!(fate(&cache, on(0), REMOTE), Ok(vec![1]));
    cache.apply(&Update::SyncEnd).unwrap();
    assert_eq!(fate(&cache, on(0), local(0)), Err(Counter::NoCore));
    assert!(cache.decide(on(0), REMOTE, Ipv4Addr::new(239, 9, 9, 9)).is_ok());
    assert_eq!((cache.entries(), cache.adjacency(ADJACENCY)), (1, None));
}

#[test]
fn a_verdict_obeys_the_policy() {
    let mut cache = cache(8);
    set(&mut cache, Key::any_source(GROUP), entry(&[0, 1], &[1, 2]));
    let mut fate_with = |port, send, boundary| {
        cache.apply(&Update::Guard(PortId(port), Some(Guard { send, boundary }))).unwrap();
        [0, 1].map(|port| fate(&cache, on(port), REMOTE))
    };
    let bounded = Err(Counter::ScopeBoundary);
    assert_eq!(fate_with(2, Allowed::Any, vec![GROUP.into()]), [Ok(vec![1]), bounded]);
    assert_eq!(fate_with(0, Allowed::Only(vec![]), vec![])[0], Err(Counter::SendRefused));
    assert_eq!(cache.admit_tunnelled(PortId(2), CORE, GROUP), Err(Counter::ScopeBoundary));
    cache.apply(&Update::Encapsulators(Allowed::Only(vec![CORE.into()]))).unwrap();
    let register = Ingress::Register { from: REMOTE, to: CORE };
    assert_eq!(fate(&cache, register, REMOTE), Err(Counter::EncapsulatorRefused));
}

#[test]
fn a_table_of_another_size_holds_all_that_the_old_one_did() {
    let mut cache = cache(2);
    let key = |last| Key::any_source(Ipv4Addr::new(239, 1, 1, last));
    (1..=2).for_each(|last| set(&mut cache, key(last), entry(&[0], &[last.into()])));
    assert_eq!([2, 3].map(|port| cache.compiler.names(PortId(port))), [true, false]);
    for (room, outcome) in [(1, Err(CacheFull(1))), (3, Ok(()))] {
        cache.compiler.set_max_entries(room);
        cache.table = cache.compiler.table(9);
        assert_eq!(cache.apply(&Update::Entry(key(3), Some(entry(&[0], &[3])))), outcome);
        assert_eq!(fate(&cache, on(0), REMOTE), Ok(vec![1]));
    }
}

#[test]
fn lookups_agree_with_a_plain_search_under_churn() {
    const ROOM: usize = 60;
    let mut random = fastrand::Rng::with_seed(1);
    let (mut cache, mut model) = (cache(ROOM), BTreeMap::new());
    for _ in 0..20_000 {
        let mut address = |first| Ipv4Addr::new(first, 0, random.u8(..2), random.u8(..4));
        let (to, from) = (address(239), address(10));
        let group = Ipv4Net::new_assert(to, random.choice([4, 8, 24, 31, 32]).unwrap()).trunc();
        let source = Ipv4Net::new_assert(from, random.choice([0, 24, 32]).unwrap()).trunc();
        let output = random.bool().then(|| random.u16(2000..2100));
        let entry = output.map(|output| entry(&[0], &[output]));
        match (cache.apply(&Update::Entry(Key::Flow { group, source }, entry)), output) {
            (Err(_), _) => assert_eq!(model.len(), ROOM),
            (Ok(()), Some(output)) => drop(model.insert((group, source), output)),
            (Ok(()), None) => drop(model.remove(&(group, source))),
        }
        let matching = model.iter().filter(|((g, s), _)| g.contains(&to) && s.contains(&from));
        let best = matching.max_by_key(|((g, s), _)| (g.prefix_len(), s.prefix_len()));
        let found = cache.decide(on(0), from, to).ok().and_then(|mut outputs| outputs.next());
        assert_eq!(found, best.map(|(_, output)| LinkId(*output)));

        // A batch, which may be answered from memory, agrees with that search.
        let flows = Vec::from_iter((0..8).map(|at| (from, Ipv4Addr::new(239, 0, at / 4, at % 4))));
        let batch = Vec::from_iter(flows.iter().map(|(from, to)| flows::addresses(*from, *to)));
        for side in [Side::Plain, Side::Pim] {
            let (mut homes, mut rules) = ([0; 8], [0; 8]);
            cache.table.prefetch(side, &batch, &mut homes);
            cache.table.look_up(side, &batch, &homes, &mut rules);
            let best =
                |(from, to)| cache.table.best(side, from, to).map_or(flows::NO_RULE, |it| it.1);
            assert_eq!(Vec::from_iter(flows.iter().copied().map(best)), rules);
        }
    }
}
