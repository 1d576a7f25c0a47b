//! New settings for a running data plane, while host 1 streams to host 2.

use std::net::Ipv4Addr;
use std::ops::Range;

use anyhow::{Context, Result};
use pith_bench::lab::{Wire, wait_until};
use pith_dataplane::{Poll, Settings, Vlan, WorkerSettings, probe};
use pith_ipc::counters::Counter;
use pith_ipc::trace::rehearse;
use pith_ipc::{Entry, Key, PortId, Update};

use crate::rig::{GROUP, Plane, Star, cpu, describe, held, undisturbed};

/// Four links, of which the first three are ports.
fn star() -> Result<Option<Star>> {
    let Some(mut star) = Star::new(&[Wire::default(); 4])? else { return Ok(None) };
    star.settings.interfaces.pop();
    Ok(Some(star))
}

/// Reloads with these links as the ports, and comes back as the control plane.
fn use_links(star: &Star, plane: &mut Plane, links: &[usize]) -> Result<()> {
    let interfaces = links.iter().map(|link| star.ports[*link].name.clone()).collect();
    plane.handle.reconfigure(Settings { interfaces, ..star.settings.clone() })?;
    plane.reconnect()?;
    assert!(plane.client.beat());
    // A queue that has just been given up is busy for a moment.
    plane.wait_until_open().and(plane.settle())
}

/// Adds a port to the group. The stream keeps the worker busy, so it may be in a step that began
/// before the change: that has ended once it has answered twice.
fn join(star: &Star, plane: &mut Plane, port: u16, all: Range<u16>) -> Result<()> {
    plane.announce(port, &star.ports[usize::from(port)]).and(plane.flood(all))?;
    for _ in 0..2 {
        rehearse(&plane.client.shared, PortId(port), star.hosts[0].address, GROUP)?;
    }
    Ok(())
}

fn ports_come_and_go(offload: bool) -> Result<()> {
    let Some(mut star) = star()? else { return Ok(()) };
    star.settings.offload = offload;
    for host in star.hosts.iter().filter(|_| offload) {
        host.node.sh(&format!("ethtool -K {} gro on", host.name))?;
    }
    let mut plane = star.start()?;
    let name = |link: usize| star.ports[link].name.as_str();
    undisturbed(&star.hosts[1], &star.hosts[2], || {
        star.deliver(0, &[1], &[100; 5])?;
        // The first port's socket is the one through which the others share their frames.
        use_links(&star, &mut plane, &[2, 1])?;
        wait_until("the device to be released", || Ok(held(&star.ports[0])? == (false, false)))?;

        // An entry still names the vacant place.
        use_links(&star, &mut plane, &[3, 2, 1])?;
        assert_eq!(plane.names()?, ["", name(1), name(2), name(3)]);
        join(&star, &mut plane, 3, 1..4)?;
        star.deliver(3, &[1, 2], &[100; 40])?;

        assert!(plane.count(0, Counter::RxPackets) >= 5);
        use_links(&star, &mut plane, &[1, 2, 3, 0])?;
        assert_eq!(plane.names()?, [name(0), name(1), name(2), name(3)]);
        assert_eq!(plane.count(0, Counter::TxPackets), 0);
        join(&star, &mut plane, 0, 0..4)?;
        star.deliver(0, &[1, 3], &[100; 40])
    })?;
    plane.wait_for_every_frame()
}

#[test]
fn ports_come_and_go_while_the_others_lose_nothing() -> Result<()> {
    ports_come_and_go(false)
}

#[test]
fn ports_come_and_go_under_offload() -> Result<()> {
    ports_come_and_go(true)
}

#[test]
fn a_number_is_not_reused_while_a_control_plane_may_write_for_its_last_holder() -> Result<()> {
    let Some(mut star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    assert!(plane.client.beat());
    plane.flood(1..3)?;
    plane.handle.reconfigure(star.settings.clone())?;
    assert!(plane.client.is_connected(), "nothing has changed");

    star.settings.interfaces.remove(0);
    plane.handle.reconfigure(star.settings.clone())?;
    assert!(!plane.client.is_connected());
    star.settings.interfaces.push(star.ports[3].name.clone());
    plane.handle.reconfigure(star.settings.clone())?;
    assert_eq!(plane.names()?[0], "");
    Ok(())
}

#[test]
fn a_port_gains_changes_and_loses_a_vlan_while_it_forwards() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    let wire = star.hosts[1].tap()?;
    undisturbed(&star.hosts[1], &star.hosts[2], || {
        for (tag, number) in [(10, 3), (20, 4)] {
            let (mut settings, address) = (star.settings.clone(), "172.16.0.1/24");
            let parent = star.ports[1].name.clone();
            settings.interfaces.insert(0, "red".into());
            settings.vlans =
                vec![Vlan { port: PortId(0), parent, tag, address: address.parse().ok() }];
            plane.handle.reconfigure(settings)?;
            plane.wait_until_open()?;
            assert_eq!(plane.names()?[usize::from(number)], "red");
            plane.announce(number, &describe(&star.router, "red", address)?)?;
            plane.flood([1, 2, number])?;
            wait_until("a copy on the VLAN", || Ok(plane.count(number, Counter::TxPackets) > 0))?;
        }
        wire.wait_for("a copy", |frame| frame.is_data_for(GROUP))?;
        plane.handle.reconfigure(star.settings.clone())?;
        wait_until("the device to go", || Ok(!star.router.ip("-br link")?.contains("red")))
    })
}

