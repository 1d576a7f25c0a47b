//! What the tests of the link protocols share: devices, captures and damaged input.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket};
use ipnet::Ipv4Net;
use pcap_file::pcap::PcapReader;
use pith_ipc::{Mac, PortId};

use crate::network::{Address, Device};
use crate::settings::{Cbt, CbtTimers, Interface, Settings, Version};
use crate::{Packet, Protocol, Time};

pub const PORT: PortId = PortId(0);

pub fn at(seconds: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(seconds)
}

pub fn seconds(time: Time) -> f64 {
    (time - Time::ZERO).as_secs_f64()
}

/// An address on the subnet 10.0.0.0/24.
pub const fn lan(last: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, last)
}

/// An Ethernet that is up, with one address in a /24.
pub fn device(local: Ipv4Addr) -> Device {
    let addresses = vec![Address { local, subnet: Ipv4Net::new_assert(local, 24).trunc() }];
    Device { ifindex: 2, up: true, multicast: true, mac: Mac([2; 6]), mtu: 1500, addresses }
}

/// A router with the one interface [`PORT`].
pub fn settings() -> Settings {
    let (version, timers) = (Version::V2, CbtTimers::new(Version::V2, None, |_| None));
    Settings {
        run_dir: PathBuf::new(),
        interfaces: vec![Interface::new("eth0")],
        igmp: Default::default(),
        cbt: Cbt { version, cores: Vec::new(), bootstrap: None, timers, originations: Vec::new() },
        pim: Default::default(),
        static_routes: Vec::new(),
        multicast_table: None,
        max_groups: 65_536,
    }
}

/// The bytes of hexadecimal digits, which may be spaced at will.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |start| u8::from_str_radix(&digits[start..start + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// Cuts, lengthens or overwrites a message in a few places.
pub fn damage(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.u8(1..4) {
        let place = rng.usize(..=bytes.len());
        match (rng.u8(..8), bytes.get_mut(place)) {
            (0, _) => bytes.truncate(place),
            (1, _) | (_, None) => bytes.extend((0..rng.u8(1..24)).map(|_| rng.u8(..))),
            (2, Some(byte)) => *byte = if rng.bool() { 0 } else { u8::MAX },
            (3, Some(byte)) => *byte = rng.u8(..),
            (_, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        }
    }
}

/// Mends the checksum in the third and fourth bytes of a message, so that damage gets past it.
pub fn seal(bytes: &mut [u8]) {
    if bytes.len() >= 4 {
        bytes[2..4].fill(0);
        let sum = crate::reader::checksum(bytes);
        bytes[2..4].copy_from_slice(&sum);
    }
}

/// Brings a journal up to date with what `poll` has, and says how many records that took.
pub fn write<S: Ord, M>(
    journal: &mut BTreeMap<S, M>,
    poll: impl FnMut() -> Option<(S, Option<M>)>,
) -> usize {
    let record = |(subject, memory): (S, Option<M>)| match memory {
        Some(memory) => journal.insert(subject, memory),
        None => journal.remove(&subject),
    };
    std::iter::from_fn(poll).map(record).count()
}

/// The IP payloads of a file in `PITH_CAPTURES`, as if they had arrived on [`PORT`] from time zero.
/// Without that directory the test is skipped, or in CI fails.
pub fn capture(name: &str, protocol: Protocol) -> Option<Vec<(Time, Packet)>> {
    let Some(directory) = std::env::var_os("PITH_CAPTURES") else {
        let complaint = format!("PITH_CAPTURES is not set, so {name} cannot be replayed");
        assert!(std::env::var_os("CI").is_none(), "{complaint}");
        // Unlike `eprintln!`, this is not swallowed when the test passes.
        writeln!(std::io::stderr(), "SKIPPED: {complaint}").unwrap();
        return None;
    };
    let file = File::open(PathBuf::from(directory).join(name)).unwrap();
    let mut reader = PcapReader::new(file).unwrap();
    let (mut packets, mut start) = (Vec::new(), None);
    while let Some(frame) = reader.next_packet() {
        let frame = frame.unwrap();
        let elapsed = frame.timestamp.saturating_sub(*start.get_or_insert(frame.timestamp));
        packets.push((Time::ZERO + elapsed, unwrap_frame(&frame.data, protocol)));
    }
    Some(packets)
}

pub fn unwrap_frame(frame: &[u8], protocol: Protocol) -> Packet {
    let Some(NetSlice::Ipv4(ip)) = SlicedPacket::from_ethernet(frame).unwrap().net else {
        panic!("a captured frame is not IPv4");
    };
    let (source, destination) = (ip.header().source_addr(), ip.header().destination_addr());
    let payload = ip.payload().payload.to_vec();
    Packet {
        ttl: ip.header().ttl(),
        ..Packet::on_link(protocol, PORT, source, destination, payload)
    }
}

/// An address beneath the logical subnet.
pub const fn underlay(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, host)
}

/// The LAN as a logical subnet, on which we are host 5 and the peers are hosts 1 to 4.
pub fn subnet() -> crate::lis::Settings {
    crate::lis::Settings {
        address: ipnet::Ipv4Net::new_assert(lan(5), 24),
        vni: 7,
        local: underlay(5),
        peers: (1..=4).map(underlay).collect(),
        mtu: None,
        circuit: crate::lis::Circuit::Dedicated,
    }
}
