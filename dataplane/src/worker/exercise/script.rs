//! Reads any bytes as frames and updates.
//!
//! Most of what it makes is drawn from a few addresses and links, so that frames meet entries. The
//! rest is the bytes themselves. Past their end it reads zeros.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{
    Adjacency, Allowed, Entry, Guard, Home, Key, LinkId, Mac, Meter, Peer, Port, PortId,
    Rendezvous, Senders, Update,
};

use super::rig::{PORTS, SUBNET, TAG};
use crate::packet::envelope::Envelope;
use crate::packet::tunnel::Wrapping;
use crate::packet::{self, ETHERNET, Fragments, IP};
use crate::worker::InMemory;

const ADJACENCIES: u16 = 4;
const STATION: Mac = Mac([2, 0, 0, 0, 9, 9]);
const LOCAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// The peer on the logical subnet, which is reached by port 1.
const PEER: Peer = Peer {
    port: SUBNET,
    vni: 7,
    local: LOCAL,
    remote: Ipv4Addr::new(10, 0, 0, 1),
    underlay: Some(2),
    next_hop: Some(STATION),
};

pub struct Script<'a>(pub &'a [u8]);

impl Script<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    fn pick<T: Clone, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.below(N)].clone()
    }

    fn bytes(&mut self) -> &[u8] {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn port(&mut self) -> PortId {
        PortId(self.below(PORTS.into()) as u16)
    }

    fn adjacency_link(&mut self) -> LinkId {
        LinkId(LinkId::FIRST_ADJACENCY.0 + self.below(ADJACENCIES.into()) as u16)
    }

    fn links(&mut self) -> Vec<LinkId> {
        let chosen = u16::from_le_bytes([self.byte(), self.byte()]);
        let adjacencies = (0..ADJACENCIES).map(|number| LinkId::FIRST_ADJACENCY.0 + number);
        let all = (0..PORTS).chain(adjacencies).chain([LinkId::REGISTER.0]).enumerate();
        all.filter(|(bit, _)| chosen >> bit & 1 != 0).map(|(_, link)| LinkId(link)).collect()
    }

    fn source(&mut self) -> Ipv4Addr {
        Ipv4Addr::new(10, 0, 0, 1 + self.below(3) as u8)
    }

    fn group(&mut self) -> Ipv4Addr {
        Ipv4Addr::new(239, 0, 0, self.below(4) as u8)
    }

    fn sources(&mut self) -> Ipv4Net {
        Ipv4Net::new_assert(self.source(), self.pick([0, 0, 31, 32])).trunc()
    }

    fn groups(&mut self) -> Ipv4Net {
        Ipv4Net::new_assert(self.group(), self.pick([8, 31, 32, 32])).trunc()
    }

    /// An IP packet, as its header and its payload.
    fn datagram(&mut self) -> (Vec<u8>, Vec<u8>) {
        let mut header = vec![0; IP + self.pick([0, 0, 0, 8])];
        let size = self.pick([8, 8, 8, 8, 1200, 1650, 8800, 16_200]) + usize::from(self.byte());
        let total = (header.len() + size) as u16;
        header[0] = 0x40 | (header.len() / 4) as u8;
        header[2..4].copy_from_slice(&total.to_be_bytes());
        header[6] = self.pick([0, 0, 0x40, 0x20]);
        header[8] = self.pick([9, 9, 9, 9, 9, 9, 2, 1]);
        header[9] = self.pick([17, 17, 17, 17, 17, 17, 2, 103]);
        header[12..16].copy_from_slice(&self.source().octets());
        header[16..IP].copy_from_slice(&self.group().octets());
        header[IP..].fill_with(|| self.byte());
        packet::seal(&mut header);
        (header, vec![self.byte(); size])
    }

    /// A datagram, perhaps in a tunnel, in fragments and in an envelope, and perhaps damaged.
    pub fn frames(&mut self) -> Vec<Vec<u8>> {
        if self.one_in(16) {
            return vec![self.bytes().to_vec()];
        }
        let (mut header, mut payload) = self.datagram();
        if self.one_in(4) {
            let wrapping = self.pick([Wrapping::IpInIp, Wrapping::Register]);
            payload = [wrapping.shim(), &header, &payload].concat();
            header = wrapping.header(&payload, self.byte().into(), self.source(), LOCAL).to_vec();
        }
        let plain = Envelope::ethernet(self.pick([STATION, Mac([6; 6])]), None);
        let tagged = Envelope::ethernet(STATION, Some(TAG));
        let from_peer = Peer { local: PEER.remote, remote: LOCAL, ..PEER };
        let envelope = self.pick([plain, plain, tagged, plain.vxlan(STATION, &from_peer, STATION)]);
        let mut frames = Vec::new();
        let mut emit = |header: &[u8], payload: &[u8]| {
            let sealed = envelope.sealed(header, header.len() + payload.len(), STATION);
            frames.push([sealed.bytes(), header, payload].concat());
        };
        match Fragments::new(&header, &payload, self.pick([65_535, 65_535, 4000, 1000])) {
            Ok(fragments) => fragments.emit(emit),
            Err(_) => emit(&header, &payload),
        }
        frames.iter_mut().for_each(|frame| self.damage(frame, envelope.len()));
        frames
    }

    /// Perhaps changes a byte of the headers. If a checksum would show that, it is perhaps mended.
    fn damage(&mut self, frame: &mut Vec<u8>, envelope: usize) {
        while self.one_in(8) {
            let (at, value, start) =
                (self.below(100), self.byte(), self.pick([ETHERNET, envelope]));
            match frame.get_mut(at) {
                Some(byte) if value != 0 => *byte ^= value,
                _ => frame.truncate(at),
            }
            let length = frame.get(start).map_or(0, |first| usize::from(first & 0xf) * 4);
            if let Some(header) = frame.get_mut(start..start + length).filter(|_| length >= IP) {
                packet::seal(header);
            }
        }
    }

    /// An update that may be invalid, or none.
    pub fn update(&mut self) -> Option<Update> {
        let present = !self.one_in(5);
        Some(match self.below(24) {
            0..12 => Update::Entry(self.key(), present.then(|| self.entry())),
            12..16 => Update::Adjacency(self.adjacency_link(), present.then(|| self.adjacency())),
            16 | 17 => {
                let id = self.port();
                let mtu = self.pick([9000, 9000, 1500, 1500, 576, 68, 0, 65_535]);
                let (up, designated, pim) = (!self.one_in(8), !self.one_in(4), self.one_in(4));
                let subnets = vec![self.sources()];
                let port = Port { up, mtu, subnets, designated, pim, ..InMemory::port(id) };
                Update::Port(id, Some(port).filter(|_| present || up))
            }
            18 => {
                let (ranges, boundary) = (vec![self.groups()], vec![self.groups()]);
                let guard =
                    Guard { send: self.pick([Allowed::Any, Allowed::Only(ranges)]), boundary };
                Update::Guard(self.port(), Some(guard).filter(|_| self.one_in(2)))
            }
            19 | 20 => {
                let roots = Rendezvous { cores: vec![self.source()], hash_mask_len: self.byte() };
                let update = if self.one_in(2) { Update::Rps } else { Update::Rendezvous };
                update(self.groups(), present.then_some(roots))
            }
            21 | 22 => {
                let home = (self.sources(), self.pick([Home::Attached, Home::Inside]));
                let choices = [
                    Update::Homes(vec![home]),
                    Update::Listeners(vec![(self.port(), self.group())]),
                    Update::LocalAddresses(vec![self.source()]),
                    Update::Encapsulators(Allowed::Only(vec![self.sources()])),
                    Update::SyncBegin,
                    Update::SyncEnd,
                ];
                self.pick(choices)
            }
            _ => Update::decode(self.bytes(), PORTS.into()).ok()?,
        })
    }

    fn key(&mut self) -> Key {
        let (group, source, root) = (self.groups(), self.sources(), self.source());
        let (flow, pim) = (Key::Flow { group, source }, Key::Pim { group, source });
        self.pick([flow, flow, flow, pim, Key::Core(root), Key::Rp(root)])
    }

    fn entry(&mut self) -> Entry {
        let tunnel = Senders::Tunnel(self.adjacency_link());
        Entry {
            accept: self.links(),
            outputs: self.links(),
            senders: self.pick([Senders::Drop, Senders::Forward, tunnel, Senders::Register]),
            carried: vec![self.port()],
            decapsulate: !self.one_in(4),
            watch: self.one_in(4),
            meter: Some(Meter(u32::from(self.byte()) << 13)),
            border: self.one_in(2),
            switch: self.one_in(8).then(|| (self.port().into(), self.links())),
        }
    }

    fn adjacency(&mut self) -> Adjacency {
        let (port, mac, local, remote) = (self.port(), STATION, LOCAL, self.source());
        self.pick([
            Adjacency::Vxlan(PEER),
            Adjacency::Peer { port, mac },
            Adjacency::Tunnel { port, mac, local, remote },
            Adjacency::Register { port, mac, local, remote },
        ])
    }
}
