//! Routers, hosts and the segments between them.
//!
//! Segment `n` is 10.`n`.0/24, with `n` in the two middle bytes. Its routers are numbered from 1
//! and its hosts from 100. Router `n` also owns 172.16.0.0 + `n` + 1, by which it may be a core.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_controlplane::network::{Address, Device};
use pith_controlplane::settings::{Cbt, CbtTimers, Core, Interface, Routing, Settings, Version};
use pith_ipc::{Mac, PortId};

/// A router's number.
pub type RouterId = usize;
/// A segment's number.
pub type SegmentId = usize;
/// A host's number.
pub type HostId = usize;

/// One interface of one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End {
    /// The router.
    pub router: RouterId,
    /// The interface.
    pub port: PortId,
}

/// What a segment is like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A LAN on which the routers speak their routing protocol.
    Lan,
    /// A /30 between two routers.
    PointToPoint,
    /// Routers that reach each other by unicast alone.
    NoMulticast,
    /// A LAN whose routers have `protocol = "none"`.
    HostsOnly,
}

#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub kind: Kind,
    pub ends: Vec<End>,
    pub hosts: Vec<HostId>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attachment {
    pub segment: SegmentId,
    pub address: Ipv4Addr,
    /// What unicast routing charges for leaving by it.
    pub cost: u32,
}

/// A network's wiring and configuration.
#[derive(Clone, Debug)]
pub struct Topology {
    /// Each router's configuration.
    pub settings: Vec<Settings>,
    pub(crate) ports: Vec<Vec<Attachment>>,
    pub(crate) segments: Vec<Segment>,
    pub(crate) hosts: Vec<(SegmentId, Ipv4Addr)>,
    /// The routers that own [`Self::SHARED_CORE`].
    borders: Vec<RouterId>,
}

impl Topology {
    /// The core address that border routers have in common.
    pub const SHARED_CORE: Ipv4Addr = Ipv4Addr::new(172, 31, 0, 1);

    /// Unconnected routers with default timers.
    pub fn new(routers: usize, version: Version) -> Self {
        let timers = CbtTimers::new(version, None, |_| None);
        let settings = Settings {
            run_dir: "unused".into(),
            interfaces: Vec::new(),
            igmp: Default::default(),
            pim: Default::default(),
            cbt: Cbt {
                version,
                cores: Vec::new(),
                bootstrap: None,
                timers,
                originations: Vec::new(),
            },
            static_routes: Vec::new(),
            multicast_table: None,
            max_groups: 256,
        };
        let (settings, ports) = (vec![settings; routers], vec![Vec::new(); routers]);
        Self { settings, ports, segments: Vec::new(), hosts: Vec::new(), borders: Vec::new() }
    }

    /// Joins routers by a new segment. Their addresses on it rise in the order given.
    pub fn connect(&mut self, kind: Kind, routers: &[RouterId]) -> SegmentId {
        let segment = self.segments.len();
        let mut ends = Vec::new();
        for (place, &router) in (1..).zip(routers) {
            let ports = &mut self.ports[router];
            ends.push(End { router, port: PortId(ports.len() as u16) });
            ports.push(Attachment { segment, address: address_on(segment, place), cost: 10 });
            self.settings[router].interfaces.push(Interface {
                protocol: if kind == Kind::HostsOnly { Routing::None } else { Routing::Cbt },
                multicast: kind != Kind::NoMulticast,
                ..Interface::new(Self::name(segment))
            });
        }
        self.segments.push(Segment { kind, ends, hosts: Vec::new() });
        segment
    }

    /// Puts a host on a segment.
    pub fn add_host(&mut self, segment: SegmentId) -> HostId {
        let hosts = &mut self.segments[segment].hosts;
        self.hosts.push((segment, address_on(segment, 100 + hosts.len() as u32)));
        *hosts.push_mut(self.hosts.len() - 1)
    }

    /// Gives a router a LAN of its own with one host on it.
    pub fn add_stub(&mut self, router: RouterId) -> HostId {
        let segment = self.connect(Kind::HostsOnly, &[router]);
        self.add_host(segment)
    }

    /// Tells every router that `router` is the core of `groups`.
    pub fn set_core(&mut self, groups: Ipv4Net, router: RouterId) {
        let core = Core { groups, address: Self::loopback(router) };
        self.settings.iter_mut().for_each(|settings| settings.cbt.cores.push(core));
    }

