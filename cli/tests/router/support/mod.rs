//! What the scenarios share: the lab with their variant's settings, topologies, and traffic.

mod messages;
mod pim;
mod processes;
mod state;
mod topologies;
mod traffic;

pub use std::net::Ipv4Addr;
use std::ops::Deref;
pub use std::time::Duration;

pub use anyhow::{Context, Result, ensure};
use pith_bench::lab::Lab;
pub use pith_bench::lab::{Interface, Node, Router, RouterConfig, Signal, wait_for, wait_until};
pub use serde_json::json;

pub use messages::Speaker;
pub use pim::{CHANNEL, PROMPT_HELLOS, rp, speak_pim};
pub use processes::{assert_refused, process_status, reload, replace, signal, signal_process};
pub use state::State;
pub use topologies::{Chain, Diamond, Star};
pub use traffic::{Flow, Member, PORT, assert_no_data, exchange};

pub const PITH: &str = env!("CARGO_BIN_EXE_pith");
pub const GROUPS: &str = "239.0.0.0/8";
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
pub const OTHER_GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 2, 2);

/// The settings in which the runs of one scenario differ.
#[derive(Clone, Copy, Debug)]
pub struct Variant {
    pub version: u8,
    pub offload: bool,
}

impl Variant {
    pub fn v2() -> Self {
        Self { version: 2, offload: false }
    }

    pub fn v3() -> Self {
        Self { version: 3, offload: false }
    }

    pub fn offload() -> Self {
        Self { version: 2, offload: true }
    }
}

/// A lab whose routers are of one variant.
pub struct Net {
    lab: Lab,
    pub variant: Variant,
}

pub fn run(variant: Variant, scenario: fn(&Net) -> Result<()>) -> Result<()> {
    Lab::for_test(PITH)?.map_or(Ok(()), |lab| scenario(&Net { lab, variant }))
}

impl Deref for Net {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Net {
    /// A router with the default timers.
    pub fn unhurried(&self, node: &Node) -> RouterConfig {
        let Variant { version, offload } = self.variant;
        self.lab
            .router(node)
            .toml(&format!("cbt.version = {version}\ndataplane.offload = {offload}"))
    }

    /// A router with short timers. Hosts are still asked only every 125 s, so that nothing passes
    /// thanks to a fresh report.
    pub fn quick(&self, node: &Node) -> RouterConfig {
        self.unhurried(node).fast_timers().toml("igmp.last_member_query_interval = '300ms'")
    }

    /// Adds gateways.
    pub fn gateways<const N: usize>(&self, names: [&str; N]) -> Result<[Node; N]> {
        all(names.map(|name| self.gateway(name)))
    }

    /// Adds a host on a link of its own, and returns the host's end.
    pub fn stub(&self, gateway: &Node, host: &str) -> Result<Interface> {
        let (_, far) = self.link(gateway, &self.host(host)?)?;
        if self.variant.offload {
            // A veth takes the frames that XDP replicates only if its peer has GRO or XDP.
            far.node.sh(&format!("ethtool -K {} gro on", far.name))?;
        }
        Ok(far)
    }

    /// The interface of `node` that has this name.
    pub fn port(&self, node: &Node, name: &str) -> Result<Interface> {
        let found = self.interfaces(node).into_iter().find(|port| port.name == name);
        found.with_context(|| format!("{} has no {name}", node.name()))
    }
}

/// Every value, or the first error.
pub fn all<T, const N: usize>(results: [Result<T>; N]) -> Result<[T; N]> {
    let values = results.into_iter().collect::<Result<Vec<T>>>()?;
    values.try_into().ok().context("an array changed its length")
}

/// IGMP timers under which a membership lasts 2.5 s.
pub const BRIEF_MEMBERSHIP: &str =
    "[igmp]\nquery_interval = '1s'\nquery_response_interval = '500ms'";
