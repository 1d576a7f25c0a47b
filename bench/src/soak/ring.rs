//! The network of the soak test, and the ways to disturb it.
//!
//! ```text
//!  ┌─ r1 ── r2 ── r3 ── r4 ── r5 ── r6 ─┐    Each router has a host. Link N follows router N.
//!  └────────────────────────────────────┘    r1 and r2 are each the core or RP of two groups.
//! ```
//!
//! Routers, hosts and links are numbered from 0 here, and from 1 in their names. The ring also plays
//! the unicast routing protocol.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::Serialize;

use super::Check;
use crate::lab::{Interface, Lab, Router, RouterConfig, wait_for};

/// The routers in the ring.
pub const ROUTERS: usize = 6;
/// The groups to which every host sends. The second byte is the number of the core.
pub const GROUPS: [Ipv4Addr; 4] = [
    Ipv4Addr::new(239, 1, 0, 1),
    Ipv4Addr::new(239, 1, 0, 2),
    Ipv4Addr::new(239, 2, 0, 1),
    Ipv4Addr::new(239, 2, 0, 2),
];
/// The members' sockets are on a port to which nothing is sent: arrivals are read from the wire.
const IDLE_PORT: u16 = 9;
/// Short enough for many refreshes and expiries in a run, and long enough for a busy machine.
const TIMERS: &str = "
    igmp = { query_interval = '5s', query_response_interval = '1s', last_member_query_interval = '200ms' }
    [pim.timers]
    hello_period = '3s'
    triggered_hello_delay = '100ms'
    join_prune_period = '4s'
    propagation_delay = '50ms'
    override_interval = '200ms'
    assert_time = '10s'
    register_suppression_time = '10s'";

/// What the routers speak.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Protocol {
    /// CBT version 2
    #[default]
    #[value(alias = "cbt")]
    Cbt2,
    /// CBT version 3
    Cbt3,
    /// PIM-SM
    Pim,
}

/// One of a router's two planes, named as its command is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
pub enum Plane {
    /// The data plane.
    #[strum(serialize = "dataplane")]
    Data,
    /// The control plane.
    #[strum(serialize = "controlplane")]
    Control,
}

/// One router, and what belongs to it.
#[non_exhaustive]
pub struct Site {
    /// The router.
    pub router: Router,
    /// Its host's end of their link.
    pub host: Interface,
    /// Its own end of the link to the next router, and that router's.
    pub link: (Interface, Interface),
    config: RouterConfig,
    /// The process of each [`Plane`].
    planes: [u32; 2],
}

/// Six running routers.
pub struct Ring {
    /// The routers, in order.
    pub sites: Vec<Site>,
    /// By host and group.
    members: BTreeMap<(usize, usize), UdpSocket>,
}

impl Ring {
    pub(super) fn build(lab: &Lab, protocol: Protocol, offload: bool) -> Result<Self> {
        let nodes = (1..=ROUTERS).map(|number| lab.gateway(&format!("r{number}")));
        let (nodes, mut ends) = (nodes.collect::<Result<Vec<_>>>()?, Vec::new());
        for (at, node) in nodes.iter().enumerate() {
            let stub = lab.link(node, &lab.host(&format!("h{}", at + 1))?)?;
            if offload {
                // A veth takes the frames that XDP replicates only if its peer has GRO or XDP.
                stub.1.node.sh(&format!("ethtool -K {} gro on", stub.1.name))?;
            }
            ends.push((stub, lab.link(node, &nodes[(at + 1) % ROUTERS])?));
            // For reloads to add and remove.
            node.ip("link add name spare up type veth peer name spare-end")?;
            node.sh("ip link set spare-end up; ip address add 192.168.0.1/24 dev spare")?;
        }
        lab.route()?;
        let (version, table, word) = match protocol {
            Protocol::Cbt2 => (2, "cbt.core", "cbt"),
            Protocol::Cbt3 => (3, "cbt.core", "cbt"),
            Protocol::Pim => (2, "pim.rp", "pim"),
        };
        let mut common = format!("cbt.version = {version}\ndataplane.offload = {offload}\n");
        for (number, ((core, _), _)) in (1..=2).zip(&ends) {
            let (groups, address) = (format!("239.{number}.0.0/16"), core.address);
            writeln!(common, "[[{table}]]\ngroups = '{groups}'\naddress = '{address}'")?;
        }
        let mut ring = Self { sites: Vec::new(), members: BTreeMap::new() };
        for (node, ((_, host), link)) in nodes.iter().zip(ends) {
            let mut config = lab.router(node).fast_timers().toml(TIMERS).toml(&common);
            for port in lab.interfaces(node) {
                config = config.interface(&port.name, &format!("protocol = '{word}'"));
            }
            let router = config.clone().start()?;
            let planes = [Site::pid(&router, Plane::Data)?, Site::pid(&router, Plane::Control)?];
            ring.sites.push(Site { router, host, link, config, planes });
        }
        ring.route(None)?;
        Ok(ring)
    }

