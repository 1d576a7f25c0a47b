//! One router, with scripted neighbours. The RP and the source lie beyond `UPSTREAM`.
//!
//! ```text
//! UPSTREAM, SIBLING ── UP (10.0.0.5) router DOWN (10.0.1.5) ── CHILD, OTHER_CHILD
//! ```

mod circuits;
mod memory;
mod neighbors;
mod policy;
mod random;
mod reload;
mod trees;

use pith_ipc::{Allowed, Arrival, Signal};

use super::wire::{Entry, GroupSet, Hello, JoinPrune, Metric};
use super::*;
use crate::Protocol;
use crate::fixtures::{device, lan, settings, write};
use crate::network::{Change, Network, Path, Table};
use crate::policy::PortPolicy;
use crate::settings::{Interface, Routing};

const UP: PortId = PortId(0);
const DOWN: PortId = PortId(1);
const UPSTREAM: Ipv4Addr = lan(1);
const SIBLING: Ipv4Addr = lan(2);
const OURS: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 5);
const CHILD: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);
const OTHER_CHILD: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
const RP: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const S: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
const G: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const SG: Channel = Channel { group: G, source: S };

const SHARED: [Entry; 1] = [Entry::Shared(RP)];
const RPT: [Entry; 1] = [Entry::Rpt(S)];
const SOURCE: [Entry; 1] = [Entry::Source(S)];
const NEIGHBORS: [Ipv4Addr; 4] = [UPSTREAM, SIBLING, CHILD, OTHER_CHILD];
/// A source on `DOWN`.
const NEAR: Channel = Channel { group: G, source: Ipv4Addr::new(10, 0, 1, 100) };

struct Rig {
    pim: Pim,
    settings: crate::settings::Settings,
    policy: Policy,
    journal: BTreeMap<Subject, Memory>,
    network: Network,
    now: Time,
    sent: Vec<Message>,
}

impl Rig {
    /// The four neighbours never expire, and we are the DR of both links.
    fn new() -> Self {
        let (mut settings, mut network) = (settings(), Network::default());
        settings.pim.rps = vec![Core { groups: "224.0.0.0/4".parse().unwrap(), address: RP }];
        settings.max_groups = 8;
        network.apply(Change::LocalAddresses([lan(5), OURS].into()));
        for (port, local) in [(UP, lan(5)), (DOWN, OURS)] {
            let (device, path) =
                (device(local), Path { port: Some(port), gateway: None, metric: 0 });
            network.apply(Change::Route(Table::Unicast, device.addresses[0].subnet, vec![path]));
            network.apply(Change::Device(port, Some(device)));
        }
        let path = Path { port: Some(UP), gateway: Some(UPSTREAM), metric: 20 };
        network.apply(Change::Route(Table::Unicast, Ipv4Net::default(), vec![path]));
        settings.interfaces =
            vec![Interface { protocol: Routing::Pim, ..Interface::new("eth") }; 2];
        let policy = Policy { ports: vec![PortPolicy::OPEN; 2], ..Policy::default() };
        let (pim, (journal, now, sent)) = (Pim::new(&settings, 1), Default::default());
        let mut rig = Self { pim, settings, policy, journal, network, now, sent };
        rig.start(1);
        for neighbor in NEIGHBORS {
            rig.hear(neighbor, Message::Hello(hello(1)));
        }
        rig.pass(10.0);
        rig
    }

    /// Starts PIM from the journal.
    fn start(&mut self, seed: u64) {
        let cx = Context { now: self.now, network: &self.network };
        self.pim = Pim::new(&self.settings, seed);
        self.pim.reconfigure(cx, &self.settings, &self.policy);
        for (port, interface) in [UP, DOWN].into_iter().zip(&self.settings.interfaces) {
            self.pim.set_port(cx, port, interface);
        }
        self.pim.handle_addresses(cx);
        self.pim.recover(cx, self.journal.values().cloned().collect());
    }

    /// Brings the journal up to date, and says how many records that took.
    fn write(&mut self) -> usize {
        write(&mut self.journal, || self.pim.poll_memory())
    }

    fn restart(&mut self) -> Vec<Message> {
        self.write();
        self.start(2);
        self.pass(0.0)
    }

    fn reload(
        &mut self,
        edit: impl FnOnce(&mut crate::settings::Settings, &mut Policy),
    ) -> Vec<Message> {
        edit(&mut self.settings, &mut self.policy);
        let cx = Context { now: self.now, network: &self.network };
        self.pim.reconfigure(cx, &self.settings, &self.policy);
        self.pass(0.0)
    }

    fn count(&self, counter: Counter) -> u64 {
        self.pim.counters().get(counter)
    }

    fn entries(&self) -> Vec<(Channel, crate::cache::Forwarding)> {
        self.pim.tib.channels().into_iter().map(|it| (it, self.entry(it))).collect()
    }

    /// Lets time go by with no data counted, and returns what was sent, Hellos aside.
    fn pass(&mut self, seconds: f64) -> Vec<Message> {
        let until = self.now + std::time::Duration::from_secs_f64(seconds);
        while let Some(due) = self.pim.poll_timeout().filter(|due| *due <= until) {
            self.now = self.now.max(due);
            self.pim.handle_timeout(Context { now: self.now, network: &self.network });
            while let Some(meter) = self.pim.poll_meter() {
                self.pim.handle_meter(self.now, meter, 0);
            }
        }
        self.now = until;
        let packets = std::iter::from_fn(|| self.pim.poll_transmit());
        self.sent = packets.map(|packet| Message::decode(&packet.payload).unwrap()).collect();
        self.sent.iter().filter(|message| !matches!(message, Message::Hello(_))).cloned().collect()
    }

    fn hear(&mut self, from: Ipv4Addr, message: Message) -> Vec<Message> {
        let port = if from.octets()[2] == 1 { DOWN } else { UP };
        let to = if let Message::RegisterStop(_) = message { OURS } else { ALL_PIM_ROUTERS };
        let packet = Packet::on_link(Protocol::Pim, port, from, to, message.encode());
        self.pim.handle_packet(Context { now: self.now, network: &self.network }, &packet);
        self.pass(0.0)
    }

    fn data(&mut self, source: Ipv4Addr, arrival: Arrival) -> Vec<Message> {
        let cx = Context { now: self.now, network: &self.network };
        self.pim.handle_signal(cx, Signal { source, group: G, arrival });
        self.pass(0.0)
    }

    fn entry(&self, channel: Channel) -> crate::cache::Forwarding {
        let cx = Context { now: self.now, network: &self.network };
        self.pim.forwarding(cx, channel).unwrap_or_default()
    }

    fn forwards(&self, channel: Channel) -> bool {
        self.entry(channel).outputs.contains(&DOWN.into())
    }
}

fn hello(generation: u32) -> Hello {
    let (holdtime, generation_id) = (Some(wire::FOREVER), Some(generation));
    Hello { holdtime, generation_id, dr_priority: Some(1), ..Hello::default() }
}

fn ask(upstream: Ipv4Addr, joins: &[Entry], prunes: &[Entry]) -> Message {
    let sets = vec![GroupSet { group: G, joins: joins.to_vec(), prunes: prunes.to_vec() }];
    Message::JoinPrune(JoinPrune { upstream, holdtime: 210, sets, skipped: 0 })
}

fn claim(preference: u32) -> Message {
    Message::Assert(SG, Metric { rpt: false, preference, route: 20 })
}
