//! A host's IGMPv3 reports, made by hand: the kernel would delay them, and so the measurement.

use std::net::Ipv4Addr;

use anyhow::Result;
use etherparse::checksum::Sum16BitWords;
use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header};

use crate::lab::Interface;
use crate::traffic::{Addresses, group_mac};

const ALL_IGMPV3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);
const MEMBERSHIP_REPORT: u8 = 0x22;
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// The records with no sources that fit in an MTU of 1500.
const RECORDS: usize = (1500 - 24 - 8) / 8;

/// The type of a group record with no sources (RFC 3376, 4.2.12).
#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    /// CHANGE_TO_INCLUDE_MODE.
    Leave = 3,
    /// CHANGE_TO_EXCLUDE_MODE.
    Join = 4,
}

/// The frames that report one change for all of `groups`.
pub(super) fn frames(host: &Interface, change: Change, groups: Addresses) -> Result<Vec<Vec<u8>>> {
    let (source, destination) = (host.mac, group_mac(ALL_IGMPV3_ROUTERS));
    let ethernet = Ethernet2Header { source, destination, ether_type: EtherType::IPV4 };
    let frame = |groups: &[Ipv4Addr]| {
        let message = message(change, groups);
        let (from, to) = (host.address.octets(), ALL_IGMPV3_ROUTERS.octets());
        let mut ip = Ipv4Header::new(0, 1, IpNumber::IGMP, from, to)?;
        ip.options = ROUTER_ALERT.into();
        ip.set_payload_len(message.len())?;
        ip.header_checksum = ip.calc_header_checksum();
        Ok([&ethernet.to_bytes()[..], &ip.to_bytes(), &message].concat())
    };
    groups.iter().collect::<Vec<_>>().chunks(RECORDS).map(frame).collect()
}

fn message(change: Change, groups: &[Ipv4Addr]) -> Vec<u8> {
    let mut message = vec![MEMBERSHIP_REPORT, 0, 0, 0, 0, 0];
    message.extend((groups.len() as u16).to_be_bytes());
    for group in groups {
        message.extend([change as u8, 0, 0, 0]);
        message.extend(group.octets());
    }
    let checksum = Sum16BitWords::new().add_slice(&message).ones_complement();
    message[2..4].copy_from_slice(&checksum.to_ne_bytes());
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_is_laid_out_as_in_the_rfc() {
        let expected = [0x22, 0, 0xe9, 0xfb, 0, 0, 0, 1, 4, 0, 0, 0, 239, 1, 1, 1];
        assert_eq!(message(Change::Join, &[Ipv4Addr::new(239, 1, 1, 1)]), expected);
    }
}
