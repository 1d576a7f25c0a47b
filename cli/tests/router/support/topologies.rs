//! The networks that several modules use. Each module draws the one that it does.

use super::{GROUPS, Interface, Ipv4Addr, Net, Node, Result, Router, RouterConfig, all};

/// One gateway, `r1`, with three hosts. It owns the core's address.
pub struct Star {
    pub node: Node,
    pub hosts: [Interface; 3],
    pub config: RouterConfig,
}

impl Star {
    pub fn new(net: &Net) -> Result<Self> {
        let node = net.gateway("r1")?;
        let hosts = all(["h1", "h2", "h3"].map(|host| net.stub(&node, host)))?;
        net.route()?;
        let config = net.quick(&node).core(GROUPS, net.port(&node, "to-h1")?.address);
        Ok(Self { node, hosts, config })
    }
}

/// `r1`, `r2` and `r3` in a row, each with the host of its number. `r2` owns the core's address.
pub struct Chain {
    pub nodes: [Node; 3],
    pub hosts: [Interface; 3],
    pub core: Ipv4Addr,
}

impl Chain {
    pub fn new(net: &Net) -> Result<Self> {
        let nodes = net.gateways(["r1", "r2", "r3"])?;
        let [r1, r2, r3] = &nodes;
        net.link(r1, r2)?;
        net.link(r2, r3)?;
        let hosts = [net.stub(r1, "h1")?, net.stub(r2, "h2")?, net.stub(r3, "h3")?];
        net.route()?;
        Ok(Self { core: net.port(r2, "to-h2")?.address, nodes, hosts })
    }

    /// The routers, each with short timers and the core.
    pub fn configs(&self, net: &Net) -> [RouterConfig; 3] {
        self.nodes.each_ref().map(|node| net.quick(node).core(GROUPS, self.core))
    }

    pub fn start(&self, net: &Net) -> Result<[Router; 3]> {
        all(self.configs(net).map(RouterConfig::start))
    }
}

/// Two ways, by `r2` and by `r3`, from `r4` and its host to the core `r1` and its host. No routes
/// are installed.
pub struct Diamond {
    pub nodes: [Node; 4],
    pub hosts: [Interface; 2],
    pub core: Ipv4Addr,
    /// The ends, at `r2` and `r3`, of their links to `r4`.
    pub ways: [Interface; 2],
}

impl Diamond {
    pub fn new(net: &Net) -> Result<Self> {
        let nodes = net.gateways(["r1", "r2", "r3", "r4"])?;
        let [r1, r2, r3, r4] = &nodes;
        net.link(r1, r2)?;
        net.link(r1, r3)?;
        let ways = [net.link(r2, r4)?.0, net.link(r3, r4)?.0];
        let hosts = [net.stub(r1, "h1")?, net.stub(r4, "h4")?];
        Ok(Self { core: net.port(r1, "to-h1")?.address, nodes, hosts, ways })
    }

    /// Starts the routers, each as `configure` begins it, with the core.
    pub fn start(&self, configure: impl Fn(&Node) -> RouterConfig) -> Result<[Router; 4]> {
        all(self.nodes.each_ref().map(|node| configure(node).core(GROUPS, self.core).start()))
    }
}
