//! One router in virtual time, and the checks on all that it puts out.
//!
//! Port N has the address 10.0.N.1/24. Port 0 has BFD and the default route, 1 is a LAN, 2 has only
//! hosts, and 3 cannot multicast. The core and RP of 239/8 is far away; the router is that of 238/8
//! and the core of 232/8.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_controlplane::network::{Address, Change, Device, Neighbor, Path, Table};
use pith_controlplane::policy::Policy;
use pith_controlplane::settings::{Cbt, CbtTimers, Core, Interface, Routing, Settings, Version};
use pith_controlplane::{Packet, Protocol, Router, Time, bfd, bootstrap, cbt, igmp, pim};
use pith_ipc::{Mac, PortId};

pub const PORTS: u8 = 4;
const MTU: u32 = 1500;
const FAR_CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// More turns than this at one moment, and the router is taken to be spinning.
const MOST_TURNS: usize = 10_000;

/// The bits of a profile. With neither `PIM` nor `BORDER` the router speaks only CBT.
pub const VERSION_3: u8 = 1;
pub const PIM: u8 = 2;
pub const BORDER: u8 = 4;
pub const CANDIDATE: u8 = 8;

pub fn version(profile: u8) -> Version {
    if profile & VERSION_3 == 0 { Version::V2 } else { Version::V3 }
}

pub fn address(port: u8, host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, port, host)
}

fn settings(profile: u8) -> Settings {
    let interface = |port: u8| Interface {
        protocol: match port {
            2 => Routing::None,
            0 if profile & (PIM | BORDER) != 0 => Routing::Pim,
            1 if profile & (PIM | BORDER) == PIM => Routing::Pim,
            3 if profile & (PIM | BORDER) == PIM => Routing::None,
            _ => Routing::Cbt,
        },
        multicast: port != 3,
        bfd: (port == 0).then(bfd::Settings::default),
        ..Interface::new(format!("eth{port}"))
    };
    let core = |first, address| Core {
        groups: Ipv4Net::new_assert(Ipv4Addr::new(first, 0, 0, 0), 8),
        address,
    };
    let cores = vec![core(239, FAR_CORE), core(238, address(1, 1)), core(232, address(1, 1))];
    let candidate = (profile & CANDIDATE != 0).then(|| address(1, 1));
    let bootstrap = Some(bootstrap::Settings {
        candidate_bsr: candidate,
        candidate_core: candidate,
        ..Default::default()
    });
    let version = version(profile);
    let timers = CbtTimers::new(version, None, |_| None);
    Settings {
        run_dir: Default::default(),
        interfaces: (0..PORTS).map(interface).collect(),
        igmp: igmp::Settings::default(),
        pim: pim::Settings {
            rps: cores[..2].to_vec(),
            bootstrap: bootstrap.clone(),
            ..Default::default()
        },
        cbt: Cbt { version, cores, bootstrap, timers, originations: Vec::new() },
        static_routes: Vec::new(),
        multicast_table: None,
        max_groups: 64,
    }
}

pub fn device(port: u8, up: bool) -> Change {
    let local = address(port, 1);
    let addresses = vec![Address { local, subnet: Ipv4Net::new_assert(local, 24).trunc() }];
    let (ifindex, mac) = (u32::from(port) + 1, Mac([2, 0, 0, 0, port, 1]));
    let device = Device { ifindex, up, multicast: true, mac, mtu: MTU, addresses };
    Change::Device(PortId(port.into()), Some(device))
}

pub fn default_route(port: u8) -> Change {
    route(Ipv4Net::default(), port, Some(address(port, 2)))
}

fn route(prefix: Ipv4Net, port: u8, gateway: Option<Ipv4Addr>) -> Change {
    let path = Path { port: Some(PortId(port.into())), gateway, metric: 0 };
    Change::Route(Table::Unicast, prefix, vec![path])
}

