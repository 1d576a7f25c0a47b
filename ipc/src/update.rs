//! The messages that the control plane sends to the data plane.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{
    Adjacency, Allowed, Entry, Guard, Home, Key, LinkId, Port, PortId, Rendezvous, Senders,
};

/// One change to the data plane's state. `None` removes; every update is idempotent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update {
    /// The whole state follows. Forwarding goes on with the old one meanwhile.
    SyncBegin,
    /// Entries, rendezvous, adjacencies and policy not set since `SyncBegin` are stale: remove them.
    SyncEnd,
    /// A port's device changed, appeared or went.
    Port(PortId, Option<Port>),
    /// Every unicast address of this machine.
    LocalAddresses(Vec<Ipv4Addr>),
    /// A peer or tunnel. Entries may name one that is not set: its next hop is unknown.
    Adjacency(LinkId, Option<Adjacency>),
    /// The cores of a range of groups. The longest range that covers a group applies.
    Rendezvous(Ipv4Net, Option<Rendezvous>),
    /// A forwarding cache entry.
    Entry(Key, Option<Entry>),
    /// As `Rendezvous`, on the PIM side. A range with no candidates has no RP, and needs none.
    Rps(Ipv4Net, Option<Rendezvous>),
    /// Where all sources live. The longest prefix that covers a source applies.
    Homes(Vec<(Ipv4Net, Home)>),
    /// Every routable group that a program on this machine has joined, and on which port. The
    /// kernel gets, once, what arrives on that port or is sent to the port's own link. On a logical
    /// subnet, it gets only those arrivals that an entry takes, or that have a TTL of 1.
    Listeners(Vec<(PortId, Ipv4Addr)>),
    /// What a port refuses. One that has no guard refuses nothing.
    Guard(PortId, Option<Guard>),
    /// The outer sources from which IP-in-IP and Registers with data are taken.
    Encapsulators(Allowed),
    /// How long entries outlive the control plane; `None` is for ever.
    StaleTime(Option<Duration>),
}

/// Why a message was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidUpdate {
    /// The bytes are not an update.
    #[error("undecodable update: {0}")]
    Encoding(#[from] postcard::Error),
    /// The port is not among those configured.
    #[error("the update names port {0}, which is not configured")]
    UnknownPort(u16),
    /// A port stands where an adjacency must.
    #[error("link {0} is a port, not an adjacency")]
    NotAnAdjacency(u16),
    /// The prefix has host bits set, or is not multicast where it must be.
    #[error("{0} is not a valid prefix here")]
    Prefix(Ipv4Net),
    /// A set is out of order or repeats a member.
    #[error("a set in the entry is not sorted")]
    Unsorted,
}

impl Update {
    /// Replaces the contents of `buffer` with this update's encoding.
    pub fn encode(&self, buffer: &mut Vec<u8>) -> Result<(), InvalidUpdate> {
        buffer.clear();
        postcard::to_io(self, buffer)?;
        Ok(())
    }

    /// Reads and checks an update for a router with `ports` ports.
    pub fn decode(bytes: &[u8], ports: usize) -> Result<Self, InvalidUpdate> {
        let update: Self = postcard::from_bytes(bytes)?;
        update.check(ports)?;
        Ok(update)
    }

    /// Checks that the update makes sense on a router with `ports` ports.
    pub fn check(&self, ports: usize) -> Result<(), InvalidUpdate> {
        match self {
            Self::SyncBegin | Self::SyncEnd | Self::LocalAddresses(_) => Ok(()),
            Self::Listeners(all) => all.iter().try_for_each(|(port, _)| check_port(*port, ports)),
            Self::Encapsulators(_) | Self::StaleTime(_) => Ok(()),
            Self::Port(port, _) | Self::Guard(port, _) => check_port(*port, ports),
            Self::Adjacency(link, adjacency) => {
                check_adjacency(*link)?;
                adjacency.map_or(Ok(()), |adjacency| check_port(adjacency.port(), ports))
            }
            Self::Rendezvous(groups, _) | Self::Rps(groups, _) => check_groups(*groups),
            Self::Homes(homes) => homes.iter().try_for_each(|(prefix, _)| check_prefix(*prefix)),
            Self::Entry(key, entry) => {
                if let Key::Flow { group, source } | Key::Pim { group, source } = *key {
                    check_groups(group)?;
                    check_prefix(source)?;
                }
                entry.as_ref().map_or(Ok(()), |entry| check_entry(entry, ports))
            }
        }
    }
}

