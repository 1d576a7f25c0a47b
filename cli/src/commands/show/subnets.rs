//! The tables of the logical subnets.

use pith_controlplane::status::{Circuit, Peer, Subnet};

use super::table::{Row, list, optional};

const NO_SUBNET: &str = "No [[lis]] is configured.";

impl Row for Subnet {
    const HEADINGS: &[&str] =
        &["SUBNET", "STATE", "PROTOCOL", "ADDRESS", "VNI", "LOCAL", "MTU", "CIRCUIT", "PEERS"];
    const NONE: &str = NO_SUBNET;

    fn cells(&self) -> Vec<String> {
        let Self { name, state, protocol, address, vni, local, mtu, circuit, peers } = self.clone();
        let (vni, local, peers) = (vni.to_string(), local.to_string(), peers.len().to_string());
        vec![name, state, protocol, address, vni, local, optional(mtu), circuit, peers]
    }
}

impl Row for Peer {
    const HEADINGS: &[&str] = &["SUBNET", "PEER", "STATE", "ADDRESSES", "DEVICE", "NEXT-HOP"];
    const NONE: &str = NO_SUBNET;

    fn cells(&self) -> Vec<String> {
        let Self { subnet, peer, state, addresses, device, next_hop } = self.clone();
        vec![
            subnet,
            peer.to_string(),
            state,
            list(&addresses),
            optional(device),
            optional(next_hop),
        ]
    }
}

impl Row for Circuit {
    const HEADINGS: &[&str] = &["SUBNET", "CIRCUIT", "GROUP", "SOURCE", "PEERS"];
    const NONE: &str = NO_SUBNET;

    fn cells(&self) -> Vec<String> {
        let Self { subnet, kind, group, source, peers } = self.clone();
        let group = group.unwrap_or("(control)".into());
        vec![subnet, kind, group, source.unwrap_or("*".into()), list(&peers)]
    }
}
