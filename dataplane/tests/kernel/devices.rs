//! Devices that come, go, change or belong to someone else.

use anyhow::{Context, Result};
use pith_bench::lab::{Interface, Wire, wait_until};
use pith_dataplane::rings::xsk::Umem;
use pith_dataplane::{WorkerSettings, ZeroCopy, probe};
use pith_ebpf::Steering;
use pith_ipc::counters::Counter;
use pith_ipc::description::SocketMode;

use crate::rig::{Plane, Star, cpu, held};

fn channels(end: &Interface, words: &str) -> Result<String> {
    end.node.sh(&format!("ethtool -L {} {words}", end.name))
}

#[test]
fn devices_are_left_as_they_were_and_a_restart_works_at_once() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    drop(star.start()?);
    let plane = star.start()?;
    star.deliver(0, &[1], &[100])?;
    assert_eq!(held(&star.ports[0])?, (true, true));
    drop(plane);
    // A child that another test has just forked holds our descriptors until it runs its program.
    wait_until("the device to be released", || Ok(held(&star.ports[0])? == (false, false)))
}

#[test]
fn any_device_can_be_made_anew_while_the_others_forward() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 3])? else { return Ok(()) };
    let mut plane = star.start()?;
    let recreate = |plane: &mut Plane, index: usize, queues: usize| {
        let (port, host) = (&star.ports[index], &star.hosts[index]);
        // An index this high takes the XDP program's slower way to its port.
        star.router.ip(&format!(
            "link add {} index {} numrxqueues {queues} numtxqueues {queues} type veth \
             peer {} numrxqueues {queues} numtxqueues {queues} netns {}",
            port.name,
            5000 + 10 * queues + index,
            host.name,
            host.node.path()
        ))?;
        port.configure().and(host.configure())?;
        host.node.ip(&format!("route add default dev {}", host.name))?;
        star.router.wait_for_carrier(&port.name).and(host.node.wait_for_carrier(&host.name))?;
        plane.announce(index as u16, port).and(plane.settle())
    };
    let delete = |plane: &mut Plane, index: usize| {
        star.router.ip(&format!("link del {}", star.ports[index].name))?;
        plane.send(pith_ipc::Update::Port(pith_ipc::PortId(index as u16), None))?;
        plane.wait_for_problem(index, "waiting for the device")
    };
    // The first port's socket is the one through which the others share their frames.
    delete(&mut plane, 0)?;
    star.deliver(1, &[2], &[100; 10])?;
    plane.wait_for_count(0, Counter::PortDown, 10)?;
    recreate(&mut plane, 0, 3)?;
    plane.wait_until_open()?;
    star.deliver(0, &[1, 2], &[100; 10])?;
    plane.wait_for_every_frame()?;

    (0..3).try_for_each(|index| delete(&mut plane, index))?;
    (0..3).try_for_each(|index| recreate(&mut plane, index, 1))?;
    plane.wait_until_open()?;
    star.deliver(2, &[0, 1], &[100; 10])?;
    plane.wait_for_every_frame()
}

#[test]
fn every_queue_has_a_socket_after_their_number_changes() -> Result<()> {
    let Some(star) = Star::new(&[Wire { queues: 4, ..Wire::default() }; 2])? else { return Ok(()) };

    channels(&star.hosts[0], "tx 2").and(channels(&star.ports[0], "rx 2"))?;
    let plane = star.start()?;
    channels(&star.ports[0], "rx 4").and(channels(&star.hosts[0], "tx 4"))?;
    wait_until("eight sockets", || Ok(plane.describe()?.workers[0].sockets.len() == 8))?;
    (0..16).try_for_each(|_| star.deliver(0, &[1], &[100]))?;
    plane.wait_for_every_frame()
}

#[test]
fn another_owners_program_is_waited_for_and_never_replaced() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let theirs = star.router.run(|| {
        let ifindex = nix::net::if_::if_nametoindex(star.ports[0].name.as_str())?;
        Ok(Steering::load(1, None)?.0.attach(ifindex)?)
    })?;
    let plane = Plane::start(&star.router, &star.settings)?;
    plane.wait_for_problem(0, "another XDP program")?;
    assert_eq!(plane.describe()?.ports[1].problem, None);
    drop(theirs);
    plane.wait_until_open()
}

