use pith_ipc::Update;

use super::*;

fn key(number: u8) -> Key {
    Key::any_source(Ipv4Addr::new(239, 0, 0, number))
}

fn to(port: u16) -> Option<Forwarding> {
    Some(Forwarding { outputs: [PortId(port).into()].into(), ..Forwarding::default() })
}

fn drain(cache: &mut Cache) -> Vec<(Key, Option<u16>)> {
    let entry = |update| match update {
        Update::Entry(key, entry) => Some((key, entry.map(|entry| entry.outputs[0].0))),
        _ => None,
    };
    std::iter::from_fn(|| cache.poll_update()).filter_map(entry).collect()
}

#[test]
fn changes_coalesce_and_repeats_cost_nothing() {
    let (mut cache, network) = (Cache::new(8), Network::default());
    for port in 0..100 {
        cache.set(&network, key(1), to(port));
    }
    assert_eq!(drain(&mut cache), [(key(1), Some(99))]);
    cache.set(&network, key(1), to(99));
    assert_eq!((drain(&mut cache), cache.shared.len()), (vec![], 1));
}

#[test]
fn an_entry_waits_for_room_and_follows_the_removal_that_makes_it() {
    let (mut cache, network) = (Cache::new(1), Network::default());
    cache.set(&network, key(1), to(1));
    cache.set(&network, key(2), to(2));
    assert_eq!((drain(&mut cache), cache.size()), (vec![(key(1), Some(1))], (1, 1)));
    cache.set(&network, key(1), None);
    assert_eq!(drain(&mut cache), [(key(1), None), (key(2), Some(2))]);
}

#[test]
fn a_blocked_source_gets_room_before_its_group() {
    let (mut cache, network) = (Cache::new(1), Network::default());
    let (group, blocked) = (Ipv4Addr::new(239, 0, 0, 2).into(), Ipv4Addr::new(192, 0, 2, 1).into());
    cache.set(&network, key(1), to(1));
    let flows = [(Ipv4Net::default(), to(2).unwrap()), (blocked, to(3).unwrap())];
    cache.set_flows(&network, Side::Cbt, group, flows.into());
    drain(&mut cache);
    cache.set(&network, key(1), None);
    assert_eq!(drain(&mut cache)[1..], [(Key::Flow { group, source: blocked }, Some(3))]);
}

#[test]
fn a_tunnel_lives_as_long_as_an_entry_names_it() {
    let (mut cache, network) = (Cache::new(8), Network::default());
    let tunnel = Forwarding {
        senders: Senders::Tunnel(Ipv4Addr::new(192, 0, 2, 1)),
        ..Forwarding::default()
    };
    cache.set(&network, key(1), Some(tunnel.clone()));
    cache.set(&network, key(2), Some(tunnel));
    cache.set(&network, key(1), None);
    assert_eq!(cache.adjacencies.links().count(), 1);
    cache.set(&network, key(2), None);
    assert_eq!((cache.adjacencies.links().count(), cache.shared.len()), (0, 0));
}
