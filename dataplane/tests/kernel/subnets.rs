//! A logical subnet whose peers are the kernel's own vxlan devices.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use anyhow::Result;
use pith_bench::lab::{Interface, Node, Wire, wait_until};
use pith_dataplane::WorkerSettings;
use pith_ipc::channel::FrameReceiver;
use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, Entry, Key, LinkId, Mac, Peer, PortId, Senders, Update, VXLAN_OVERHEAD};

use crate::rig::{
    GROUP, Plane, Star, UDP_PORT, cpu, deliver, describe, expect, held, ifindex, undisturbed,
    unicast,
};

const LAN: u16 = 0;
const SUBNET: u16 = 1;
const VNI: u32 = 7;
const PEERS: [LinkId; 2] = [LinkId(2000), LinkId(2001)];

/// A router with a LAN, and two peers, each over a device that is no configured port.
struct Cloud {
    plane: Plane,
    own: Interface,
    peers: Vec<Interface>,
    star: Star,
}

fn vxlan(node: &Node, vni: u32, host: u8, remotes: &[Ipv4Addr]) -> Result<Interface> {
    let name = format!("vx{vni}");
    node.ip(&format!("link add {name} up mtu 1450 type vxlan id {vni} dstport 4789"))?;
    node.ip(&format!("address add 172.16.{vni}.{host}/24 dev {name}"))?;
    for remote in remotes {
        node.sh(&format!("bridge fdb append 00:00:00:00:00:00 dev {name} dst {remote}"))?;
    }
    describe(node, &name, &format!("172.16.{vni}.{host}/24"))
}

impl Cloud {
    fn new(pim: bool) -> Result<Option<Self>> {
        Self::on(Wire::default(), pim)
    }

    fn on(wire: Wire, pim: bool) -> Result<Option<Self>> {
        let Some(mut star) = Star::new(&[wire; 3])? else { return Ok(None) };
        let own = vxlan(&star.router, VNI, 1, &[star.hosts[1].address, star.hosts[2].address])?;
        let peer =
            |n: usize| vxlan(&star.hosts[n].node, VNI, 1 + n as u8, &[star.ports[n].address]);
        let peers = vec![peer(1)?, peer(2)?];
        let mtu = format!("mtu {}", wire.mtu - VXLAN_OVERHEAD);
        peers.iter().chain([&own]).try_for_each(|end| end.set(&mtu))?;
        star.settings.interfaces = vec![star.ports[0].name.clone(), own.name.clone()];
        star.settings.subnets = vec![PortId(SUBNET)];
        // The least that `check` allows, which under PIM must do for the underlays too.
        let frames = pim.then_some(6208);
        star.settings.workers = vec![WorkerSettings { frames, ..WorkerSettings::new(cpu()) }];
        let mut plane = Plane::start(&star.router, &star.settings)?;
        plane.announce_as(LAN, &star.ports[0], pim)?;
        plane.announce_as(SUBNET, &own, pim)?;
        let addresses = star.ports.iter().chain([&own]).map(|port| port.address);
        plane.send(Update::LocalAddresses(addresses.collect()))?;
        for (link, (near, far)) in PEERS.into_iter().zip(star.ports.iter().zip(&star.hosts).skip(1))
        {
            let peer = Peer {
                port: PortId(SUBNET),
                vni: VNI,
                local: near.address,
                remote: far.address,
                underlay: Some(ifindex(near)?),
                next_hop: Some(Mac(far.mac)),
            };
            plane.send(Update::Adjacency(link, Some(Adjacency::Vxlan(peer))))?;
        }
        let mut cloud = Self { plane, own, peers, star };
        cloud.route(pim, &[LinkId(LAN), LinkId(SUBNET), PEERS[0], PEERS[1]])?;
        cloud.plane.wait_until_open()?;
        cloud.plane.settle()?;
        Ok(Some(cloud))
    }