    /// Has the routers on a segment speak PIM there.
    pub fn speak_pim(&mut self, segment: SegmentId) {
        for end in &self.segments[segment].ends {
            self.settings[end.router].interfaces[end.port.index()].protocol = Routing::Pim;
        }
    }

    /// Gives these border routers one more address, and makes it the core of every group.
    pub fn share_core(&mut self, borders: Vec<RouterId>) {
        let groups = Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4);
        let speakers = self.settings.iter_mut().filter(|settings| settings.speaks(Routing::Cbt));
        speakers.for_each(|it| it.cbt.cores.push(Core { groups, address: Self::SHARED_CORE }));
        self.borders = borders;
    }

    /// Sets what unicast routing charges for leaving by an interface. The default is 10.
    pub fn set_cost(&mut self, end: End, cost: u32) {
        self.ports[end.router][end.port.index()].cost = cost;
    }

    /// The name of every interface on a segment.
    pub fn name(segment: SegmentId) -> String {
        format!("s{segment}")
    }

    /// The address that a router owns whatever links it has.
    pub fn loopback(router: RouterId) -> Ipv4Addr {
        (0xac10_0001 + router as u32).into()
    }

    /// A segment's interfaces.
    pub fn ends(&self, segment: SegmentId) -> &[End] {
        &self.segments[segment].ends
    }

    /// A router's interface on a segment.
    pub fn end(&self, router: RouterId, segment: SegmentId) -> Option<End> {
        self.ends(segment).iter().copied().find(|end| end.router == router)
    }

    /// An interface's segment.
    pub fn segment(&self, end: End) -> SegmentId {
        self.attachment(end).segment
    }

    /// An interface's address.
    pub fn address(&self, end: End) -> Ipv4Addr {
        self.attachment(end).address
    }

    /// A host's segment.
    pub fn host_segment(&self, host: HostId) -> SegmentId {
        self.hosts[host].0
    }

    /// A host's address.
    pub fn host_address(&self, host: HostId) -> Ipv4Addr {
        self.hosts[host].1
    }

    pub(crate) fn attachment(&self, end: End) -> Attachment {
        self.ports[end.router][end.port.index()]
    }

    pub(crate) fn ends_of(&self, router: RouterId) -> impl Iterator<Item = End> + use<> {
        (0..self.ports[router].len() as u16).map(move |port| End { router, port: PortId(port) })
    }

    /// The router whose loopback address this is.
    pub(crate) fn owner(&self, address: Ipv4Addr) -> Option<RouterId> {
        Some(address.to_bits().wrapping_sub(Self::loopback(0).to_bits()) as usize)
            .filter(|router| *router < self.ports.len())
    }

    /// The same, or the border routers if it is the address that they share.
    pub(crate) fn owners(&self, address: Ipv4Addr) -> impl Iterator<Item = RouterId> {
        let borders = self.borders.iter().copied().filter(move |_| address == Self::SHARED_CORE);
        self.owner(address).into_iter().chain(borders)
    }

    /// Every address of a router.
    pub(crate) fn addresses(&self, router: RouterId) -> impl Iterator<Item = Ipv4Addr> {
        let shared = self.borders.contains(&router).then_some(Self::SHARED_CORE);
        self.ports[router]
            .iter()
            .map(|port| port.address)
            .chain([Self::loopback(router)])
            .chain(shared)
    }

    pub(crate) fn subnet(&self, end: End) -> Ipv4Net {
        let is_small = self.segments[self.segment(end)].kind == Kind::PointToPoint;
        Ipv4Net::new_assert(self.address(end), if is_small { 30 } else { 24 }).trunc()
    }

    pub(crate) fn device(&self, end: End, up: bool) -> Device {
        let local = self.address(end);
        let addresses = vec![Address { local, subnet: self.subnet(end) }];
        Device {
            ifindex: u32::from(end.port.0) + 2,
            up,
            multicast: true,
            mac: mac(local),
            mtu: 1500,
            addresses,
        }
    }
}

fn address_on(segment: SegmentId, place: u32) -> Ipv4Addr {
    (0x0a00_0000 + ((segment as u32) << 8) + place).into()
}

/// The Ethernet address of whoever has `address`.
pub(crate) fn mac(address: Ipv4Addr) -> Mac {
    let [a, b, c, d] = address.octets();
    Mac([2, 0, a, b, c, d])
}