#[test]
fn the_cache_and_the_workers_are_tuned_without_loss() -> Result<()> {
    let Some(mut star) = star()? else { return Ok(()) };
    star.settings.max_groups = 1;
    let mut plane = star.start()?;
    let offer = |plane: &mut Plane| {
        let key = |number: u32| Key::any_source(Ipv4Addr::from(0xefc8_0000 + number));
        (0..3000).try_for_each(|it| plane.send(Update::Entry(key(it), Some(Entry::default()))))
    };
    let wait_for_entries = |plane: &Plane, entries, refused| {
        wait_until("the entries", || {
            plane.describe().map(|it| (it.entries, it.refused_updates) == (entries, refused))
        })
    };
    undisturbed(&star.hosts[1], &star.hosts[2], || {
        offer(&mut plane).and(wait_for_entries(&plane, 1025, 1977))?;
        let (batch, poll) = (8, Poll::Sleep);
        let workers =
            vec![WorkerSettings { batch, poll, busy_poll: true, ..WorkerSettings::new(cpu()) }];
        plane.handle.reconfigure(Settings {
            max_groups: 5000,
            workers,
            ..star.settings.clone()
        })?;
        offer(&mut plane).and(wait_for_entries(&plane, 3001, 1977))?;
        let worker = plane.describe()?.workers.remove(0);
        assert_eq!((worker.cpu, worker.batch, worker.poll.as_str()), (cpu(), 8, "sleep"));
        assert_eq!(status(worker.tid, "Cpus_allowed_list")?, cpu().to_string());

        // What is held stays when the limit falls below it.
        plane.handle.reconfigure(star.settings.clone())?;
        assert_eq!(plane.describe()?.workers[0].cpu, probe::cpus().pop().context("no CPU")?);
        wait_for_entries(&plane, 3001, 1977)
    })
}

#[test]
fn a_reload_that_fails_changes_nothing() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let plane = star.start()?;
    let (names, worker) =
        (plane.names()?, WorkerSettings { batch: 8, ..WorkerSettings::new(cpu()) });
    let ports = |count| (0..count).map(|number| format!("new{number}")).collect();
    let tuned =
        Settings { interfaces: ports(1), workers: vec![worker.clone()], ..star.settings.clone() };
    let with = |worker| Settings { workers: vec![worker], ..tuned.clone() };
    for (settings, words) in [
        (with(WorkerSettings { rx_ring: 512, ..worker.clone() }), "rx_ring needs a restart"),
        (with(WorkerSettings { cpu: 1023, ..worker.clone() }), "CPU 1023"),
        (Settings { max_groups: 0, ..tuned.clone() }, "max_groups: expected"),
        (Settings { interfaces: ports(65), ..tuned.clone() }, "64 port numbers are free"),
    ] {
        let error = plane.handle.reconfigure(settings).err().context("it was taken")?;
        assert!(error.to_string().contains(words), "{error}");
        assert_eq!((plane.names()?, plane.describe()?.workers[0].batch), (names.clone(), 64));
    }
    assert!(plane.client.is_connected());
    star.deliver(0, &[1, 2], &[100])
}

#[test]
fn each_thread_keeps_only_the_capabilities_that_it_needs() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let plane = star.start()?;
    let worker = plane.describe()?.workers[0].tid;
    for set in ["CapEff", "CapPrm", "CapInh", "CapAmb", "CapBnd"] {
        assert_eq!(status(worker, set)?, "0".repeat(16), "{set}");
    }
    // CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK.
    assert_eq!(status(plane.manager, "CapPrm")?, format!("{:016x}", 7 << 12));
    Ok(())
}

/// A line of a thread's status.
fn status(tid: u32, key: &str) -> Result<String> {
    let status = std::fs::read_to_string(format!("/proc/self/task/{tid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
    Ok(value.context("no such line")?.trim().into())
}
