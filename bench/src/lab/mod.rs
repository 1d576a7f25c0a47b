//! Networks of namespaces, for tests, the demo and the benchmarks.
//!
//! ```no_run
//! # use pith_bench::lab::{Lab, wait_until};
//! # fn main() -> anyhow::Result<()> {
//! let Some(lab) = Lab::for_test("target/debug/pith")? else { return Ok(()) };
//! let (h1, r1, h2) = (lab.host("h1")?, lab.gateway("r1")?, lab.host("h2")?);
//! let (core, _) = lab.link(&r1, &h1)?;
//! let (_, h2_port) = lab.link(&r1, &h2)?;
//! lab.route()?;
//! let router = lab.router(&r1).core("239.0.0.0/8", core.address).fast_timers().start()?;
//! let group = "239.1.1.1".parse()?;
//! let member = h2_port.join(group, 5000)?;
//! wait_until("the tree", || Ok(router.tree(group)?.is_some()))?;
//! # Ok(()) }
//! ```
//!
//! The namespaces have no entry in the file system: only descriptors and processes hold them, so
//! they cannot clash with another lab's, and the kernel removes them however this process ends.
//! Processes and files are removed by watchdogs that wait for a pipe from this process to close.
//! Nothing is ever created in the machine's own network namespace.

mod cloud;
mod config;
mod interface;
mod node;
mod process;
mod router;
mod routes;
mod tap;
mod wait;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use ipnet::Ipv4Net;
use nix::unistd::Uid;

pub use cloud::{Cloud, Subnet};
pub use config::RouterConfig;
pub use interface::Interface;
pub use nix::sys::signal::Signal;
pub use node::Node;
pub use process::Process;
use process::Scratch;
pub use router::{Router, Tree};
pub use tap::{Frame, Tap};
pub use wait::{DEADLINE, wait_for, wait_until, wait_within};

/// How to build a link or a LAN.
#[derive(Clone, Copy, Debug)]
pub struct Wire {
    /// The receive and transmit queues of each end.
    pub queues: u32,
    /// The MTU of each end.
    pub mtu: u32,
    /// The subnet, whose addresses the nodes take in order. By default, the lab's next /24.
    pub subnet: Option<Ipv4Net>,
}

impl Default for Wire {
    fn default() -> Self {
        Self { queues: 1, mtu: 1500, subnet: None }
    }
}

/// One network. Dropping it and everything that it returned removes all of it.
#[derive(Debug)]
pub struct Lab {
    pith: PathBuf,
    scratch: Arc<Scratch>,
    /// The interfaces on each link and LAN.
    segments: Mutex<Vec<Vec<Interface>>>,
    /// Keeps alive the nodes that nothing else names, such as the LANs' switches.
    nodes: Mutex<Vec<Node>>,
}

impl Lab {
    /// An empty lab whose routers run the binary `pith`.
    pub fn new(pith: impl AsRef<Path>) -> Result<Self> {
        Self::create(pith.as_ref(), false)
    }

    /// An empty lab for a test, or `None` if [`have_root`] says to skip it. The logs of its
    /// processes go to the test's output, which is shown if the test fails.
    pub fn for_test(pith: impl AsRef<Path>) -> Result<Option<Self>> {
        have_root()?.then(|| Self::create(pith.as_ref(), true)).transpose()
    }

    fn create(pith: &Path, print_logs: bool) -> Result<Self> {
        ensure!(Uid::effective().is_root(), "building network namespaces needs root: use sudo");
        Ok(Self {
            pith: std::path::absolute(pith)?,
            scratch: Arc::new(Scratch::create(print_logs)?),
            segments: Mutex::default(),
            nodes: Mutex::default(),
        })
    }

    /// The binary that the routers run.
    pub fn pith(&self) -> &Path {
        &self.pith
    }

    /// A private directory that goes with the lab.
    pub fn dir(&self) -> &Path {
        self.scratch.path()
    }

    /// Adds a namespace that does not forward. Its interfaces keep their default offloads.
    pub fn host(&self, name: &str) -> Result<Node> {
        self.node(name, false)
    }

    /// Adds a namespace that forwards unicast. [`Lab::router`] runs pith in it.
    pub fn gateway(&self, name: &str) -> Result<Node> {
        self.node(name, true)
    }

    fn node(&self, name: &str, forwards: bool) -> Result<Node> {
        let mut nodes = lock(&self.nodes);
        ensure!(nodes.iter().all(|node| node.name() != name), "the lab already has a {name}");
        let node = Node::create(name, forwards, Arc::clone(&self.scratch))?;
        nodes.push(node.clone());
        Ok(node)
    }

