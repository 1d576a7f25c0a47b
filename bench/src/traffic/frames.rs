//! The frames of one run of a generator.
//!
//! The flows take turns: frame `n` belongs to flow `n % flows`, and has the sequence number
//! `n / flows`. So nothing is remembered for a flow, however many there are.

use std::net::Ipv4Addr;

use anyhow::Result;
use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header, UdpHeader};
use pith_ipc::Mac;

use super::{Addresses, Load, Stamp};

/// The bytes before the UDP payload.
pub(super) const HEADERS: usize = Ethernet2Header::LEN + Ipv4Header::MIN_LEN + UdpHeader::LEN;
/// The smallest frame that holds a [`Stamp`]. In larger ones, zeros follow it.
pub const MIN_FRAME: usize = HEADERS + Stamp::LEN;

/// The Ethernet address of a group (RFC 1112, 6.4).
pub fn group_mac(group: Ipv4Addr) -> [u8; 6] {
    Mac::of_group(group).0
}

#[derive(Debug)]
pub(super) struct Frames {
    mac: [u8; 6],
    ip: Ipv4Header,
    port: u16,
    groups: Addresses,
    sources: Addresses,
    run: u16,
    /// The frames that the run should have, if that is known.
    planned: Option<u64>,
}

impl Frames {
    pub(super) fn new(load: &Load, mac: [u8; 6], sources: Addresses) -> Result<Self> {
        let length = u16::try_from(load.size - HEADERS + UdpHeader::LEN)?;
        let ip = Ipv4Header::new(length, load.ttl, IpNumber::UDP, [0; 4], [0; 4])?;
        let (run, planned) = (fastrand::u16(..), load.planned());
        Ok(Self { mac, ip, port: load.port, groups: load.groups, sources, run, planned })
    }

    pub(super) fn flows(&self) -> u64 {
        u64::from(self.groups.count()) * u64::from(self.sources.count())
    }

    /// Whether the frames so far have told each flow's true length, if the run ends after `sent`.
    pub(super) fn announced(&self, sent: u64) -> bool {
        self.planned == Some(sent)
    }

    /// The start of the run's frame number `index`.
    pub(super) fn data(&mut self, index: u64, now: u64) -> [u8; MIN_FRAME] {
        let flows = self.flows();
        let remaining = self.planned.and_then(|all| ((all - index - 1) / flows).try_into().ok());
        let stamp =
            Stamp { end: false, run: self.run, sequence: index / flows, remaining, sent: now };
        self.frame(index % flows, &stamp)
    }

    /// The start of the end marker of a flow, in a run of `sent` frames.
    pub(super) fn end(&mut self, flow: u64, sent: u64, now: u64) -> [u8; MIN_FRAME] {
        let sequence = sent.saturating_sub(flow).div_ceil(self.flows());
        self.frame(flow, &Stamp { end: true, run: self.run, sequence, remaining: None, sent: now })
    }

    fn frame(&mut self, flow: u64, stamp: &Stamp) -> [u8; MIN_FRAME] {
        let (group, payload) = (self.groups.cycle(flow), stamp.encode());
        let (source, destination) = (self.mac, group_mac(group));
        let ethernet = Ethernet2Header { source, destination, ether_type: EtherType::IPV4 };
        self.ip.source = self.sources.cycle(flow / u64::from(self.groups.count())).octets();
        self.ip.destination = group.octets();
        self.ip.header_checksum = self.ip.calc_header_checksum();
        let (length, port) = (self.ip.total_len - Ipv4Header::MIN_LEN_U16, self.port);
        let mut udp = UdpHeader { source_port: port, destination_port: port, length, checksum: 0 };
        // The zeros after the stamp add nothing to the sum.
        udp.checksum = udp.calc_checksum_ipv4(&self.ip, &payload).unwrap_or(0);

        let (mut frame, mut at) = ([0; MIN_FRAME], 0);
        for part in [&ethernet.to_bytes()[..], &self.ip.to_bytes(), &udp.to_bytes(), &payload] {
            frame[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;
    use crate::traffic::{Counts, Tally};

    fn groups() -> Addresses {
        Addresses::groups(Ipv4Addr::new(239, 129, 2, 3), 3).unwrap()
    }

    /// Six flows of 200-byte frames.
    fn frames(count: Option<u64>) -> Frames {
        let sources = Addresses::sources(Ipv4Addr::new(10, 0, 0, 1), 2).unwrap();
        Frames::new(&Load { size: 200, count, ..Load::new(groups()) }, [2; 6], sources).unwrap()
    }

    fn tally(frames: impl IntoIterator<Item = [u8; MIN_FRAME]>) -> Counts {
        let mut tally = Tally::new(groups()).unwrap();
        for frame in frames {
            let (ip, _) = Ipv4Header::from_slice(&frame[Ethernet2Header::LEN..]).unwrap();
            tally.record(ip.source.into(), ip.destination.into(), &frame[HEADERS..], 0);
        }
        assert_eq!(tally.summary().flows, 6);
        tally.counts()
    }

    #[test]
    fn a_padded_frame_is_a_valid_datagram() {
        let mut frame = frames(None).data(4, 77).to_vec();
        frame.resize(200, 0);
        let mut expected = Vec::new();
        PacketBuilder::ethernet2([2; 6], [1, 0, 0x5e, 1, 2, 4])
            .ipv4([10, 0, 0, 2], [239, 129, 2, 4], 64)
            .udp(5001, 5001)
            .write(&mut expected, &frame[HEADERS..])
            .unwrap();
        assert_eq!(frame, expected);
    }

    #[test]
    fn flows_of_unequal_length_announce_it() {
        let mut frames = frames(Some(20));
        let counts = tally((0..9).map(|index| frames.data(index, 0)));
        assert_eq!((counts.received, counts.lost_at_tail), (9, 11));
    }

    #[test]
    fn end_markers_add_up_to_the_frames_sent() {
        let mut frames = frames(None);
        assert_eq!(tally((0..6).map(|flow| frames.end(flow, 20, 0))).lost, 20);
    }
}
