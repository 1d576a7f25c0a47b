//! VLANs whose devices the data plane makes, against tagged frames.

use std::fs::File;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use pcap_file::pcap::PcapReader;
use pith_bench::lab::{Interface, Wire, wait_until};
use pith_dataplane::Vlan;
use pith_ipc::channel::FrameReceiver;
use pith_ipc::counters::Counter;
use pith_ipc::{Entry, Key, LinkId, PortId, Update};

use crate::rig::{GROUP, Plane, Star, deliver, describe, udp_frame, unicast};

const SOURCE: Ipv4Addr = Ipv4Addr::new(172, 16, 0, 9);

/// Starts a router whose first ports are these VLANs of its first link, and whose last is its
/// second link. Every group goes from any port to all the others.
fn start(star: &mut Star, tags: [u16; 2]) -> Result<(Plane, Vec<Interface>)> {
    let address = |port| format!("172.16.{port}.1/24");
    star.settings.interfaces = vec!["red".into(), "blue".into(), star.ports[1].name.clone()];
    for (port, tag) in (0..).zip(tags) {
        let (parent, address) = (star.ports[0].name.clone(), Some(address(port).parse()?));
        star.settings.vlans.push(Vlan { port: PortId(port), parent, tag, address });
    }
    let mut plane = Plane::start(&star.router, &star.settings)?;
    plane.wait_until_open()?;
    let own = |port: u16| describe(&star.router, ["red", "blue"][port as usize], &address(port));
    let ports = vec![own(0)?, own(1)?, star.ports[1].clone()];
    (0..).zip(&ports).try_for_each(|(id, port)| plane.announce(id, port))?;
    plane.send(Update::LocalAddresses(ports.iter().map(|port| port.address).collect()))?;
    let all: Vec<_> = (0..3).map(LinkId).collect();
    let key = Key::Flow { group: "224.0.0.0/4".parse()?, source: Default::default() };
    plane.send(Update::Entry(
        key,
        Some(Entry { accept: all.clone(), outputs: all, ..Entry::default() }),
    ))?;
    plane.settle()?;
    Ok((plane, ports))
}

fn tagged(frame: &[u8], tag: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &tag.to_be_bytes(), &frame[12..]].concat()
}

#[test]
fn only_its_own_tags_are_routed_and_the_devices_go_with_the_data_plane() -> Result<()> {
    let Some(mut star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let (plane, _) = start(&mut star, [10, 20])?;
    let (trunk, lan) = (star.hosts[0].tap()?, star.hosts[1].tap()?);
    let mut ring = FrameReceiver::all(&plane.client.shared.region).remove(0);
    let frame = udp_frame(SOURCE, GROUP, &[7; 1472], |_| ())?;
    for stray in [frame.clone(), tagged(&frame, 30), tagged(&tagged(&frame[..99], 10), 20)] {
        trunk.send(&stray)?;
    }
    // With a priority.
    trunk.send(&tagged(&frame, 0xa000 | 10))?;
    for tap in [&lan, &trunk] {
        let is_copy = |ip: etherparse::Ipv4Header| ip.time_to_live == 7;
        let copy = tap.wait_for("a copy", |frame| frame.ipv4().is_some_and(is_copy))?;
        assert_eq!(copy.udp_payload(), Some(&[7; 1472][..]));
    }
    let counts = |counter| [0, 1, 2, 3].map(|port| plane.count(port, counter));
    plane.wait_for_count(3, Counter::TxPackets, 1)?;
    assert_eq!(counts(Counter::RxPackets), [1, 0, 0, 1]);
    assert_eq!(counts(Counter::TxPackets), [0, 1, 1, 1]);

    let mut report = udp_frame(SOURCE, GROUP, b"", |_| ())?;
    report[23] = 2;
    trunk.send(&tagged(&report, 20))?;
    wait_until("IGMP", || Ok(ring.receive()?.is_some_and(|(port, _)| port == PortId(1))))?;
    plane.wait_for_every_frame()?;
    drop(plane);
    // A tap lives while any descriptor does, and another test's child holds ours until it execs.
    wait_until("the devices to go", || {
        let devices = star.router.ip("-br link")?;
        Ok(!["red", "blue", "pith0"].iter().any(|name| devices.contains(name)))
    })
}

/// The second router's kernel leaves its tags to the veth, which carries them beside the frame.
#[test]
fn two_routers_talk_over_a_trunk_whose_tags_xdp_cannot_see() -> Result<()> {
    let Some(mut star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let (plane, ports) = start(&mut star, [10, 20])?;
    let mut settings = star.settings.clone();
    let (parent, address) = (star.hosts[0].name.clone(), Some("172.16.1.2/24".parse()?));
    settings.vlans = vec![Vlan { port: PortId(0), parent, tag: 20, address }];
    (settings.interfaces, settings.run_dir) = (vec!["far".into()], star.lab.dir().join("far"));
    let mut second = Plane::start(&star.hosts[0].node, &settings)?;
    second.wait_until_open()?;
    let far = describe(&star.hosts[0].node, "far", "172.16.1.2/24")?;
    second.announce(0, &far)?;
    second.send(Update::Listeners(vec![(PortId(0), GROUP)]))?;
    second.settle()?;

    deliver(&star.hosts[1], &[&far], &[0, 1472, 4000])?;
    deliver(&far, &[&star.hosts[1]], &[0, 1472, 4000])?;
    assert_eq!(plane.count(0, Counter::RxPackets), 0);
    unicast(&far, &ports[1])
}

#[test]
fn a_captured_tagged_stream_is_routed() -> Result<()> {
    let Some(folder) = std::env::var_os("PITH_CAPTURES") else {
        assert!(std::env::var_os("CI").is_none(), "PITH_CAPTURES is not set, and CI=true");
        eprintln!("SKIPPED: PITH_CAPTURES is not set");
        return Ok(());
    };
    let mut capture =
        PcapReader::new(File::open(std::path::Path::new(&folder).join("tsduck-test-162.pcap"))?)?;
    let mut frames = Vec::new();
    while let Some(packet) = capture.next_packet() {
        frames.push(packet?.data.to_vec());
    }
    let first = frames.first().context("the capture is empty")?;
    let Some(mut star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let (plane, _) = start(&mut star, [u16::from_be_bytes([first[14], first[15]]) & 0xfff, 4094])?;
    let (trunk, lan) = (star.hosts[0].tap()?, star.hosts[1].tap()?);
    for frame in &frames {
        trunk.send(frame)?;
        lan.wait_for("its copy", |copy| copy.0.get(26..) == frame.get(30..))?;
    }
    plane.wait_for_count(1, Counter::TxPackets, 16)
}