#[test]
fn a_driver_that_refuses_xdp_gets_the_generic_kind() -> Result<()> {
    let jumbo = Wire { mtu: 9000, ..Wire::default() };
    let Some(star) = Star::new(&[Wire { queues: 2, ..jumbo }, jumbo])? else { return Ok(()) };
    // A veth refuses a program while its peer sends on more queues than it receives on.

    channels(&star.ports[0], "rx 1")?;

    let plane = star.start()?;
    let modes: Vec<_> = plane.describe()?.workers[0].sockets.iter().map(|s| s.mode).collect();
    assert_eq!(modes, [SocketMode::Generic, SocketMode::Copy]);
    star.deliver(0, &[1], &[18, 1472, 8972])?;
    star.deliver(1, &[0], &[18, 1472, 8972])
}

#[test]
fn a_port_that_is_down_unannounced_hurts_no_other() -> Result<()> {
    let Some(mut star) = Star::new(&[Wire::default(); 4])? else { return Ok(()) };
    star.settings.workers = vec![WorkerSettings { tx_ring: 64, ..WorkerSettings::new(cpu()) }];
    let plane = star.start()?;
    star.ports[1].set("down").and(star.hosts[2].set("down"))?;
    star.deliver(0, &[3], &[100; 500])?;
    plane.wait_for_count(1, Counter::TxRingFull, 500 - 64)?;
    plane.wait_for_count(2, Counter::TxRefused, 500)?;
    star.ports[1].set("up")?;
    plane.wait_for_every_frame()
}

#[test]
fn what_the_machine_lacks_is_named() -> Result<()> {
    let Some(mut star) = Star::new(&[Wire::default()])? else { return Ok(()) };
    star.settings.workers = vec![WorkerSettings::new(1023)];
    let error = Plane::start(&star.router, &star.settings).err().context("it started")?;
    assert!(error.to_string().contains("CPU 1023: this process may use only"), "{error}");

    star.settings.workers =
        vec![WorkerSettings { zero_copy: ZeroCopy::On, ..WorkerSettings::new(cpu()) }];
    Plane::start(&star.router, &star.settings)?.wait_for_problem(0, "no zero-copy mode")
}

#[test]
fn a_probe_finds_what_the_manager_would() -> Result<()> {
    let Some(star) = Star::new(&[Wire { queues: 3, mtu: 20_000, subnet: None }])? else {
        return Ok(());
    };
    let name = &star.ports[0].name;
    let look = || star.router.run(|| probe::device(name).map_err(anyhow::Error::msg));
    let device = look()?;
    assert_eq!((device.driver.as_deref(), device.rx_queues), (Some("veth"), 3));
    assert_eq!(device.channels.map(|channels| channels.max_rx), Some(3));
    assert!(device.xdp.is_some_and(|xdp| xdp.native && xdp.multi_buffer && !xdp.zero_copy));
    assert!(device.running && !device.hardware && device.program.is_none());
    let finding = probe::mtu_problem(name, &device, &star.settings).context("no finding")?;
    assert_eq!(finding.remedy, format!("ip link set dev {name} mtu 16370"));
    assert!(probe::device("lo").is_err_and(|why| why == "not an Ethernet device"));

    let (memory, plane) = (star.router.run(|| Ok(probe::memory(&star.settings)))?, star.start()?);
    assert_eq!(memory.wanted, u64::from(plane.describe()?.workers[0].frames) * 2048);
    assert!(look()?.program.is_some_and(|program| program.is_ours() && !program.generic));
    Ok(())
}

#[test]
fn a_queue_that_is_still_busy_is_waited_for() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let open = || Ok(Umem::new(&WorkerSettings::new(0), 64)?.0.open(&star.ports[0].name, 0)?);
    let predecessor = star.router.run(open)?;
    let mut plane = Plane::start(&star.router, &star.settings)?;
    plane.wait_for_problem(0, "queue 0 has another AF_XDP socket")?;
    drop(predecessor);
    plane.wait_until_open()?;
    (0..).zip(&star.ports).try_for_each(|(id, port)| plane.announce(id, port))?;
    plane.flood(0..2)?;
    star.deliver(0, &[1], &[100])
}
