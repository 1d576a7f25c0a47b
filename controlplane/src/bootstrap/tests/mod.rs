//! Small networks of routers, in virtual time.
//!
//! Router `n` owns 192.0.2.n, and reaches its neighbour `m` by port `m`, where it is 10.0.0.n.
//! Unicast routing is instant, and uses every shortest path.

mod checks;
mod networks;
mod operation;
mod vectors;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::wire::{ALL_GROUPS, Advertisement, Core, Fragment, Range, Weight};
use super::{Bootstrap, Counter, Settings, Transmit};
use crate::Time;
use crate::fixtures::{at, device, lan, seconds};
use crate::network::{Change, Device, Neighbor, Network, Path, Table};

fn own(router: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, router)
}

fn neighbor(router: u8) -> Neighbor {
    Neighbor { port: PortId(router.into()), address: lan(router) }
}

fn prefix(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

struct Node {
    bootstrap: Bootstrap,
    network: Network,
    /// The cores of all groups, after each change that it announced.
    history: Vec<(f64, Vec<u8>)>,
}

struct Net {
    now: Time,
    settings: BTreeMap<u8, Settings>,
    nodes: BTreeMap<u8, Node>,
    links: BTreeSet<(u8, u8)>,
    mtus: BTreeMap<(u8, u8), u32>,
    /// The share of messages that are lost, in percent.
    loss: u8,
    rng: fastrand::Rng,
    flooded: usize,
}

impl Net {
    fn new(links: &[(u8, u8)], bsrs: &[u8], cores: &[u8]) -> Self {
        let settings = |router| Settings {
            candidate_bsr: bsrs.contains(&router).then(|| own(router)),
            candidate_core: cores.contains(&router).then(|| own(router)),
            ..Settings::default()
        };
        Self {
            now: Time::ZERO,
            settings: links.iter().flat_map(|(a, b)| [*a, *b]).map(|n| (n, settings(n))).collect(),
            nodes: BTreeMap::new(),
            links: links.iter().copied().collect(),
            mtus: BTreeMap::new(),
            loss: 0,
            rng: fastrand::Rng::with_seed(0),
            flooded: 0,
        }
    }

    fn configure(mut self, router: u8, change: impl FnOnce(&mut Settings)) -> Self {
        change(self.settings.get_mut(&router).unwrap());
        self
    }

    fn start(mut self) -> Self {
        for router in Vec::from_iter(self.settings.keys().copied()) {
            self.boot(router);
        }
        self
    }

    /// Starts or restarts a router, which its neighbours then greet.
    fn boot(&mut self, router: u8) {
        let bootstrap = Bootstrap::new(&self.settings[&router], self.rng.u64(..));
        self.nodes.insert(router, Node { bootstrap, network: Network::default(), history: vec![] });
        self.reroute();
        for peer in self.peers(router) {
            self.nodes.get_mut(&peer).unwrap().bootstrap.greet(neighbor(router));
        }
    }

    fn kill(&mut self, router: u8) {
        self.nodes.remove(&router);
        self.reroute();
    }

    fn node(&mut self, router: u8) -> &mut Node {
        self.nodes.get_mut(&router).unwrap()
    }

    fn peers(&self, router: u8) -> Vec<u8> {
        let linked =
            |peer| self.links.contains(&(router, peer)) || self.links.contains(&(peer, router));
        self.nodes.keys().copied().filter(|peer| linked(*peer)).collect()
    }

    fn distances(&self, origin: u8) -> BTreeMap<u8, usize> {
        let (mut distances, mut queue) = (BTreeMap::new(), VecDeque::from([(origin, 0)]));
        while let Some((router, distance)) = queue.pop_front() {
            if *distances.entry(router).or_insert(distance) == distance {
                queue.extend(self.peers(router).into_iter().map(|peer| (peer, distance + 1)));
            }
        }
        distances
    }

    fn reroute(&mut self) {
        let distances = BTreeMap::from_iter(self.nodes.keys().map(|n| (*n, self.distances(*n))));
        for &router in distances.keys() {
            let (mut network, peers) = (Network::default(), self.peers(router));
            network.apply(Change::LocalAddresses([own(router), lan(router)].into()));
            for &peer in &peers {
                let mtu = *self.mtus.get(&(router, peer)).unwrap_or(&1500);
                let device = Device { mtu, ..device(lan(router)) };
                network.apply(Change::Device(neighbor(peer).port, Some(device)));
            }
            for (target, distance) in &distances {
                let nearer = peers.iter().filter(|peer| distance.get(peer) < distance.get(&router));
                let paths = nearer.map(|peer| path(*peer)).collect();
                network.apply(Change::Route(Table::Unicast, own(*target).into(), paths));
            }
            let ports = Vec::from_iter(peers.iter().map(|peer| neighbor(*peer).port));
            let node = self.nodes.get_mut(&router).unwrap();
            node.bootstrap.set_ports(self.now, &network, &ports);
            node.network = network;
        }
    }

    fn deliver(&mut self, sender: u8, transmit: Transmit) {
        let (receiver, unicast, body) = match transmit {
            _ if self.rng.u8(..100) < self.loss => return,
            Transmit::Flood { port, body } => (port.0 as u8, false, body),
            Transmit::Prime { to, body } => (to.port.0 as u8, true, body),
            Transmit::Advertise { bsr, body, .. } => {
                assert!(body.len() + 28 <= 576);
                if self.distances(sender).contains_key(&bsr.octets()[3]) {
                    let Node { bootstrap, network, .. } =
                        self.nodes.get_mut(&bsr.octets()[3]).unwrap();
                    bootstrap.handle_advertisement(self.now, network, &body);
                }
                return;
            }
        };
        self.flooded += 1;
        assert!(body.len() as u32 + 24 <= *self.mtus.get(&(sender, receiver)).unwrap_or(&1500));
        if let Some(Node { bootstrap, network, .. }) = self.nodes.get_mut(&receiver) {
            bootstrap.handle_bootstrap(self.now, network, neighbor(sender), unicast, false, &body);
        }
    }

    fn at(&mut self, end: f64) -> &mut Self {
        for _ in 0..1_000_000 {
            let mut nodes = self.nodes.iter_mut();
            if let Some((sender, transmit)) =
                nodes.find_map(|(router, node)| Some((*router, node.bootstrap.poll_transmit()?)))
            {
                self.deliver(sender, transmit);
                continue;
            }
            for node in self.nodes.values_mut() {
                if node.bootstrap.poll_event().is_some() {
                    node.history.push((seconds(self.now), cores_of(&node.bootstrap)));
                }
            }
            let next = self.nodes.values().filter_map(|node| node.bootstrap.poll_timeout()).min();
            let Some(next) = next.filter(|next| *next <= at(end)) else {
                self.now = at(end);
                return self;
            };
            self.now = self.now.max(next);
            for node in self.nodes.values_mut() {
                node.bootstrap.handle_timeout(self.now);
            }
        }
        panic!("the network never falls quiet");
    }

    /// The bootstrap router and the cores of all groups, on which these routers must agree.
    #[track_caller]
    fn view_of(&self, routers: &[u8]) -> (Option<u8>, Vec<u8>) {
        let view = |node: &Node| {
            (node.bootstrap.bsr().map(|bsr| bsr.octets()[3]), cores_of(&node.bootstrap))
        };
        let mut views = Vec::from_iter(routers.iter().map(|router| view(&self.nodes[router])));
        views.dedup();
        assert_eq!(views.len(), 1, "routers disagree: {views:?}");
        views.remove(0)
    }

    #[track_caller]
    fn view(&self) -> (Option<u8>, Vec<u8>) {
        self.view_of(&Vec::from_iter(self.nodes.keys().copied()))
    }

    fn count(&self, router: u8, counter: Counter) -> u64 {
        self.nodes[&router].bootstrap.counters().get(counter)
    }
}

fn path(via: u8) -> Path {
    Path { port: Some(neighbor(via).port), gateway: Some(lan(via)), metric: 0 }
}

fn cores_of(bootstrap: &Bootstrap) -> Vec<u8> {
    let cores = bootstrap.rendezvous().remove(&ALL_GROUPS).into_iter().flat_map(|it| it.cores);
    cores.map(|core| core.octets()[3]).collect()
}