fn kernel() -> impl Iterator<Item = Change> {
    let ports = (0..PORTS).flat_map(|port| {
        let neighbor = Neighbor { port: PortId(port.into()), address: address(port, 2) };
        [
            device(port, true),
            route(Ipv4Net::new_assert(address(port, 0), 24), port, None),
            Change::Mac(neighbor, Some(Mac([2, 0, 0, 0, port, 2]))),
        ]
    });
    let local = Change::LocalAddresses((0..PORTS).map(|port| address(port, 1)).collect());
    ports.chain([local, default_route(0)])
}

/// Where a journal comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Router,
    /// The router may repeat its nonsense, in updates and packets that their readers refuse.
    Forged,
}

pub struct Rig {
    pub router: Router,
    pub now: Time,
    pub profile: u8,
    pub journal: BTreeMap<Vec<u8>, Vec<u8>>,
    origin: Origin,
}

impl Rig {
    /// Starts a router on the values of a predecessor's journal.
    pub fn start(profile: u8, origin: Origin, values: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let mut router = Router::new(&settings(profile), 1);
        router.recover(values);
        router.handle_changes(Time::ZERO, kernel());
        let mut rig = Self { router, now: Time::ZERO, profile, journal: BTreeMap::new(), origin };
        rig.wait(Duration::ZERO);
        rig
    }

    /// Takes another profile, but for the version of CBT, which needs a restart.
    pub fn reload(&mut self, profile: u8) {
        self.profile = profile & !VERSION_3 | self.profile & VERSION_3;
        self.router.reconfigure(self.now, &settings(self.profile), &Policy::default());
    }

    /// Does all that is due within `span`.
    pub fn wait(&mut self, span: Duration) {
        let (end, mut turns) = (self.now + span, 0);
        self.drain();
        while let Some(due) = self.router.poll_timeout().filter(|due| *due <= end) {
            turns = if due > self.now { 0 } else { turns + 1 };
            assert!(turns < MOST_TURNS, "the router spins");
            self.now = self.now.max(due);
            self.router.handle_timeout(self.now);
            self.drain();
        }
        self.now = end;
    }

    fn drain(&mut self) {
        let is_forged = self.origin == Origin::Forged;
        while let Some(record) = self.router.poll_record() {
            match record.value {
                Some(value) => self.journal.insert(record.key, value),
                None => self.journal.remove(&record.key),
            };
        }
        while let Some(update) = self.router.poll_update() {
            assert!(update.check(PORTS.into()).is_ok() || is_forged, "{update:?} is invalid");
        }
        while let Some(meter) = self.router.poll_meter() {
            self.router.handle_meter(self.now, meter, 0);
        }
        while let Some(packet) = self.router.poll_transmit(self.now) {
            assert!(packet.payload.len() + 20 <= MTU as usize, "{packet:?} is too long");
            assert!(self.is_readable(&packet) || is_forged, "{packet:02x?} is invalid");
        }
    }

    fn is_readable(&self, Packet { protocol, payload, .. }: &Packet) -> bool {
        match protocol {
            Protocol::Igmp => igmp::wire::Message::decode(payload).is_ok(),
            Protocol::Pim => pim::wire::Message::decode(payload).is_ok(),
            Protocol::Bfd => bfd::wire::Control::decode(payload).is_ok(),
            // Type 15 is the border's channel report.
            Protocol::Cbt => matches!(
                cbt::wire::Message::decode(version(self.profile), payload),
                Ok(_) | Err(cbt::wire::Error::Type(15))
            ),
        }
    }

    /// Has the router describe itself, run for a while, and stop.
    pub fn finish(mut self) {
        let (router, now) = (&self.router, self.now);
        drop((router.interfaces(), router.groups(), router.members(now), router.neighbors(now)));
        drop((router.cores(now), router.rps(now), router.borders()));
        self.router.resynchronise();
        self.wait(Duration::from_secs(10));
        self.router.shutdown(self.now);
        self.wait(Duration::from_secs(1));
    }
}
