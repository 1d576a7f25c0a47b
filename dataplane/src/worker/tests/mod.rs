//! The worker on rings in memory. `etherparse` builds what goes in and checks what comes out.

mod allocator;
mod chaos;
mod datagrams;
mod jumbo;
mod observation;
mod pim;
mod policy;
mod replication;
mod tunnels;

use std::net::Ipv4Addr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use pith_ipc::counters::Counter;
use pith_ipc::{Entry, Key, LinkId, Mac, Port, PortId, Update};
use strum::IntoEnumIterator;

use super::{InMemory, Opening};
use crate::WorkerSettings;
use crate::frames::Frame;

const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 129, 2, 3);
const RING: u32 = 64;

struct Router {
    inner: InMemory,
    ports: u16,
    frames: usize,
}

impl Router {
    /// A router on which [`GROUP`] goes from any port to all the others.
    fn new(ports: u16) -> Self {
        let settings =
            WorkerSettings { rx_ring: RING, tx_ring: RING, batch: 16, ..WorkerSettings::new(0) };
        let inner = InMemory::new(ports, 16, &settings).unwrap();
        let mut router = Self { frames: inner.worker.idle_frames(), inner, ports };
        let all: Vec<_> = (0..ports).map(LinkId).collect();
        router.set(
            Key::any_source(GROUP),
            Entry { accept: all.clone(), outputs: all, ..Entry::default() },
        );
        router
    }

    fn apply(&mut self, update: Update) {
        self.inner.apply(&update).unwrap();
    }

    fn set(&mut self, key: Key, entry: Entry) {
        self.apply(Update::Entry(key, Some(entry)));
    }

    /// Leaves the last port's queue to another router's worker.
    fn hand_over(&mut self, port: u16, to: &Self) {
        let mut offered = [Frame::default(); RING as usize];
        self.inner.worker.close(PortId(port))[0].fill.consume(&mut offered);
        self.inner.worker.reclaim(&offered);
        let owner = Some(to.inner.mailbox.clone());
        self.inner
            .worker
            .open(PortId(port), Opening { queues: vec![], owner, rx_share: 0, tx_share: 8 });
        self.ports = port;
    }

    fn step(&mut self) -> usize {
        allocator::without_allocating(|| self.inner.worker.step())
    }

    fn edit_port(&mut self, id: u16, edit: impl FnOnce(&mut Port)) {
        let mut port = InMemory::port(PortId(id));
        edit(&mut port);
        self.inner.apply(&Update::Port(PortId(id), Some(port))).unwrap();
    }

    /// Has frames arrive together on a port, and lets the worker finish with them.
    fn receive(&mut self, port: u16, packets: &[Vec<u8>]) {
        let (rings, memory) = self.inner.worker.device(PortId(port)).unwrap();
        for packet in packets {
            let mut chain = vec![Frame::default(); memory.needed_for(packet.len())];
            assert_eq!(rings.fill.consume(&mut chain), chain.len(), "no frame is on offer");
            memory.scatter(&[packet], &mut chain);
            rings.rx.produce(&chain);
        }
        while self.step() > 0 {}
    }

    /// Has a port's device send all that it was given.
    fn sent(&mut self, port: u16) -> Vec<Vec<u8>> {
        let (rings, memory) = self.inner.worker.device(PortId(port)).unwrap();
        let mut frames = vec![Frame::default(); rings.tx.waiting()];
        rings.tx.consume(&mut frames);
        rings.completion.produce(&frames);
        let mut bytes = |frame: &Frame| memory.packet(*frame).to_vec();
        let packets = Frame::chains(&frames)
            .map(|chain| chain.iter().flat_map(&mut bytes).collect())
            .collect();
        self.step();
        packets
    }

    /// What leaves by port 1 when these arrive on port 0.
    fn pass(&mut self, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
        self.receive(0, packets);
        self.sent(1)
    }

    fn count(&self, port: u16, counter: Counter) -> u64 {
        self.inner.shared.region.total(PortId(port), counter)
    }

    /// Every drop so far, as port, reason and number.
    fn drops(&self) -> Vec<(u16, Counter, u64)> {
        let reasons = || Counter::iter().filter(|counter| counter.is_drop());
        let all = (0..self.ports)
            .flat_map(|port| reasons().map(move |why| (port, why, self.count(port, why))));
        all.filter(|(.., count)| *count > 0).collect()
    }
}

/// Every test ends by showing that no frame has leaked.
impl Drop for Router {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (0..self.ports).for_each(|port| drop(self.sent(port)));
            assert_eq!(self.inner.worker.idle_frames(), self.frames);
        }
    }
}

fn payload(size: usize) -> Vec<u8> {
    (0..size).map(|offset| (size + offset * 7) as u8).collect()
}

/// A frame to [`GROUP`] with TTL 8 and DF, unless `edit` changes that.
fn edited(payload: &[u8], edit: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let mut ip = Ipv4Header::new(0, 8, IpNumber::UDP, SOURCE.octets(), GROUP.octets()).unwrap();
    edit(&mut ip);
    let (mut frame, ip) = (Vec::new(), IpHeaders::Ipv4(ip, Default::default()));
    PacketBuilder::ethernet2([6; 6], [7; 6]).ip(ip).udp(1, 2).write(&mut frame, payload).unwrap();
    frame
}

fn datagram(size: usize) -> Vec<u8> {
    edited(&payload(size), |_| {})
}

fn to(group: Ipv4Addr) -> Vec<u8> {
    edited(&[], |ip| ip.destination = group.octets())
}

fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat()
}

/// A frame as it is when its sender has left the UDP checksum to offload.
fn unfinished(frame: &[u8]) -> Vec<u8> {
    let pseudo = Sum16BitWords::new()
        .add_slice(&frame[26..34])
        .add_2bytes([0, 17])
        .add_slice(&frame[38..40]);
    [&frame[..40], &(!pseudo.ones_complement()).to_ne_bytes(), &frame[42..]].concat()
}

fn entry(accept: &[u16], outputs: &[u16]) -> Entry {
    let links = |ids: &[u16]| ids.iter().copied().map(LinkId).collect();
    Entry { accept: links(accept), outputs: links(outputs), ..Entry::default() }
}

/// A frame's IP header, whose checksum must be right, and its payload.
fn parse(frame: &[u8]) -> (Ipv4Header, &[u8]) {
    let (header, rest) = Ipv4Header::from_slice(&frame[14..]).unwrap();
    assert_eq!(header.header_checksum, header.calc_header_checksum());
    let length = header.payload_len().unwrap().into();
    (header, &rest[..length])
}

fn framed(to: Mac, from: Mac, mut header: Ipv4Header, payload: &[u8]) -> Vec<u8> {
    header.set_payload_len(payload.len()).unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&to.0[..], &from.0, &[8, 0], &header.to_bytes(), payload].concat()
}

/// What a frame should be when it has been forwarded to a port.
fn forwarded(frame: &[u8], port: u16) -> Vec<u8> {
    let (mut header, payload) = parse(frame);
    header.time_to_live -= 1;
    let [_, b, c, d] = header.destination;
    framed(Mac([1, 0, 0x5e, b & 0x7f, c, d]), InMemory::port(PortId(port)).mac, header, payload)
}
