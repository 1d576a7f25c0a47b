//! Control messages that no host's kernel would send, put straight on a wire.

use anyhow::Result;
use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header};
use pith_bench::lab::Tap;
use pith_bench::traffic::group_mac;
use pith_controlplane::cbt;
use pith_controlplane::igmp::wire::{Message, Record, RecordKind};
use pith_controlplane::settings::Version;

use super::{Interface, Ipv4Addr};

/// Sends from one interface, under any address.
pub struct Speaker {
    pub address: Ipv4Addr,
    mac: [u8; 6],
    tap: Tap,
}

impl Speaker {
    pub fn new(port: &Interface) -> Result<Self> {
        Ok(Self { address: port.address, mac: port.mac, tap: port.tap()? })
    }

    /// One IGMPv3 report that joins these groups.
    pub fn report(&self, groups: impl IntoIterator<Item = Ipv4Addr>) -> Result<()> {
        let join = |group| Record { kind: RecordKind::ToExclude, group, sources: Vec::new() };
        let report = Message::V3Report(groups.into_iter().map(join).collect());
        self.send(IpNumber::IGMP, report.destination(), &report.encode())
    }

    /// A JOIN_REQUEST of CBT version 2.
    pub fn join(&self, group: Ipv4Addr, core: Ipv4Addr) -> Result<()> {
        let scopes = vec![cbt::scope::Scope::any_source(group)];
        let request =
            cbt::wire::Request { scopes, originator: self.address, options: Default::default() };
        let join = cbt::wire::Message::Join(core, request).encode(Version::V2, 1480).concat();
        self.send(IpNumber(7), cbt::wire::ALL_CBT_ROUTERS, &join)
    }

    fn send(&self, protocol: IpNumber, to: Ipv4Addr, payload: &[u8]) -> Result<()> {
        let (source, destination) = (self.mac, group_mac(to));
        let ethernet = Ethernet2Header { source, destination, ether_type: EtherType::IPV4 };
        let length = payload.len().try_into()?;
        let mut ip = Ipv4Header::new(length, 1, protocol, self.address.octets(), to.octets())?;
        ip.header_checksum = ip.calc_header_checksum();
        self.tap.send(&[&ethernet.to_bytes()[..], &ip.to_bytes(), payload].concat())
    }
}