fn check_entry(entry: &Entry, ports: usize) -> Result<(), InvalidUpdate> {
    fn is_set<T: Ord>(items: &[T]) -> bool {
        items.is_sorted_by(|a, b| a < b)
    }
    let switched = entry.switch.as_ref().map_or(&[][..], |(_, outputs)| outputs);
    if !(is_set(switched)
        && is_set(&entry.accept)
        && is_set(&entry.outputs)
        && is_set(&entry.carried))
    {
        return Err(InvalidUpdate::Unsorted);
    }
    if let Senders::Tunnel(link) = entry.senders {
        check_adjacency(link)?;
    }
    entry.ports().try_for_each(|port| check_port(port, ports))
}

fn check_port(port: PortId, ports: usize) -> Result<(), InvalidUpdate> {
    if port.index() < ports { Ok(()) } else { Err(InvalidUpdate::UnknownPort(port.0)) }
}

fn check_adjacency(link: LinkId) -> Result<(), InvalidUpdate> {
    link.port().map_or(Ok(()), |_| Err(InvalidUpdate::NotAnAdjacency(link.0)))
}

fn check_prefix(prefix: Ipv4Net) -> Result<(), InvalidUpdate> {
    if prefix == prefix.trunc() { Ok(()) } else { Err(InvalidUpdate::Prefix(prefix)) }
}

fn check_groups(groups: Ipv4Net) -> Result<(), InvalidUpdate> {
    if groups.prefix_len() < 4 || !groups.addr().is_multicast() {
        return Err(InvalidUpdate::Prefix(groups));
    }
    check_prefix(groups)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow(group: &str, outputs: &[u16]) -> Update {
        let key = Key::Flow { group: group.parse().unwrap(), source: Ipv4Net::default() };
        let outputs = outputs.iter().copied().map(LinkId).collect();
        Update::Entry(key, Some(Entry { outputs, ..Entry::default() }))
    }

    fn round_trip(update: &Update) -> Result<Update, InvalidUpdate> {
        let mut bytes = vec![0xff];
        update.encode(&mut bytes).unwrap();
        Update::decode(&bytes, 4)
    }

    #[test]
    fn a_valid_update_survives_the_trip() {
        let update = flow("239.1.0.0/16", &[0, 3, 2000]);
        assert_eq!(round_trip(&update), Ok(update));
    }

    #[test]
    fn nonsense_is_refused_with_its_reason() {
        assert_eq!(round_trip(&flow("239.1.1.1/32", &[4])), Err(InvalidUpdate::UnknownPort(4)));
        assert_eq!(round_trip(&flow("239.1.1.1/32", &[1, 1])), Err(InvalidUpdate::Unsorted));
        for prefix in ["239.1.1.1/8", "10.0.0.0/8", "224.0.0.0/3"] {
            let expected = InvalidUpdate::Prefix(prefix.parse().unwrap());
            assert_eq!(round_trip(&flow(prefix, &[])), Err(expected));
        }
        let port_as_peer = Update::Adjacency(LinkId(1), None);
        assert_eq!(round_trip(&port_as_peer), Err(InvalidUpdate::NotAnAdjacency(1)));
        assert!(matches!(Update::decode(&[0x7f], 4), Err(InvalidUpdate::Encoding(_))));
    }
}
