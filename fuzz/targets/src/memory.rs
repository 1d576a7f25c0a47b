//! What one plane reads of the other's in shared memory: a ring's words, and the updates in them.

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pith_dataplane::worker::InMemory;
use pith_dataplane::{Cache, Ingress};
use pith_ipc::ring::{Ring, RingError, footprint};
use pith_ipc::{
    Adjacency, Allowed, Entry, Guard, Home, Key, LinkId, Mac, Meter, Peer, Port, PortId,
    Rendezvous, Senders, Update,
};

use crate::input::{joined, records};

const PORTS: u16 = 3;
const MAX_ENTRIES: usize = 8;
const RING_WORDS: usize = 16;
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

/// Each record is an update. Those that pass go into a cache, which must answer every lookup,
/// and be emptied by an empty resynchronisation.
pub fn updates(input: &[u8]) -> bool {
    let (mut cache, mut buffer) = (Cache::new(PORTS.into(), MAX_ENTRIES, 1), Vec::new());
    for update in records(input).filter_map(|bytes| Update::decode(bytes, PORTS.into()).ok()) {
        update.encode(&mut buffer).unwrap();
        assert_eq!(Update::decode(&buffer, PORTS.into()).as_ref(), Ok(&update));
        // A full cache may refuse.
        let _ = cache.apply(&update);
        for port in (0..PORTS).map(PortId) {
            let _ = cache.decide(Ingress::Port { port, from: Mac([2; 6]) }, SOURCE, GROUP);
        }
    }
    let had_entries = cache.entries() > 0;
    [Update::SyncBegin, Update::SyncEnd].iter().for_each(|update| cache.apply(update).unwrap());
    assert_eq!(cache.entries(), 0);
    had_entries
}

pub fn update_seeds() -> Vec<Vec<u8>> {
    let [a, b] = [0, 1].map(PortId);
    let [peer, tunnel, register, vxlan] = [1024, 1025, 1026, 1027].map(LinkId);
    let (mac, local, remote) = (Mac([2; 6]), Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(9, 9, 9, 9));
    let [groups, subnet] = ["239.0.0.0/8", "10.0.0.0/24"].map(|text| text.parse().unwrap());
    let port = |id, pim| Port { subnets: vec![subnet], pim, ..InMemory::port(id) };
    let rendezvous = Some(Rendezvous { cores: vec![local, remote], hash_mask_len: 30 });
    let far = Peer { port: b, vni: 7, local, remote, underlay: Some(1), next_hop: Some(mac) };
    let entry = |senders| {
        Some(Entry {
            accept: vec![b.into(), peer],
            outputs: vec![a.into(), peer, vxlan, LinkId::REGISTER],
            senders,
            meter: Some(Meter(1)),
            switch: Some((peer, vec![b.into()])),
            ..Entry::default()
        })
    };
    let updates = [
        Update::SyncBegin,
        Update::Port(a, Some(port(a, false))),
        Update::Port(b, Some(port(b, true))),
        Update::LocalAddresses(vec![local]),
        Update::Adjacency(peer, Some(Adjacency::Peer { port: b, mac })),
        Update::Adjacency(tunnel, Some(Adjacency::Tunnel { port: b, mac, local, remote })),
        Update::Adjacency(register, Some(Adjacency::Register { port: b, mac, local, remote })),
        Update::Adjacency(vxlan, Some(Adjacency::Vxlan(far))),
        Update::Rendezvous(groups, rendezvous.clone()),
        Update::Rps(groups, rendezvous),
        Update::Homes(vec![(subnet, Home::Inside)]),
        Update::Listeners(vec![(a, GROUP)]),
        Update::Guard(a, Some(Guard { send: Allowed::Any, boundary: vec![groups] })),
        Update::Encapsulators(Allowed::Any),
        Update::StaleTime(None),
        Update::Entry(Key::any_source(GROUP), entry(Senders::Forward)),
        Update::Entry(Key::Pim { group: groups, source: subnet }, entry(Senders::Register)),
        Update::Entry(Key::Core(remote), entry(Senders::Tunnel(tunnel))),
        Update::Entry(Key::Rp(remote), entry(Senders::Tunnel(register))),
        Update::SyncEnd,
        Update::Guard(a, None),
        Update::Entry(Key::any_source(GROUP), None),
    ];
    vec![joined(updates.iter().map(|update| postcard::to_stdvec(update).unwrap()))]
}

/// The input is a ring's memory. A reader gets no more than it holds, comes to its end, and then
/// reads what a new writer sends.
pub fn ring(input: &[u8]) -> bool {
    let words =
        input.as_chunks().0.iter().copied().map(u64::from_le_bytes).chain(std::iter::repeat(0));
    let memory = Vec::from_iter(words.take(footprint(RING_WORDS)).map(AtomicU64::new));
    let ring = Ring::new(&memory[..]).unwrap();
    let (mut reader, mut buffer, mut read) = (ring.clone().consumer(), Vec::new(), 0);
    while let Some(outcome) = reader.pop(&mut buffer).transpose() {
        match outcome {
            Ok(_) => read += 8 + buffer.len(),
            Err(error) => assert_eq!(error, RingError::Corrupt),
        }
        assert!(read <= 8 * RING_WORDS);
    }
    ring.producer().push(7, b"after").unwrap();
    assert_eq!((reader.pop(&mut buffer), &buffer[..]), (Ok(Some(7)), &b"after"[..]));
    read > 0
}

pub fn ring_seeds() -> Vec<Vec<u8>> {
    let memory = Vec::from_iter((0..footprint(RING_WORDS)).map(|_| AtomicU64::new(0)));
    let mut writer = Ring::new(&memory[..]).unwrap().producer();
    [&b"one"[..], b"", &[7; 40]].iter().for_each(|record| writer.push(1, record).unwrap());
    vec![memory.iter().flat_map(|word| word.load(Relaxed).to_le_bytes()).collect()]
}
