//! Routers that speak PIM, and members of source-specific groups.

use super::{Interface, Ipv4Addr, Member, Net, Node, PORT, Result, RouterConfig};

pub const CHANNEL: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
/// So that routers which start one after the other soon know each other.
pub const PROMPT_HELLOS: &str = "pim.timers.triggered_hello_delay = '100ms'";

impl Net {
    /// A router with PIM on every interface. PIM's timers are long, so that nothing passes thanks
    /// to a periodic message.
    pub fn pim(&self, node: &Node) -> RouterConfig {
        let ports = self.interfaces(node);
        ports.iter().fold(self.quick(node), |config, port| speak_pim(config, &port.name))
    }

    /// A CBT router whose every group has this core.
    pub fn inside(&self, node: &Node, core: Ipv4Addr) -> RouterConfig {
        self.quick(node).core("224.0.0.0/4", core)
    }
}

pub fn speak_pim(config: RouterConfig, interface: &str) -> RouterConfig {
    config.interface(interface, "protocol = 'pim'")
}

/// The TOML that names an RP.
pub fn rp(groups: &str, address: Ipv4Addr) -> String {
    format!("[[pim.rp]]\ngroups = '{groups}'\naddress = '{address}'")
}

impl Member {
    /// A socket that has yet to join any source.
    pub fn unjoined(port: &Interface, group: Ipv4Addr) -> Result<Self> {
        Self::new(port.listen(group, PORT)?, port, group)
    }

    /// A member of one source's traffic to a group.
    pub fn subscribe(port: &Interface, source: &Interface, group: Ipv4Addr) -> Result<Self> {
        let member = Self::unjoined(port, group)?;
        socket2::SockRef::from(&member.socket).join_ssm_v4(
            &source.address,
            &group,
            &port.address,
        )?;
        Ok(member)
    }
}
