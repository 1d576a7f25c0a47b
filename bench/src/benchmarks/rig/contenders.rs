//! Starting and stopping each contender, tuned as well as it can be.

use anyhow::Result;

use super::bare::BareLoop;
use super::nics::{self, Priority};
use super::{Rig, Undo, vxlan};
use crate::benchmarks::{Contender, GROUP};
use crate::lab::Router;
use crate::xdp::Program;

/// A contender that runs until this is dropped.
pub(super) struct Running {
    // The threads go first: a device without its contender may have none to turn off.
    _settings: Vec<Undo>,
    _replicator: Replicator,
}

enum Replicator {
    Pith(Router),
    Bridge { _undo: Vec<Undo> },
    Bare { _thread: BareLoop },
    Devmap { _programs: Box<[Program; 2]> },
}

impl Drop for Replicator {
    fn drop(&mut self) {
        if let Self::Pith(router) = self {
            // A clean stop has detached everything by the time that it returns.
            let _ = router.stop();
        }
    }
}

impl Running {
    pub(super) fn start(rig: &Rig<'_>, contender: Contender, priority: Priority) -> Result<Self> {
        let (node, cpu, ingress, outputs) =
            (&rig.router, rig.options.cpu, rig.ingress(), rig.outputs());
        // On veth, few enough frames to stay in the cache. A NIC needs more than its own ring.
        let ring = if rig.options.nics.is_empty() { 512 } else { 4096 };
        let _replicator = match contender {
            Contender::Pith => pith(rig, false)?,
            Contender::Offload => pith(rig, true)?,
            Contender::Bridge => bridge(rig)?,
            Contender::Bare => Replicator::Bare {
                _thread: node.run(|| BareLoop::start(ingress, &outputs, cpu, ring))?,
            },
            Contender::Devmap => node.run(|| {
                let programs = [Program::broadcast(ingress, &outputs)?, Program::pass(&outputs)?];
                Ok(Replicator::Devmap { _programs: programs.into() })
            })?,
        };
        let mut settings = vec![nics::confine(node, ingress, cpu, priority)?];
        if !rig.options.nics.is_empty() {
            // A NIC's transmit completions are the contender's work too.
            for output in outputs {
                if contender != Contender::Bridge || !nics::is_veth(node, output)? {
                    settings.push(nics::confine(node, output, cpu, priority)?);
                }
            }
        }
        Ok(Self { _settings: settings, _replicator })
    }
}

/// The real binary, with one worker and one static route.
fn pith(rig: &Rig<'_>, offload: bool) -> Result<Replicator> {
    let mut config = rig.lab.router(&rig.router);
    for cable in &rig.cables {
        config = config.interface(&cable.router, "protocol = 'none'");
    }
    if !rig.peers.is_empty() {
        config = config.toml(&rig.subnet_table());
    }
    let config = config
        .static_route(&GROUP.to_string(), rig.ingress(), &rig.outputs())
        .toml(&format!("[dataplane]\noffload = {offload}"))
        .worker(&rig.options.worker_file());
    Ok(Replicator::Pith(config.start()?))
}

/// A bridge with a permanent entry for the group. Flooding would also pass a copy up the stack.
fn bridge(rig: &Rig<'_>) -> Result<Replicator> {
    let (node, ingress) = (&rig.router, rig.ingress());
    // Only with a querier does it use its entries, and as a router it would take a copy itself.
    let snooping = "mcast_querier 1 mcast_query_response_interval 1 mcast_router 0";
    node.ip(&format!("link add name br0 type bridge {snooping}"))?;
    let mut undo = vec![Undo(node.clone(), "ip link del br0".into())];
    // This exists only while the kernel has bridge netfilter.
    let _ = node.sysctl("net.bridge.bridge-nf-call-iptables", 0);
    let mut script = String::from("ip link set dev br0 up\n");
    if !rig.peers.is_empty() {
        node.sh(&rig.subnet_script())?;
        undo.push(Undo(node.clone(), format!("ip link del {}", vxlan::DEVICE)));
    }
    for port in [ingress].into_iter().chain(rig.outputs()) {
        script += &format!("ip link set dev {port} master br0\n");
    }
    script += &format!("bridge link set dev {ingress} learning off\n");
    for output in rig.outputs() {
        script += &format!("bridge mdb add dev br0 port {output} grp {GROUP} permanent\n");
    }
    node.sh(&script)?;
    if nics::is_veth(node, ingress)? {
        // Without XDP, a veth is polled only if it has GRO and its peer cannot segment.
        let peer = &rig.cables[0].tester;
        node.sh(&format!("ethtool -K {ingress} gro on"))?;
        undo.push(Undo(node.clone(), format!("ethtool -K {ingress} gro off")));
        rig.tester.sh(&format!("ethtool -K {peer} tso off"))?;
        undo.push(Undo(rig.tester.clone(), format!("ethtool -K {peer} tso on")));
    }
    Ok(Replicator::Bridge { _undo: undo })
}
