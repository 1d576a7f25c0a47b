//! The XDP program replicates as a worker would, and leaves to it whatever it cannot.

use std::net::Ipv4Addr;

use anyhow::Result;
use pith_bench::lab::{DEADLINE, Frame, Interface, Wire, wait_until};
use pith_ipc::counters::Counter;
use pith_ipc::trace::{Filter, Tracer};
use pith_ipc::{Allowed, Entry, Guard, Key, LinkId, Meter, PortId, Update};
use strum::IntoEnumIterator;

use crate::rig::{GROUP, Plane, Star, UDP_PORT, payload, udp_frame};

/// A veth takes redirected frames while its peer has GRO.
fn set_gro(host: &Interface, state: &str) -> Result<()> {
    host.node.sh(&format!("ethtool -K {} gro {state}", host.name)).map(drop)
}

fn star() -> Result<Option<Star>> {
    let wires = [Wire::default(), Wire::default(), Wire { mtu: 1000, ..Wire::default() }];
    let Some(mut star) = Star::new(&wires)? else { return Ok(None) };
    star.hosts.iter().try_for_each(|host| set_gro(host, "on"))?;
    star.settings.offload = true;
    Ok(Some(star))
}

/// The count, brought up to date: the manager copies the kernel's for each new client.
fn offloaded(plane: &Plane) -> Result<u64> {
    plane.describe().map(|_| plane.count(0, Counter::Offloaded))
}

fn wait_for_offload(star: &Star, plane: &Plane) -> Result<()> {
    let before = offloaded(plane)?;
    wait_until("offload", || star.deliver(0, &[1, 2], &[100]).and(Ok(offloaded(plane)? > before)))
}

/// Frames of every sort, and last a plain one.
fn assortment(source: Ipv4Addr) -> Result<Vec<Vec<u8>>> {
    let plain = |size| udp_frame(source, GROUP, &payload(size, size), |_| {});
    let edited = |size, edit: fn(&mut etherparse::Ipv4Header)| {
        udp_frame(source, GROUP, &payload(0, size), edit)
    };
    let mut frames =
        vec![plain(1)?, plain(972)?, plain(973)?, [plain(2)?, vec![0xee; 16]].concat()];
    frames.push(edited(1400, |ip| ip.dont_fragment = false)?);
    frames.push(edited(20, |ip| ip.time_to_live = 1)?);
    frames.push(edited(20, |ip| ip.source = [127, 0, 0, 1])?);
    frames.push(edited(20, |ip| ip.options = [148, 4, 0, 0].into())?);
    frames.push(plain(100)?[..80].to_vec());
    for damaged in [24, 40] {
        let mut frame = plain(30)?;
        frame[damaged] ^= 1;
        frames.push(frame);
    }
    frames.push(udp_frame(source, GROUP, b"end", |_| {})?);
    Ok(frames)
}

/// A port, a counter, and by how much it rose.
type Rise = (u16, Counter, u64);

/// What hosts 1 and 2 see of the assortment, and what it adds to every counter.
fn observe(star: &Star, plane: &Plane) -> Result<(Vec<Frame>, Vec<Rise>)> {
    let counters = Counter::iter().filter(|counter| *counter != Counter::Offloaded);
    let all = || (0..3).flat_map(|port| counters.clone().map(move |counter| (port, counter)));
    let read = || plane.describe().map(|_| Vec::from_iter(all().map(|(p, c)| plane.count(p, c))));
    let (before, taps) = (read()?, [star.hosts[1].tap()?, star.hosts[2].tap()?]);
    let (wire, mut seen) = (star.hosts[0].tap()?, Vec::new());
    for frame in assortment(star.hosts[0].address)? {
        let handled = plane.count(0, Counter::RxPackets);
        wire.send(&frame)?;
        wait_until("the frame", || read().map(|_| plane.count(0, Counter::RxPackets) > handled))?;
    }
    for tap in taps {
        tap.wait_for("the last frame", |frame| {
            seen.extend(frame.is_data_for(GROUP).then(|| frame.clone()));
            frame.udp_payload() == Some(b"end")
        })?;
    }
    let added =
        all().zip(read()?.into_iter().zip(before)).map(|((p, c), (now, old))| (p, c, now - old));
    Ok((seen, added.filter(|(.., added)| *added > 0).collect()))
}

#[test]
fn frames_and_counters_are_the_same_with_and_without() -> Result<()> {
    let Some(mut star) = star()? else { return Ok(()) };
    let (plane, sender, tap) = (star.start()?, star.hosts[0].sender(8)?, star.hosts[1].tap()?);
    // No host joins, so no IGMP report disturbs the counters.
    wait_until("offload", || {
        sender.send_to(b"probe", (GROUP, UDP_PORT))?;
        tap.wait_for("the probe", |frame| frame.is_data_for(GROUP))?;
        Ok(offloaded(&plane)? > 0)
    })?;
    let before = offloaded(&plane)?;
    let with = observe(&star, &plane)?;
    assert!(offloaded(&plane)? >= before + 3);
    drop(plane);

    star.settings.offload = false;
    assert_eq!(with, observe(&star, &star.start()?)?);
    assert_eq!(with.0.len(), 16);
    Ok(())
}

