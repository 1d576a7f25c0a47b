//! Networks of routers in virtual time: chosen ones, each drawn where it is built, and random ones.
#![allow(clippy::unwrap_used)]

mod carriers;
mod lans;
mod operation;
mod outsiders;
mod pim;
mod precedence;
mod random;
mod repair;
mod scale;
mod trees;
mod version3;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_controlplane::cbt::scope::Scope;
use pith_controlplane::cbt::wire::{List, Message, Options, Request};
use pith_controlplane::settings::Version;
use pith_controlplane::status::Group;
use pith_sim::{HostId, RouterId, SegmentId, Sent, Sim, Topology};

const G: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const G2: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 2);
const VERSIONS: [Version; 2] = [Version::V2, Version::V3];

fn net(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

/// Starts a network whose core for 239/8 is `core`, and lets its elections finish.
fn start(mut topology: Topology, core: RouterId, hosts: &[HostId]) -> Sim {
    topology.set_core(net("239.0.0.0/8"), core);
    let mut sim = Sim::new(topology, 1);
    for host in hosts {
        [G, G2].into_iter().for_each(|group| sim.watch(sim.topology.host_address(*host), group));
    }
    sim.pass(15.0);
    sim.log = Some(Vec::new());
    sim
}

trait Script {
    fn pass(&mut self, seconds: f64);
    /// The packets that a router has sent since the log was last cleared.
    fn sent(&self, router: RouterId, kind: fn(&Message) -> bool) -> Vec<Sent>;
    fn clear_log(&mut self);
    fn states(&self, router: RouterId) -> Vec<Group>;
    /// The parent and children of a router's one state.
    fn branch(&self, router: RouterId) -> (Option<String>, Vec<String>);
}

impl Script for Sim {
    #[track_caller]
    fn pass(&mut self, seconds: f64) {
        self.run(Duration::from_secs_f64(seconds)).unwrap();
    }

    fn sent(&self, router: RouterId, kind: fn(&Message) -> bool) -> Vec<Sent> {
        let log = self.log.iter().flatten();
        log.filter(|sent| sent.router == router && sent.message.as_ref().is_some_and(kind))
            .cloned()
            .collect()
    }

    fn clear_log(&mut self) {
        self.log = Some(Vec::new());
    }

    fn states(&self, router: RouterId) -> Vec<Group> {
        self.router(router).unwrap().groups()
    }

    #[track_caller]
    fn branch(&self, router: RouterId) -> (Option<String>, Vec<String>) {
        let [state] = self.states(router).try_into().unwrap();
        (state.parent, state.children)
    }
}

fn names(segments: &[SegmentId]) -> Vec<String> {
    segments.iter().copied().map(Topology::name).collect()
}

fn branch(parent: Option<SegmentId>, children: &[SegmentId]) -> (Option<String>, Vec<String>) {
    (parent.map(Topology::name), names(children))
}

/// The seconds between one packet and the next, to a tenth.
fn gaps(sent: &[Sent]) -> Vec<f64> {
    sent.windows(2)
        .map(|pair| ((pair[1].at - pair[0].at).as_secs_f64() * 10.0).round() / 10.0)
        .collect()
}

fn join_of(sim: &Sim, host: HostId, core: RouterId, scope: Scope, options: Options) -> Message {
    let request =
        Request { scopes: vec![scope], originator: sim.topology.host_address(host), options };
    Message::Join(Topology::loopback(core), request)
}

fn list_of(sim: &Sim, host: HostId, scopes: &[Scope]) -> List {
    List {
        originator: sim.topology.host_address(host),
        scopes: scopes.to_vec(),
        excluded: Vec::new(),
    }
}

fn is_join(message: &Message) -> bool {
    matches!(message, Message::Join(_, request) if request.options.probe.is_none())
}

fn is_ack(message: &Message) -> bool {
    matches!(message, Message::Ack(_))
}

fn is_quit(message: &Message) -> bool {
    matches!(message, Message::Quit(_))
}

fn is_request(message: &Message) -> bool {
    matches!(message, Message::EchoRequest(_))
}

fn is_reply(message: &Message) -> bool {
    matches!(message, Message::EchoReply(_))
}

fn is_flush(message: &Message) -> bool {
    matches!(message, Message::Flush(_))
}

/// Loses the packets of one kind that a router sends, until the tampering is replaced.
fn lose(sim: &mut Sim, from: RouterId, kind: fn(&Message) -> bool) {
    let version = sim.topology.settings[from].cbt.version;
    sim.tamper.packet = Some(Box::new(move |_, router, packet| {
        let lost = router == from
            && Message::decode(version, &packet.payload).is_ok_and(|message| kind(&message));
        if lost { vec![] } else { vec![packet] }
    }));
}
