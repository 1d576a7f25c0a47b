//! Packets longer than a worker's frames, on real sockets.

use anyhow::Result;
use pith_bench::lab::{Wire, wait_until};
use pith_dataplane::{WorkerSettings, probe};
use pith_ipc::channel::FrameReceiver;
use pith_ipc::counters::Counter;

use crate::rig::{GROUP, Star, UDP_PORT, cpu, payload, udp_frame};

fn wire(mtu: u32) -> Wire {
    Wire { mtu, ..Wire::default() }
}

/// The payloads whose frames end just before, at and just after the end of each part, up to an MTU.
fn around_every_seam(chunk: usize, mtu: usize) -> Vec<usize> {
    let seams = (1..).map(|parts| parts * chunk - 42).take_while(|size| size + 29 <= mtu);
    seams.flat_map(|size| [size - 1, size, size + 1, 18]).chain([mtu - 28]).collect()
}

#[test]
fn jumbo_frames_arrive_whole_and_in_order_among_small_ones() -> Result<()> {
    let Some(mut star) = Star::new(&[wire(16_000); 3])? else { return Ok(()) };
    for host in &star.hosts {
        host.node.sh(&format!("ethtool -K {} gro on", host.name))?;
    }
    for (frame_size, batch, offload) in [(2048, 64, false), (2048, 1, true), (4096, 64, true)] {
        star.settings.workers =
            vec![WorkerSettings { frame_size, batch, ..WorkerSettings::new(cpu()) }];
        star.settings.offload = offload;
        let plane = star.start()?;
        // Few enough at a time for a member's socket.
        for sizes in around_every_seam(frame_size as usize - 256, 16_000).chunks(8) {
            star.deliver(0, &[1, 2], sizes)?;
        }
        assert_eq!(plane.count(1, Counter::Fragmented), 0);
        plane.wait_for_every_frame()?;
    }
    Ok(())
}

#[test]
fn a_jumbo_frame_is_fragmented_for_a_smaller_port_or_counted() -> Result<()> {
    let Some(star) = Star::new(&[wire(20_000), wire(9000), wire(1500)])? else { return Ok(()) };
    let (plane, sender) = (star.start()?, star.hosts[0].sender(8)?);
    let members = [star.hosts[1].join(GROUP, UDP_PORT)?, star.hosts[2].join(GROUP, UDP_PORT)?];
    let tap = star.hosts[0].tap()?;
    for size in [8972, 16_000] {
        let payload = payload(0, size);
        let source = star.hosts[0].address;
        tap.send(&udp_frame(source, GROUP, &payload, |ip| ip.dont_fragment = false)?)?;
        members.iter().try_for_each(|member| crate::rig::expect(member, &payload))?;
    }
    assert_eq!([1, 2].map(|port| plane.count(port, Counter::Fragmented)), [1, 2]);

    sender.send_to(&[0; 8972], (GROUP, UDP_PORT))?;
    plane.wait_for_count(2, Counter::TooBig, 1)?;
    sender.send_to(&[0; 17_000], (GROUP, UDP_PORT))?;
    plane.wait_for_count(0, Counter::FrameTooLong, 1)?;
    plane.wait_for_every_frame()
}

#[test]
fn an_mtu_may_be_raised_later_and_workers_pass_jumbo_frames_to_each_other() -> Result<()> {
    let Some(mut star) = Star::new(&[Wire { queues: 2, ..wire(1500) }, wire(1500)])? else {
        return Ok(());
    };
    star.settings.workers = probe::cpus().into_iter().take(2).map(WorkerSettings::new).collect();
    let mut plane = star.start()?;
    star.ports.iter().chain(&star.hosts).try_for_each(|end| end.set("mtu 9000"))?;
    (0..).zip(&star.ports).try_for_each(|(id, port)| plane.announce(id, port))?;
    plane.settle()?;
    // Each round's socket has a port of its own, and so a queue by chance.
    wait_until("a hand-off", || {
        star.deliver(0, &[1], &[8972, 18, 4000])?;
        Ok(plane.count(1, Counter::HandedOff) > 0)
    })?;
    plane.wait_for_every_frame()
}

#[test]
fn a_jumbo_control_frame_reaches_the_control_plane_whole() -> Result<()> {
    let Some(star) = Star::new(&[wire(9000)])? else { return Ok(()) };
    let plane = star.start()?;
    let mut ring = FrameReceiver::all(&plane.client.shared.region).remove(0);
    let mut report = udp_frame(star.hosts[0].address, GROUP, &payload(0, 8972), |_| ())?;
    report[23] = 2;
    star.hosts[0].tap()?.send(&report)?;
    wait_until("the report", || Ok(ring.receive()?.is_some_and(|(_, it)| *it == report[14..])))
}

#[test]
fn what_is_lost_with_a_port_is_counted_in_packets() -> Result<()> {
    let Some(mut star) = Star::new(&[wire(9000); 3])? else { return Ok(()) };
    let plane = star.start()?;
    star.ports[2].set("down")?;
    star.deliver(0, &[1], &[8972, 18, 4000])?;
    plane.wait_for_count(2, Counter::TxPackets, 3)?;
    star.settings.interfaces.pop();
    plane.handle.reconfigure(star.settings.clone())?;
    plane.wait_for_count(2, Counter::PortDown, 3)?;
    plane.wait_for_every_frame()
}
