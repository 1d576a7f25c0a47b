//! The IP header of control packets.

use etherparse::{IpDscp, IpNumber, Ipv4Header, Ipv4Slice, UdpHeader};
use pith_ipc::PortId;

use super::event::Event;
use crate::{Packet, Protocol};

/// Where single-hop BFD is sent (RFC 5881, 4).
pub const BFD_PORT: u16 = 3784;
/// Where its source ports begin. Each interface has its own.
const BFD_SOURCE_PORTS: u16 = 49_152;
pub const CBT: IpNumber = IpNumber(7);
/// RFC 2113, 2.1.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

/// Checks an IGMP, CBT or PIM packet, and strips its header, options and padding.
pub fn parse(port: Option<PortId>, bytes: &[u8]) -> Result<Packet, Event> {
    let ip = Ipv4Slice::from_slice(bytes).map_err(|_| Event::IpMalformed)?;
    let header = ip.header();
    if etherparse::checksum::Sum16BitWords::new().add_slice(header.slice()).ones_complement() != 0 {
        return Err(Event::IpBadChecksum);
    }
    if header.is_fragmenting_payload() {
        return Err(Event::IpFragment);
    }
    let protocol = match header.protocol() {
        IpNumber::IGMP => Protocol::Igmp,
        CBT => Protocol::Cbt,
        IpNumber::PIM => Protocol::Pim,
        _ => return Err(Event::IpMalformed),
    };
    let (source, destination) = (header.source_addr(), header.destination_addr());
    let payload = ip.payload().payload.to_vec();
    Ok(Packet { protocol, port, source, destination, ttl: header.ttl(), payload })
}

/// Replaces the contents of `buffer` with the whole IP packet. `None` if it is too long for one.
pub fn emit(packet: &Packet, buffer: &mut Vec<u8>) -> Option<()> {
    let mut ip = Ipv4Header {
        dscp: IpDscp::CS6,
        time_to_live: packet.ttl,
        source: packet.source.octets(),
        destination: packet.destination.octets(),
        ..Ipv4Header::default()
    };
    let mut udp = None;
    match packet.protocol {
        Protocol::Igmp => (ip.protocol, ip.options) = (IpNumber::IGMP, ROUTER_ALERT.into()),
        Protocol::Cbt => ip.protocol = CBT,
        Protocol::Pim => ip.protocol = IpNumber::PIM,
        Protocol::Bfd => {
            ip.protocol = IpNumber::UDP;
            let from = BFD_SOURCE_PORTS + packet.port?.0;
            udp = Some(UdpHeader::with_ipv4_checksum(from, BFD_PORT, &ip, &packet.payload).ok()?);
        }
    }
    let udp_length = udp.as_ref().map_or(0, UdpHeader::header_len);
    ip.set_payload_len(udp_length + packet.payload.len()).ok()?;
    buffer.clear();
    ip.write(buffer).ok()?;
    buffer.extend(udp.iter().flat_map(UdpHeader::to_bytes));
    buffer.extend(&packet.payload);
    Some(())
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    /// An IGMPv2 query from 10.0.0.1, with Router Alert.
    const QUERY: [u8; 32] = [
        0x46, 0xc0, 0, 32, 0, 0, 0x40, 0, 1, 2, 0xfa, 0x15, 10, 0, 0, 1, 224, 0, 0, 1, //
        0x94, 4, 0, 0, //
        0x11, 100, 0xee, 0x9b, 0, 0, 0, 0,
    ];

    fn packet(protocol: Protocol) -> Packet {
        let (source, destination) = (Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(224, 0, 0, 1));
        Packet::on_link(protocol, PortId(2), source, destination, QUERY[24..].to_vec())
    }

    #[test]
    fn igmp_leaves_with_router_alert_and_arrives_without_options_or_padding() {
        let mut bytes = vec![0xff; 3];
        emit(&packet(Protocol::Igmp), &mut bytes).unwrap();
        assert_eq!(bytes, QUERY);
        bytes.resize(46, 0xaa);
        assert_eq!(parse(Some(PortId(2)), &bytes), Ok(packet(Protocol::Igmp)));
    }

    #[test]
    fn bfd_has_the_ports_and_ttl_of_rfc_5881() {
        let mut bytes = Vec::new();
        emit(&packet(Protocol::Bfd), &mut bytes).unwrap();
        assert_eq!(bytes[8..10], [255, 17]);
        assert_eq!(bytes[20..26], [0xc0, 2, 0x0e, 0xc8, 0, 16]);
    }

    #[test]
    fn each_fault_has_its_name() {
        let changed = |edits: &[(usize, u8)]| {
            let mut bytes = QUERY;
            edits.iter().for_each(|(index, value)| bytes[*index] = *value);
            parse(None, &bytes).unwrap_err()
        };
        assert_eq!(changed(&[(8, 2)]), Event::IpBadChecksum);
        assert_eq!(changed(&[(6, 0x20), (10, 0x1a), (11, 0x16)]), Event::IpFragment);
        assert_eq!(changed(&[(9, 3), (11, 0x14)]), Event::IpMalformed);
        assert!((0..32).all(|length| parse(None, &QUERY[..length]) == Err(Event::IpMalformed)));
    }
}