    /// Joins two nodes by a veth pair on 10.0.N.0/24: `a` is .1 and `b` is .2. Each end is named
    /// after the other node (`to-r2`; a parallel link gets `to-r2-2`).
    pub fn link(&self, a: &Node, b: &Node) -> Result<(Interface, Interface)> {
        self.link_with(a, b, Wire::default())
    }

    /// Like [`Lab::link`], with a choice of queues, MTU and subnet.
    pub fn link_with(&self, a: &Node, b: &Node, wire: Wire) -> Result<(Interface, Interface)> {
        let near = self.plan(a, b.name(), wire, 0)?;
        let far = self.plan(b, a.name(), wire, 1)?;
        a.add_veth(&near.name, b, &far.name, wire)?;
        self.add_segment(vec![near.clone(), far.clone()])?;
        Ok((near, far))
    }

    /// Joins nodes by a bridge that floods multicast. They take addresses in order from .1, on
    /// interfaces named after the LAN (`to-lan`).
    pub fn lan(&self, name: &str, members: &[&Node]) -> Result<Lan> {
        self.lan_with(name, members, Wire::default())
    }

    /// Like [`Lab::lan`], with a choice of queues, MTU and subnet.
    pub fn lan_with(&self, name: &str, members: &[&Node], wire: Wire) -> Result<Lan> {
        let switch = self.host(name)?;
        switch.ip("link add name br0 up type bridge mcast_snooping 0")?;
        let mut ports = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let (port, uplink) =
                (self.plan(member, name, wire, index)?, format!("to-{}", member.name()));
            member.add_veth(&port.name, &switch, &uplink, wire)?;
            switch.ip(&format!("link set dev {uplink} master br0 up"))?;
            ports.push(port);
        }
        self.add_segment(ports.clone())?;
        // A bridge port forwards only once the kernel has acted on its carrier. Asking for each
        // link by name makes it do so at once.
        for member in members {
            switch.wait_for_carrier(&format!("to-{}", member.name()))?;
        }
        Ok(Lan { switch, ports })
    }

    /// The interface that `node` will have as the `index`th member of the next segment.
    fn plan(&self, node: &Node, towards: &str, wire: Wire, index: usize) -> Result<Interface> {
        let number = lock(&self.segments).len() as u32 + 1;
        let subnet =
            wire.subnet.unwrap_or(Ipv4Net::new((10 << 24 | number << 8).into(), 24)?).trunc();
        let address = subnet.hosts().nth(index).with_context(|| format!("{subnet} is full"))?;
        let taken = self.interfaces(node);
        let name = std::iter::once(format!("to-{towards}"))
            .chain((2..).map(|count| format!("to-{towards}-{count}")))
            .find(|name| taken.iter().all(|interface| interface.name != *name))
            .context("no interface name is free")?;
        let [_, _, high, low] = number.to_be_bytes();
        let mac = [2, 0, 0, high, low, index as u8 + 1];
        Ok(Interface { node: node.clone(), name, address, subnet, mac })
    }

    fn add_segment(&self, interfaces: Vec<Interface>) -> Result<()> {
        interfaces.iter().try_for_each(Interface::configure)?;
        interfaces.iter().try_for_each(|end| end.node.wait_for_carrier(&end.name))?;
        lock(&self.segments).push(interfaces);
        Ok(())
    }

    /// The interfaces of a node, oldest first.
    pub fn interfaces(&self, node: &Node) -> Vec<Interface> {
        lock(&self.segments).iter().flatten().filter(|end| end.node == *node).cloned().collect()
    }

    /// Gives every gateway a shortest route to every subnet, and every host a default route
    /// through its first gateway. Among equals, the older link wins.
    pub fn route(&self) -> Result<()> {
        let segments = lock(&self.segments);
        lock(&self.nodes).iter().try_for_each(|node| routes::install(node, &segments))
    }

    /// Begins the configuration of a pith router on all the interfaces that `node` now has.
    pub fn router(&self, node: &Node) -> RouterConfig {
        let names = self.interfaces(node).into_iter().map(|interface| interface.name);
        RouterConfig::new(node, &self.pith, self.dir().join(node.name()), names)
    }
}

/// A bridged LAN.
#[derive(Clone, Debug)]
pub struct Lan {
    /// The namespace of the bridge, `br0`, whose ports are named after the members (`to-r1`).
    pub switch: Node,
    /// The members' interfaces, in the order given.
    pub ports: Vec<Interface>,
}

/// Whether a test that needs root can run. If not, it says so past the test harness's capture, or
/// under `CI=true` fails.
pub fn have_root() -> Result<bool> {
    if Uid::effective().is_root() {
        return Ok(true);
    }
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    ensure!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs root, and CI=true");
    writeln!(std::io::stderr(), "SKIPPED: {test} needs root; `make test` runs it through sudo")?;
    Ok(false)
}

/// A failed test must still be able to clean up, so poisoning is ignored.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
