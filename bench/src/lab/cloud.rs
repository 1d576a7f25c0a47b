//! An underlay that carries no multicast, and logical subnets on it.
//!
//! Every member has a link of its own to one gateway, `vpc`, which routes unicast and nothing else.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use pith_ipc::VXLAN_PORT;

use super::{Frame, Interface, Lab, Node, RouterConfig, Tap, Wire};

/// RFC 2544's range for tests. The Nth member is 198.18.N.2.
const UNDERLAY: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 16);
const VXLAN_HEADER: usize = 8;

/// The underlay.
#[derive(Clone, Debug)]
pub struct Cloud {
    /// Each member's link: the gateway's end, then its own.
    links: Vec<(Interface, Interface)>,
}

/// One logical subnet, 10.(100 + VNI).0.0/24, whose members take addresses in order from .1.
#[derive(Clone, Debug)]
pub struct Subnet {
    name: String,
    vni: u8,
    /// The members' ends of the underlay.
    uplinks: Vec<Interface>,
}

impl Lab {
    /// Joins nodes by an underlay. [`Lab::route`] is not for such a lab.
    pub fn cloud(&self, members: &[&Node]) -> Result<Cloud> {
        let (vpc, mut links) = (self.gateway("vpc")?, Vec::new());
        for (member, subnet) in members.iter().zip(UNDERLAY.subnets(24)?.skip(1)) {
            let wire = Wire { subnet: Some(subnet), ..Wire::default() };
            let (gateway, uplink) = self.link_with(&vpc, member, wire)?;
            member.ip(&format!("route add {UNDERLAY} via {}", gateway.address))?;
            links.push((gateway, uplink));
        }
        Ok(Cloud { links })
    }
}

impl Cloud {
    /// A member's link: the gateway's end, then its own.
    pub fn link(&self, member: &Node) -> Result<&(Interface, Interface)> {
        let link = self.links.iter().find(|(_, uplink)| uplink.node == *member);
        link.with_context(|| format!("{} is not in the cloud", member.name()))
    }

    /// Plans a subnet. Nothing exists until its members are configured.
    pub fn subnet(&self, name: &str, vni: u8, members: &[&Node]) -> Result<Subnet> {
        let uplinks = members.iter().map(|member| Ok(self.link(member)?.1.clone()));
        Ok(Subnet { name: name.into(), vni, uplinks: uplinks.collect::<Result<_>>()? })
    }

    /// Starts to capture what a member sends.
    pub fn tap(&self, sender: &Node) -> Result<Tap> {
        self.link(sender)?.0.tap()
    }

    /// How many datagrams for `group` such a tap has seen go to each member, by name.
    pub fn copies(&self, tap: &Tap, group: Ipv4Addr) -> Result<BTreeMap<String, usize>> {
        let receiver = |frame: &Frame| {
            let inner = frame.udp_payload()?.get(VXLAN_HEADER..)?;
            let to = frame.ipv4().filter(|_| Frame(inner.into()).is_data_for(group))?.destination;
            self.links.iter().find(|(_, uplink)| uplink.address.octets() == to)
        };
        let mut copies = BTreeMap::new();
        for (_, uplink) in tap.drain()?.iter().filter_map(receiver) {
            *copies.entry(uplink.node.name().into()).or_default() += 1;
        }
        Ok(copies)
    }
}

impl Subnet {
    fn member(&self, node: &Node) -> Result<(u8, &Interface)> {
        let found = (1..).zip(&self.uplinks).find(|(_, uplink)| uplink.node == *node);
        found.with_context(|| format!("{} is not on {}", node.name(), self.name))
    }

    /// A member's interface on the subnet. Its Ethernet address is not known.
    pub fn port(&self, node: &Node) -> Result<Interface> {
        let address = Ipv4Addr::new(10, 100 + self.vni, 0, self.member(node)?.0);
        let subnet = Ipv4Net::new(address, 24)?.trunc();
        Ok(Interface { node: node.clone(), name: self.name.clone(), address, subnet, mac: [0; 6] })
    }

    /// Puts a router on the subnet with these further keys, and takes its underlay off its ports.
    pub fn join(&self, config: RouterConfig, node: &Node, keys: &str) -> Result<RouterConfig> {
        let (Self { name, vni, .. }, (_, uplink)) = (self, self.member(node)?);
        let (address, local) = (self.port(node)?.address, uplink.address);
        let peers = Vec::from_iter(self.uplinks.iter().map(|peer| peer.address.to_string()));
        Ok(config.without(&uplink.name).toml(&format!(
            "[[lis]]\nname = '{name}'\naddress = '{address}/24'\nvni = {vni}
             local = '{local}'\npeers = {peers:?}\n{keys}"
        )))
    }

    /// The shell commands that put a machine without pith on the subnet.
    pub fn script(&self, node: &Node) -> Result<String> {
        let (Self { name, vni, .. }, local) = (self, self.member(node)?.1.address);
        let mut commands = vec![
            format!("ip link add {name} type vxlan id {vni} local {local} dstport {VXLAN_PORT}"),
            format!("ip address add {}/24 dev {name}", self.port(node)?.address),
        ];
        let peers = self.uplinks.iter().map(|peer| peer.address).filter(|peer| *peer != local);
        commands.extend(
            peers.map(|it| format!("bridge fdb append 00:00:00:00:00:00 dev {name} dst {it}")),
        );
        commands.push(format!("ip link set {name} mtu 1450 up"));
        Ok(commands.join(" && "))
    }

    /// Routes a prefix from one member by way of another.
    pub fn route(&self, from: &Node, prefix: Ipv4Net, via: &Node) -> Result<()> {
        let gateway = self.port(via)?.address;
        super::wait_until(&format!("{} on {}", self.name, from.name()), || {
            from.ip(&format!("route replace {prefix} via {gateway} dev {}", self.name))
                .map(|_| true)
        })
    }
}