#[test]
fn order_holds_when_a_flow_alternates_between_the_kernel_and_a_worker() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    // The large ones exceed port 2's MTU, so they need a worker. All have unfinished checksums.
    star.deliver(0, &[1], &[1, 2, 3, 1400, 500, 971, 972].repeat(100))?;
    plane.wait_for_count(2, Counter::TooBig, 100)?;
    wait_for_offload(&star, &plane)
}

#[test]
fn a_port_that_takes_no_redirects_is_served_by_the_workers() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    set_gro(&star.hosts[2], "off").and(plane.settle())?;
    let before = offloaded(&plane)?;
    star.deliver(0, &[1, 2], &[100; 50])?;
    assert_eq!(offloaded(&plane)?, before);
    set_gro(&star.hosts[2], "on")?;
    wait_for_offload(&star, &plane)
}

#[test]
fn an_entry_for_one_source_outranks_an_offloaded_group() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    let key = Key::Flow { group: GROUP.into(), source: star.hosts[0].address.into() };
    plane.send(Update::Entry(key, Some(Entry { accept: vec![LinkId(1)], ..Entry::default() })))?;
    plane.settle()?;
    star.hosts[0].sender(8)?.send_to(b"refused", (GROUP, UDP_PORT))?;
    plane.wait_for_count(0, Counter::WrongInterface, 1)?;
    plane.send(Update::Entry(key, None)).and(plane.settle())?;
    wait_for_offload(&star, &plane)
}

#[test]
fn a_pim_port_has_only_its_source_trees_offloaded_and_they_are_metered() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    plane.announce_as(0, &star.ports[0], true).and(plane.settle())?;
    star.hosts[0].sender(8)?.send_to(b"refused", (GROUP, UDP_PORT))?;
    plane.wait_for_count(0, Counter::NoCore, 1)?;

    let key = Key::Pim { group: GROUP.into(), source: star.hosts[0].address.into() };
    let (accept, outputs) = (vec![LinkId(0)], vec![LinkId(1), LinkId(2)]);
    let entry = Entry { accept, outputs, meter: Some(Meter(9)), ..Entry::default() };
    plane.send(Update::Entry(key, Some(entry))).and(plane.settle())?;
    let before = plane.count(1, Counter::TxPackets);
    wait_for_offload(&star, &plane)?;
    let metered = || plane.client.shared.region.meter(Meter(9));
    wait_until("the meter", || Ok(metered() == plane.count(1, Counter::TxPackets) - before))
}

#[test]
fn copies_that_a_driver_refuses_are_counted() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    star.hosts[2].set("down")?;
    star.deliver(0, &[1], &[100; 50])?;
    plane.wait_for_count(2, Counter::TxRefused, 50)
}

#[test]
fn a_guard_holds_for_a_flow_that_was_offloaded_and_spares_other_groups() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let (mut plane, sender) = (star.start()?, star.hosts[0].sender(8)?);
    let bounding = |scope: Ipv4Addr| Guard { boundary: vec![scope.into()], ..Guard::default() };
    let silent = Guard { send: Allowed::Only(Vec::new()), ..Guard::default() };
    for (port, guard, counter) in [
        (0, silent, Counter::SendRefused),
        (0, bounding(GROUP), Counter::ScopeBoundary),
        (2, bounding(GROUP), Counter::ScopeBoundary),
    ] {
        wait_for_offload(&star, &plane)?;
        plane.send(Update::Guard(PortId(port), Some(guard))).and(plane.settle())?;
        let before = offloaded(&plane)?;
        sender.send_to(b"refused", (GROUP, UDP_PORT + 1))?;
        plane.wait_for_count(port, counter, 1)?;
        assert_eq!(offloaded(&plane)?, before);
        plane.send(Update::Guard(PortId(port), Some(bounding(Ipv4Addr::new(239, 9, 9, 9)))))?;
        plane.settle()?;
    }
    wait_for_offload(&star, &plane)
}

#[test]
fn a_trace_sees_a_flow_that_was_offloaded() -> Result<()> {
    let Some(star) = star()? else { return Ok(()) };
    let mut plane = star.start()?;
    wait_for_offload(&star, &plane)?;
    let filter = Filter { group: GROUP.into(), port: Some(PortId(0)), ..Filter::default() };
    let mut tracer = Tracer::arm(&plane.client.shared, filter)?;
    plane.settle()?;
    star.deliver(0, &[1, 2], &[100])?;
    assert_eq!(tracer.wait(DEADLINE)?.map(|it| it.source), Some(star.hosts[0].address));
    drop(tracer);
    wait_for_offload(&star, &plane)
}
