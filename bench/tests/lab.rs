//! The lab itself, with no router in it.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use pith_bench::lab::{DEADLINE, Lab, Wire, wait_for, wait_until};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

/// h1 - r1 - r2 - r3 - h2
#[test]
fn unicast_crosses_gateways() -> Result<()> {
    let Some(lab) = Lab::for_test("pith")? else { return Ok(()) };
    let (h1, h2) = (lab.host("h1")?, lab.host("h2")?);
    let (r1, r2, r3) = (lab.gateway("r1")?, lab.gateway("r2")?, lab.gateway("r3")?);
    lab.link(&r1, &h1)?;
    let wire = Wire { queues: 2, mtu: 1400, subnet: Some("192.0.2.4/30".parse()?) };
    let (_, narrow) = lab.link_with(&r1, &r2, wire)?;
    lab.link(&r2, &r3)?;
    let (last_hop, target) = lab.link(&r3, &h2)?;
    lab.route()?;
    assert_eq!(narrow.address, Ipv4Addr::new(192, 0, 2, 6));
    let shape = r2.sh("cd /sys/class/net/to-r1; cat mtu; ls queues")?;
    assert_eq!(shape, "1400\nrx-0\nrx-1\ntx-0\ntx-1\n");

    let tap = target.tap()?;
    let sender = h1.run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    sender.set_ttl(10)?;
    sender.send_to(b"far", (target.address, 9))?;
    let frame = tap.wait_for("the datagram", |frame| frame.udp_payload() == Some(b"far"))?;
    assert_eq!(frame.ipv4().map(|header| header.time_to_live), Some(7));
    assert_eq!((frame.source_mac(), frame.destination_mac()), (last_hop.mac, target.mac));
    Ok(())
}

#[test]
fn a_lan_floods_multicast() -> Result<()> {
    let Some(lab) = Lab::for_test("pith")? else { return Ok(()) };
    let lan = lab.lan("lan", &[&lab.host("a")?, &lab.host("b")?, &lab.host("c")?])?;
    let (member, bystander) = (lan.ports[1].join(GROUP, 5000)?, lan.ports[2].tap()?);
    lan.ports[0].sender(1)?.send_to(b"all", (GROUP, 5000))?;
    assert_eq!(member.read_timeout()?, Some(DEADLINE));
    assert_eq!(member.recv(&mut [0; 16])?, 3);
    bystander.wait_for("the flooded copy", |frame| frame.is_data_for(GROUP))?;
    Ok(())
}

#[test]
fn dropping_removes_files_processes_and_their_descendants() -> Result<()> {
    let Some(lab) = Lab::for_test("pith")? else { return Ok(()) };
    let process = lab.host("h")?.spawn(Command::new("sh").args(["-c", "sleep 600 & wait"]))?;
    let (grandchild, _) = wait_for("sleep to start", || Ok(process.children()?.pop()))?;
    let dir = lab.dir().to_owned();
    drop((lab, process));
    assert!(!dir.exists());
    // A zombie has no namespaces.
    let namespace = format!("/proc/{grandchild}/ns/net");
    wait_until("sleep to end", || Ok(!Path::new(&namespace).exists()))
}
