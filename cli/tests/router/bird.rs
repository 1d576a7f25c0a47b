//! Beside BIRD: as the peer of a BFD session, and as the source of all routes.
//!
//! ```text
//!                 ┌── r2 ──┐
//! h1 ── r1 (core) ┤        ├ r4 ── h4
//!                 └── r3 ──┘
//! ```

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use pith_bench::lab::Process;

use crate::support::*;

scenarios! {
    bfd_comes_up_and_either_end_sees_the_other_fail: v2;
    ospf_supplies_the_routes_and_the_repair: v2;
}

pub struct Bird {
    node: Node,
    socket: PathBuf,
    process: Process,
}

impl Bird {
    pub fn start(net: &Net, node: &Node, protocols: &str) -> Result<Self> {
        let file = |ending| net.dir().join(format!("{}.{ending}", node.name()));
        let (config, socket, id) = (file("conf"), file("ctl"), net.interfaces(node)[0].address);
        fs::write(
            &config,
            format!("log stderr all; router id {id}; protocol device {{}}\n{protocols}"),
        )?;
        let process =
            node.spawn(Command::new("bird").arg("-fc").arg(config).arg("-s").arg(&socket))?;
        Ok(Self { node: node.clone(), socket, process })
    }

    fn with_bfd(net: &Net, port: &Interface, peer: Ipv4Addr) -> Result<Self> {
        let timers = "interval 100 ms; multiplier 6;";
        Self::start(
            net,
            &port.node,
            &format!(
                "protocol bfd {{ interface \"*\" {{ {timers} }}; neighbor {peer} dev \"{}\"; }}",
                port.name
            ),
        )
    }

    fn wait_for_session(&self, state: &str) -> Result<()> {
        wait_until(&format!("BIRD's session to be {state}"), || {
            let mut birdc = Command::new("birdc");
            let sessions =
                self.node.check(birdc.arg("-s").arg(&self.socket).arg("show bfd sessions"))?;
            ensure!(sessions.split_whitespace().any(|word| word == state), "{sessions}");
            Ok(true)
        })
    }
}

fn bfd_comes_up_and_either_end_sees_the_other_fail(net: &Net) -> Result<()> {
    let Diamond { nodes: [.., r4], core, ways: [r2, r3], .. } = Diamond::new(net)?;
    r4.ip(&format!("route add {core} via {}", r2.address))?;
    let (to_r2, to_r3) = (net.port(&r4, "to-r2")?, net.port(&r4, "to-r3")?);
    let mut peer = Bird::with_bfd(net, &r2, to_r2.address)?;
    // A BIRD on pith's own machine keeps a session of its own, on another interface.
    let (beside, _its_peer) =
        (Bird::with_bfd(net, &to_r3, r3.address)?, Bird::with_bfd(net, &r3, to_r3.address)?);
    let config = net.quick(&r4).core(GROUPS, core);
    let mut router = config.interface("to-r2", "bfd = { multiplier = 6 }").start()?;
    let session = |state| json!({ "address": r2.address, "bfd": state });
    router.wait_for_row("neighbors", session("up"))?;
    peer.wait_for_session("Up")?;
    beside.wait_for_session("Up")?;

    peer.process.signal(Signal::SIGSTOP)?;
    router.wait_for_row("neighbors", session("down"))?;
    router.wait_for_row("cores", json!({ "next_hop": null }))?;
    peer.process.signal(Signal::SIGCONT)?;
    router.wait_for_row("cores", json!({ "next_hop": r2.address }))?;
    peer.wait_for_session("Up")?;
    router.kill();
    peer.wait_for_session("Down")
}

fn ospf_supplies_the_routes_and_the_repair(net: &Net) -> Result<()> {
    let diamond = Diamond::new(net)?;
    let routers = diamond.start(|node| net.quick(node))?;
    let ospf = "protocol kernel { ipv4 { export where source = RTS_OSPF; }; }
                protocol ospf v2 {
                    area 0 {
                        interface \"to-h*\" { stub; };
                        interface \"to-r3\" { type ptp; hello 1; dead 10; retransmit 2; cost 50; };
                        interface \"to-r*\" { type ptp; hello 1; dead 10; retransmit 2; };
                    };
                }";
    let _birds = all(diamond.nodes.each_ref().map(|node| Bird::start(net, node, ospf)))?;
    routers[3].wait_for_row("cores", json!({ "interface": "to-r2" }))?;
    let members = all(diamond.hosts.each_ref().map(|host| Member::join(host, GROUP)))?;
    routers[3].wait_for_row("groups", json!({ "parent": "to-r2", "state": "on-tree" }))?;
    exchange(&members.each_ref())?;

    // The cut is a hop away from r4, whose own links stay up. OSPF then routes r2 by way of r4.
    net.port(&diamond.nodes[0], "to-r2")?.set("down")?;
    routers[3].wait_for_row("groups", json!({ "parent": "to-r3", "state": "on-tree" }))?;
    exchange(&members.each_ref())?;
    routers[1].wait_for_no_row("groups", json!({}))
}