    /// Whether a host has joined the group of this index.
    pub fn is_member(&self, host: usize, group: usize) -> bool {
        self.members.contains_key(&(host, group))
    }

    pub(super) fn set_member(&mut self, host: usize, group: usize, is_member: bool) -> Result<()> {
        match is_member {
            true => {
                let socket = self.sites[host].host.join(GROUPS[group], IDLE_PORT)?;
                self.members.insert((host, group), socket)
            }
            false => self.members.remove(&(host, group)),
        };
        Ok(())
    }

    /// Gives each router in turn its shortest routes that avoid the link `cut`.
    pub(super) fn route(&self, cut: Option<usize>) -> Result<()> {
        for (from, site) in self.sites.iter().enumerate() {
            let previous = &self.sites[(from + ROUTERS - 1) % ROUTERS];
            let ahead = |to: usize| (to + ROUTERS - from) % ROUTERS;
            // The last router that is reached by going forwards.
            let horizon = cut.map_or(ROUTERS / 2, ahead);
            let mut commands = String::new();
            for (to, far) in self.sites.iter().enumerate().filter(|(to, _)| *to != from) {
                let via =
                    if ahead(to) <= horizon { &site.link.1 } else { &previous.link.0 }.address;
                writeln!(commands, "route replace {} via {via}", far.host.subnet)?;
                if ahead(to) != ROUTERS - 1 {
                    writeln!(commands, "route replace {} via {via}", far.link.0.subnet)?;
                }
            }
            site.router.node().sh(&format!("ip -batch - <<END\n{commands}END"))?;
        }
        Ok(())
    }

    pub(super) fn wait_until_ready(&self) -> Result<()> {
        self.processes()?;
        self.sites.iter().try_for_each(|site| site.router.wait_until_ready())
    }

    /// The name and process of each plane and supervisor, none of which may have ended.
    pub(super) fn processes(&self) -> Result<Vec<(String, u32)>> {
        let mut processes = Vec::new();
        for site in &self.sites {
            let pids = [site.planes[0], site.planes[1], site.router.supervisor_pid()?];
            for (part, pid) in ["data plane", "control plane", "supervisor"].into_iter().zip(pids) {
                let name = format!("the {part} of {}", site.router.node().name());
                // A process that has ended has no program, even before it is reaped.
                let is_alive = fs::read_link(format!("/proc/{pid}/exe")).is_ok();
                Check::Crash.require(is_alive, || format!("{name} ended by itself"))?;
                processes.push((name, pid));
            }
        }
        Ok(processes)
    }

    /// Writes each router's log and state into a directory.
    pub(super) fn save(&self, directory: &Path) -> Result<()> {
        for Site { router, .. } in &self.sites {
            let mut text = router.log();
            for topic in ["interfaces", "neighbors", "members", "groups", "counters", "workers"] {
                let shown = router.node().check(&mut router.command(&format!("show {topic}")));
                write!(text, "\n{}", shown.unwrap_or_else(|error| format!("{error:#}\n")))?;
            }
            fs::write(directory.join(format!("{}.txt", router.node().name())), text)?;
        }
        Ok(())
    }
}

impl Site {
    fn pid(router: &Router, plane: Plane) -> Result<u32> {
        router.plane_pid(plane.into())
    }

    /// Kills a plane, and waits for the supervisor to start another.
    pub(super) fn kill(&mut self, plane: Plane) -> Result<()> {
        let old = self.planes[plane as usize];
        kill(Pid::from_raw(old.try_into()?), Signal::SIGKILL)?;
        self.planes[plane as usize] = wait_for("a new plane", || {
            Ok(Some(Self::pid(&self.router, plane)?).filter(|new| *new != old))
        })?;
        Ok(())
    }

    /// Reloads the router's first configuration with this TOML merged in.
    pub fn reload(&self, more: &str) -> Result<()> {
        self.router.wait_until_ready()?;
        self.config.clone().toml(more).write()?;
        self.router.node().check(&mut self.router.command("reload")).map(drop)
    }
}