    fn route(&mut self, pim: bool, outputs: &[LinkId]) -> Result<()> {
        let (group, source) = (GROUP.into(), Default::default());
        let key = if pim { Key::Pim { group, source } } else { Key::Flow { group, source } };
        let accept = vec![LinkId(LAN), LinkId(SUBNET)];
        let entry = Entry { accept, outputs: outputs.to_vec(), ..Entry::default() };
        self.plane.send(Update::Entry(key, Some(entry)))?;
        self.plane.settle()
    }
}

#[test]
fn kernel_peers_send_and_receive_and_strangers_do_not() -> Result<()> {
    let Some(mut cloud) = Cloud::new(false)? else { return Ok(()) };
    let Cloud { plane, peers, star, own } = &mut cloud;
    let (lan, tap) = (&star.hosts[0], star.hosts[1].tap()?);
    let mut ring = FrameReceiver::all(&plane.client.shared.region).remove(0);
    // The last is in fragments, which are too large for the subnet and are cut again.
    deliver(lan, &[&peers[0], &peers[1]], &[0, 1, 1422, 4000].repeat(10))?;
    wait_until("the second peer's report", || {
        let frame = ring.receive_from()?;
        Ok(frame.is_some_and(|it| (it.port, it.peer) == (PortId(SUBNET), Some(PEERS[1]))))
    })?;
    let sent = plane.count(SUBNET, Counter::TxPackets);
    deliver(&peers[0], &[lan, &peers[1]], &[0, 1, 1422])?;
    plane.wait_for_count(SUBNET, Counter::TxPackets, sent + 3)?;
    plane.wait_for_count(SUBNET, Counter::Decapsulated, 3)?;
    lan.sender(8)?.send_to(&[0; 1423], (GROUP, UDP_PORT))?;
    plane.wait_for_count(SUBNET, Counter::TooBig, 2)?;

    tap.drain()?;
    let mut source_ports = HashSet::new();
    for source in 1..=8 {
        let from = Ipv4Addr::new(192, 0, 2, source);
        lan.tap()?.send(&crate::rig::udp_frame(from, GROUP, b"spread", |_| ())?)?;
        let frame = tap.wait_for("a copy", |frame| frame.0.ends_with(b"spread"))?;
        source_ports.insert(u16::from_be_bytes([frame.0[34], frame.0[35]]));
    }
    assert!(source_ports.len() > 4 && source_ports.iter().all(|port| *port >= 49152));

    // Unicast and other VNIs are the kernel's.
    let other = vxlan(&star.router, VNI + 1, 1, &[star.hosts[1].address])?;
    let far = vxlan(&star.hosts[1].node, VNI + 1, 2, &[star.ports[1].address])?;
    unicast(&peers[0], own)?;
    unicast(&far, &other)?;

    assert_eq!(plane.count(SUBNET, Counter::NotAPeer), 0);
    let stranger = vxlan(&lan.node, VNI, 9, &[star.ports[0].address])?;
    stranger.sender(8)?.send_to(b"refused", (GROUP, UDP_PORT))?;
    wait_until("a refusal", || Ok(plane.count(SUBNET, Counter::NotAPeer) > 0))?;
    assert_eq!(plane.count(SUBNET, Counter::Decapsulated), 3);
    plane.wait_for_every_frame()
}

#[test]
fn pim_relays_nothing_between_peers_and_tunnels_cross_the_subnet() -> Result<()> {
    let Some(mut cloud) = Cloud::new(true)? else { return Ok(()) };
    let Cloud { plane, peers, star, own } = &mut cloud;
    deliver(&peers[0], &[&star.hosts[0]], &[100; 5])?;
    assert_eq!(plane.count(SUBNET, Counter::TxPackets), 0);

    // Its report has shown which peer has this station.
    let (local, remote, link) = (own.address, peers[1].address, LinkId(3000));
    let (_member, tap) = (peers[1].join(GROUP, UDP_PORT)?, peers[1].tap()?);
    wait_until("a report", || Ok(plane.count(SUBNET, Counter::ControlFrames) > 0))?;
    let register =
        Adjacency::Register { port: PortId(SUBNET), mac: Mac(peers[1].mac), local, remote };
    plane.send(Update::Adjacency(link, Some(register)))?;
    let key = Key::Pim { group: GROUP.into(), source: Default::default() };
    plane.send(Update::Entry(
        key,
        Some(Entry { senders: Senders::Tunnel(link), ..Entry::default() }),
    ))?;
    plane.settle()?;
    star.hosts[0].sender(8)?.send_to(b"registered", (GROUP, UDP_PORT))?;
    let frame = tap.wait_for("the Register", |frame| frame.0.ends_with(b"registered"))?;
    assert_eq!(
        frame.ipv4().map(|ip| (ip.protocol.0, ip.destination)),
        Some((103, remote.octets()))
    );
    plane.wait_for_count(SUBNET, Counter::TxPackets, 1)
}

