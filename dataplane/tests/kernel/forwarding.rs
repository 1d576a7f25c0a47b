//! Ordinary sockets talk through the data plane.

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::{Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use pith_bench::lab::{Wire, wait_until};
use pith_dataplane::{Poll, WorkerSettings};
use pith_ipc::channel::FrameReceiver;
use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, Entry, Key, LinkId, Mac, PortId, Senders, Update};

use crate::rig::{GROUP, Plane, Star, UDP_PORT, expect, payload};

#[test]
fn hosts_with_default_offloads_talk_both_ways() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 3])? else { return Ok(()) };
    let (plane, tap) = (star.start()?, star.hosts[1].tap()?);
    // Empty, odd, small, a full MTU, and three fragments.
    let sizes = [0, 1, 18, 1472, 4000].repeat(40);
    star.deliver(0, &[1, 2], &sizes)?;
    let frame = tap.wait_for("a copy", |frame| frame.is_data_for(GROUP))?;
    assert_eq!(frame.ipv4().map(|header| header.time_to_live), Some(7));
    assert_eq!(frame.source_mac(), star.ports[1].mac);
    plane.wait_for_count(0, Counter::ChecksumsCompleted, 160)?;
    plane.wait_for_count(2, Counter::TxPackets, 280)?;
    assert_eq!(plane.count(0, Counter::TxPackets), 0);
    star.deliver(2, &[0, 1], &sizes)?;

    let (member, sender) = (star.hosts[1].join(GROUP, UDP_PORT)?, star.hosts[0].sender(8)?);
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000)?;
    let burst = payload(0, 9500);
    sender.send_to(&burst, (GROUP, UDP_PORT))?;
    burst.chunks(1000).try_for_each(|segment| expect(&member, segment))?;
    plane.wait_for_every_frame()
}

#[test]
fn igmp_goes_up_and_unicast_goes_through_the_kernel() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let plane = star.start()?;
    let mut ring = FrameReceiver::all(&plane.client.shared.region).remove(0);
    let _member = star.hosts[1].join(GROUP, UDP_PORT)?;
    wait_until("a report", || {
        Ok(ring.receive()?.is_some_and(|(port, packet)| port == PortId(1) && packet[9] == 2))
    })?;

    for (host, port) in star.hosts.iter().zip(&star.ports) {
        host.node.ip(&format!("route replace default via {}", port.address))?;
    }
    let far = star.hosts[1].node.run(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 7))?))?;
    far.set_read_timeout(Some(pith_bench::lab::DEADLINE))?;
    star.hosts[0].sender(1)?.send_to(b"unicast", (star.hosts[1].address, 7))?;
    expect(&far, b"unicast")
}

#[test]
fn workers_share_the_queues_and_hand_off_where_a_device_has_too_few() -> Result<()> {
    let many = Wire { queues: 4, ..Wire::default() };
    let Some(mut star) = Star::new(&[many, many, Wire::default()])? else { return Ok(()) };
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    ensure!(cpus.len() >= 2, "this test needs two CPUs");
    let worker =
        |place: usize| WorkerSettings { poll: Poll::Sleep, ..WorkerSettings::new(cpus[place].id) };
    star.settings.workers = vec![worker(0), worker(1)];
    let plane = star.start()?;
    let sockets: Vec<_> =
        plane.describe()?.workers.iter().map(|worker| worker.sockets.len()).collect();
    assert_eq!(sockets, [5, 4]);

    // Each new socket hashes to a queue at random.
    let workers = plane.client.shared.region.worker_counters();
    wait_until("both workers to have forwarded", || {
        star.deliver(0, &[1, 2], &[100; 64])?;
        Ok(workers.iter().all(|counters| counters.get(PortId(1), Counter::TxPackets) > 0))
    })?;
    assert!(plane.count(2, Counter::HandedOff) >= 64);
    plane.wait_for_count(2, Counter::TxPackets, plane.count(1, Counter::TxPackets))?;
    plane.wait_for_every_frame()
}

#[test]
fn forty_ports_work_with_default_settings() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 40])? else { return Ok(()) };
    let plane = star.start()?;
    star.deliver(39, &Vec::from_iter(0..39), &[1000; 64])?;
    plane.wait_for_every_frame()
}

/// ```text
/// h0 ── r ── h1, which runs a second data plane as the core ── far
/// ```
#[test]
fn full_size_datagrams_cross_a_tunnel() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let (near, tunnel) = (&star.hosts[1], LinkId::FIRST_ADJACENCY);
    let (core_port, far) = star.lab.link(&near.node, &star.lab.host("far")?)?;
    far.node.ip(&format!("route add default dev {}", far.name))?;

    let mut first_hop = star.start()?;
    let (local, remote) = (star.ports[1].address, near.address);
    let next_hop = Adjacency::Tunnel { port: PortId(1), mac: Mac(near.mac), local, remote };
    first_hop.send(Update::Adjacency(tunnel, Some(next_hop)))?;
    let entry = Entry { senders: Senders::Tunnel(tunnel), ..Entry::default() };
    first_hop.send(Update::Entry(Key::any_source(GROUP), Some(entry)))?;
    first_hop.settle()?;

    let mut settings = star.settings.clone();
    settings.run_dir.set_file_name("core");
    settings.interfaces = vec![near.name.clone(), core_port.name.clone()];
    let mut core = Plane::start(&near.node, &settings)?;
    core.wait_until_open()?;
    core.announce(1, &core_port)?;
    core.send(Update::LocalAddresses(vec![remote]))?;
    let entry = Entry { outputs: vec![LinkId(1)], decapsulate: true, ..Entry::default() };
    core.send(Update::Entry(Key::any_source(GROUP), Some(entry)))?;
    core.settle()?;

    let (member, sender, tap) = (far.join(GROUP, UDP_PORT)?, star.hosts[0].sender(8)?, far.tap()?);
    for size in [10, 1452, 1472, 4000] {
        sender.send_to(&payload(size, size), (GROUP, UDP_PORT))?;
        expect(&member, &payload(size, size))?;
    }
    let frame = tap.wait_for("a datagram", |frame| frame.is_data_for(GROUP))?;
    assert_eq!(frame.ipv4().map(|header| header.time_to_live), Some(6));
    first_hop.wait_for_count(1, Counter::Encapsulated, 6)?;
    core.wait_for_count(0, Counter::Reassembled, 3)?;
    core.wait_for_every_frame()
}

#[test]
fn no_update_is_lost_when_they_outrun_every_queue() -> Result<()> {
    const GROUPS: u32 = 60_000;
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let mut plane = star.start()?;
    let entry = Entry { accept: vec![LinkId(0)], outputs: vec![LinkId(1)], ..Entry::default() };
    let group = |number| Ipv4Addr::from_bits(0xee00_0000 + number);
    plane.send(Update::SyncBegin)?;
    for number in 0..GROUPS {
        plane.send(Update::Entry(Key::any_source(group(number)), Some(entry.clone())))?;
    }
    plane.send(Update::SyncEnd)?;
    plane.settle()?;
    assert_eq!(plane.describe()?.entries, u64::from(GROUPS));

    let sender = star.hosts[0].sender(8)?;
    wait_until("the sweep to reach the worker", || {
        sender.send_to(b"swept", (GROUP, UDP_PORT))?;
        Ok(plane.count(0, Counter::NoCore) > 0)
    })?;
    let tap = star.hosts[1].tap()?;
    for group in (0..GROUPS).step_by(97).map(group) {
        sender.send_to(b"kept", (group, UDP_PORT))?;
        tap.wait_for("a new group", |frame| frame.is_data_for(group))?;
    }
    Ok(())
}
