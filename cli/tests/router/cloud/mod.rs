//! Logical subnets, on an underlay that routes unicast and drops all multicast. Each router has a
//! host behind it. `vm` is a plain Linux host with the kernel's vxlan device.
//!
//! ```text
//! h1 ── r1 ──┐         ┌── r3 ── h3
//!            ├── vpc ──┤
//! h2 ── r2 ──┘    │    └── ...
//!                 vm
//! ```

mod cbt;
mod kernel;
mod pim;

use pith_bench::lab::{Cloud, Subnet};

use crate::support::*;

pub const PIM: &str = "protocol = 'pim'";
const CBT: &str = "protocol = 'cbt'";
/// The most that UDP carries in the subnet's MTU of 1,450.
pub const FULL: usize = 1422;

pub struct Sites<'a, const N: usize> {
    net: &'a Net,
    pub cloud: Cloud,
    pub subnet: Subnet,
    pub nodes: [Node; N],
    pub hosts: [Interface; N],
    pub vm: Interface,
}

impl<'a, const N: usize> Sites<'a, N> {
    pub fn new(net: &'a Net) -> Result<Self> {
        let nodes: [Node; N] = all(std::array::from_fn(|at| net.gateway(&format!("r{}", at + 1))))?;
        let hosts = all(std::array::from_fn(|at| net.stub(&nodes[at], &format!("h{}", at + 1))))?;
        let vm = net.host("vm")?;
        let members = Vec::from_iter(nodes.iter().chain([&vm]));
        let cloud = net.cloud(&members)?;
        let subnet = cloud.subnet("cloud", 7, &members)?;
        vm.sh(&subnet.script(&vm)?)?;
        Ok(Self { net, cloud, vm: subnet.port(&vm)?, subnet, nodes, hosts })
    }

    /// A router's address on the subnet.
    pub fn address(&self, site: usize) -> Result<Ipv4Addr> {
        Ok(self.subnet.port(&self.nodes[site])?.address)
    }

    /// A router on the subnet with these keys, whose RP or core is `r1`.
    pub fn config(&self, site: usize, keys: &str) -> Result<RouterConfig> {
        let (node, root) = (&self.nodes[site], self.address(0)?);
        let config = match keys.contains(PIM) {
            true => self.net.pim(node).toml(&rp(GROUPS, root)),
            false => self.net.quick(node).core(GROUPS, root),
        };
        self.subnet.join(config.toml("pim.timers.triggered_hello_delay = '100ms'"), node, keys)
    }

    /// Starts a router, with routes to the other sites.
    pub fn start(&self, site: usize, config: RouterConfig) -> Result<Router> {
        let router = config.start()?;
        for other in (0..N).filter(|other| *other != site) {
            self.subnet.route(&self.nodes[site], self.hosts[other].subnet, &self.nodes[other])?;
        }
        wait_for_underlay(&router).map(|()| router)
    }

    /// Starts them all, each with the TOML that `more` gives.
    fn start_all(&self, keys: &str, more: impl Fn(usize) -> &'a str) -> Result<[Router; N]> {
        let start = |site| self.start(site, self.config(site, keys)?.toml(more(site)));
        let routers: [Router; N] = all(std::array::from_fn(start))?;
        for router in routers.iter().filter(|_| keys.contains(PIM)) {
            wait_until("every neighbour", || {
                Ok(router.rows("neighbors", &json!({}))?.len() == N - 1)
            })?;
        }
        Ok(routers)
    }

    /// Waits until a flow reaches `members` once each, while a router copies it to just `leaves`.
    pub fn copies(
        &self,
        site: usize,
        flow: &Flow,
        members: &[&Member],
        leaves: &[&str],
    ) -> Result<()> {
        let group = members.first().context("no member")?.group;
        wait_until(&format!("r{} to copy to {leaves:?}", site + 1), || {
            flow.settles(members)?;
            let tap = self.cloud.tap(&self.nodes[site])?;
            flow.delivers(members, 20, 100)?;
            let copies = self.cloud.copies(&tap, group)?;
            ensure!(copies.keys().eq(leaves) && copies.values().all(|it| *it == 21), "{copies:?}");
            Ok(true)
        })
    }
}

/// Waits until the workers have the underlay, so that nothing more arrives by way of the kernel.
fn wait_for_underlay(router: &Router) -> Result<()> {
    router.wait_for_row("subnets", json!({ "state": "up" }))?;
    router.wait_for_no_row("peers", json!({ "state": "unresolved" }))?;
    wait_until("XDP on the underlay", || Ok(router.node().ip("link show to-vpc")?.contains("xdp")))
}

/// Programs on the routers' own machines talk to each other and to hosts. `r3` has one NIC.
fn programs_send_and_receive(net: &Net, protocol: &str) -> Result<()> {
    let sites = Sites::<3>::new(net)?;
    let routers = all([0, 1, 2].map(|site| {
        let config = sites.config(site, protocol)?;
        sites.start(site, if site == 2 { config.without("to-h3") } else { config })
    }))?;
    let [_, on_r2, on_r3] = all(sites.nodes.each_ref().map(|node| sites.subnet.port(node)))?;
    let [h1, h2, _] = &sites.hosts;
    let [at_h1, at_r3] = all([h1, &on_r3].map(|port| Member::join(port, GROUP)))?;
    Flow::new(h1, GROUP)?.settles(&[&at_r3])?;
    Flow::new(h2, GROUP)?.settles(&[&at_r3, &at_h1])?;
    Flow::new(&on_r2, GROUP)?.settles(&[&at_r3, &at_h1])?;
    let flow = Flow::new(&on_r3, GROUP)?;
    sites.copies(2, &flow, &[&at_h1], &["r1"])?;
    flow.delivers(&[&at_h1], 50, FULL)?;

    // The same on an ordinary interface.
    let beside = net.port(&sites.nodes[1], "to-h2")?;
    Flow::new(h1, OTHER_GROUP)?.settles(&[&Member::join(&beside, OTHER_GROUP)?])?;
    Flow::new(&beside, GROUP)?.settles(&[&at_h1, &at_r3])?;
    if protocol == PIM {
        // A program's one datagram reaches the RP's members in its Register.
        let lone = Ipv4Addr::new(239, 1, 1, 99);
        let member = Member::join(h1, lone)?;
        routers[0].wait_for_row("groups", json!({ "group": lone }))?;
        Flow::new(&on_r2, lone)?.settles(&[&member])?;
        Flow::new(&on_r3, lone)?.delivers(&[&member], 0, 100)?;
        Flow::new(&on_r3, CHANNEL)?.settles(&[&Member::subscribe(h2, &on_r3, CHANNEL)?])?;
        Flow::new(h2, CHANNEL)?.settles(&[&Member::subscribe(&on_r3, h2, CHANNEL)?])?;
    }
    Ok(())
}