#[test]
fn the_routers_own_programs_send_and_receive_once() -> Result<()> {
    let Some(mut cloud) = Cloud::new(false)? else { return Ok(()) };
    cloud.route(false, &[LinkId(LAN), LinkId(SUBNET), PEERS[0]])?;
    let Cloud { plane, peers, star, own } = &mut cloud;
    let (lan, sizes) = (&star.hosts[0], [0, 1, 1400, 4000].repeat(5));
    let unasked = peers[1].tap()?;
    for (port, interface) in [(SUBNET, &*own), (LAN, &star.ports[0])] {
        plane.send(Update::Listeners(vec![(PortId(port), GROUP)]))?;
        plane.settle()?;
        deliver(&peers[0], &[interface, lan], &sizes)?;
        deliver(lan, &[interface, &peers[0]], &sizes)?;
        // The kernel loops a program's datagrams back by itself.
        deliver(interface, &[interface, lan, &peers[0]], &sizes)?;
        plane.wait_for_count(port, Counter::Delivered, 60)?;
        plane.wait_for_count(port, Counter::Originated, 30)?;
    }
    assert!(!unasked.drain()?.iter().any(|frame| frame.is_data_for(GROUP)));

    let member = star.ports[0].join(GROUP, UDP_PORT)?;
    lan.sender(1)?.send_to(b"next door", (GROUP, UDP_PORT))?;
    expect(&member, b"next door")?;
    plane.wait_for_every_frame()
}

#[test]
fn jumbo_frames_cross_a_subnet_and_reach_the_routers_programs() -> Result<()> {
    let Some(mut cloud) = Cloud::on(Wire { mtu: 9000, ..Wire::default() }, false)? else {
        return Ok(());
    };
    let Cloud { plane, peers, star, own } = &mut cloud;
    // Around the end of one frame with and without the envelope, and the most that fits.
    let (lan, sizes) = (&star.hosts[0], [100, 1700, 1701, 1750, 1751, 8922]);
    plane.send(Update::Listeners(vec![(PortId(SUBNET), GROUP)])).and(plane.settle())?;
    deliver(lan, &[&peers[0], &peers[1], own], &sizes)?;
    deliver(&peers[0], &[lan, &peers[1], own], &sizes)?;
    deliver(own, &[lan, &peers[0]], &sizes)?;
    assert_eq!(plane.count(SUBNET, Counter::Fragmented), 0);
    plane.wait_for_every_frame()
}

#[test]
fn an_underlay_stays_open_through_reloads_until_its_subnet_goes() -> Result<()> {
    let Some(mut cloud) = Cloud::new(false)? else { return Ok(()) };
    let Cloud { plane, peers, star, .. } = &mut cloud;
    let (names, mut configured) = (plane.names()?, star.settings.clone());
    configured.interfaces.push(star.ports[1].name.clone());
    undisturbed(&star.hosts[0], &peers[0], || {
        for (settings, helpers) in [(&configured, 1), (&star.settings, 2)] {
            plane.handle.reconfigure(settings.clone())?;
            assert_eq!(plane.describe()?.ports.iter().filter(|it| it.helper).count(), helpers);
            assert_eq!(plane.names()?, names);
        }
        Ok(())
    })?;
    star.settings.interfaces.pop();
    star.settings.subnets.clear();
    plane.handle.reconfigure(star.settings.clone())?;
    assert_eq!(plane.names()?, names[..1]);
    wait_until("the underlay to be released", || Ok(held(&star.ports[1])? == (false, false)))
}
