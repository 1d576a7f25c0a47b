//! The thread that talks to the kernel.
//!
//! Notices keep the mirror up to date. Where they cannot, because the kernel sends none or some
//! were lost, a dump builds a new mirror. The notices that came meanwhile are applied on top of it
//! before anything is published.

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use log::{debug, warn};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP};
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use pith_ipc::PortId;
use pith_ipc::channel::Bell;

use super::carrier::{Carriers, Finding};
use super::message::{self, RTM_GETNEXTHOP};
use super::mirror::{Mirror, Published};
use super::netlink::{Netlink, Progress, Raw};
use super::subnets::Subnets;
use super::{Request, Resolve};
use crate::daemon::error::{Error, failed_to};
use crate::daemon::mail::{Mail, Mailbox};
use crate::network::{Change, Neighbor};
use crate::settings::{Routing, Settings};

/// The most notices in one batch.
const NOTICES_PER_TURN: usize = 4096;
/// Between attempts to resolve a neighbour that has not answered.
const RESOLVE_RETRY: Duration = Duration::from_millis(500);
/// A lost neighbour is resolved again at once, but not so often that `ip neighbour flush` gives up.
const SOONEST_RETRY: Duration = Duration::from_millis(20);
/// Each table, with the family and the length of the header that asks for it.
const DUMPS: [(u16, i32, usize); 5] = [
    (libc::RTM_GETLINK, libc::AF_UNSPEC, 16),
    (libc::RTM_GETADDR, libc::AF_INET, 8),
    (RTM_GETNEXTHOP, libc::AF_UNSPEC, 8),
    (libc::RTM_GETROUTE, libc::AF_INET, 12),
    (libc::RTM_GETNEIGH, libc::AF_INET, 12),
];
/// What the vxlan devices have learned, which matters only with logical subnets.
const STATIONS: (u16, i32, usize) = (libc::RTM_GETNEIGH, libc::AF_BRIDGE, 12);
const LOOPBACK: u32 = 1;

pub struct Watcher {
    notices: Netlink,
    requests: Netlink,
    mailbox: Mailbox,
    multicast_table: Option<u32>,
    mirror: Mirror,
    published: Published,
    /// The ports on which a parent may be.
    routed: Vec<PortId>,
    carriers: Carriers,
    subnets: Subnets,
    wanted: BTreeSet<Neighbor>,
    next_dump: Instant,
    next_look: Instant,
    last_retry: Instant,
    next_retry: Instant,
}

impl Watcher {
    pub fn new(settings: &Settings, mailbox: Mailbox) -> io::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            notices: Netlink::subscribe()?,
            requests: Netlink::open()?,
            mailbox,
            multicast_table: settings.multicast_table,
            mirror: Mirror::default(),
            published: Published::new(&settings.interfaces),
            routed: routed(settings),
            carriers: Carriers::default(),
            subnets: Subnets::new(&settings.interfaces),
            wanted: BTreeSet::new(),
            next_dump: now,
            next_look: now,
            last_retry: now,
            next_retry: now,
        })
    }

    /// Runs until the other end of `requests` is dropped. If it is `strict`, a subnet that cannot
    /// be set up at once ends it; otherwise that is logged and tried again.
    pub fn run(
        &mut self,
        requests: &Receiver<Request>,
        bell: &Bell,
        strict: bool,
    ) -> Result<(), Error> {
        self.dump().map_err(failed_to("follow netlink"))?;
        if strict {
            let mended = self.subnets.mend(&self.mirror, &mut self.requests);
            mended.map_err(failed_to("set up a subnet"))?;
        } else {
            self.subnets.maintain(&self.mirror, &mut self.requests);
        }
        self.follow(requests, bell).map_err(failed_to("follow netlink"))
    }

    /// Removes what it has made in the kernel.
    pub fn clean_up(mut self) {
        self.subnets.remove(&mut self.requests);
    }

    fn follow(&mut self, requests: &Receiver<Request>, bell: &Bell) -> io::Result<()> {
        let everything = self.update();
        self.mailbox.send(Mail::Changes(everything));
        loop {
            let [has_notices, has_requests] = self.wait(bell)?;
            let caught_up = !has_notices || self.read_notices()?;
            self.publish();
            for ifindex in self.look_at_carriers() {
                self.ask_about(ifindex)?;
            }
            // Notices from before a gap must not be applied on top of the dump.
            if self.mirror.stale && caught_up && Instant::now() >= self.next_dump {
                self.dump()?;
                self.read_notices()?;
            }
            self.publish();
            self.subnets.maintain(&self.mirror, &mut self.requests);
            if has_requests {
                bell.clear();
                if !self.serve(requests)? {
                    return Ok(());
                }
            }
            if Instant::now() >= self.next_retry {
                self.retry();
            }
        }
    }

    fn wait(&self, bell: &Bell) -> io::Result<[bool; 2]> {
        let deadlines = [
            self.mirror.stale.then_some(self.next_dump),
            self.carriers.period().map(|_| self.next_look),
            self.unresolved().next().map(|_| self.next_retry),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()).into());
        let mut fds =
            [self.notices.as_fd(), bell.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut fds, timeout, None) {
            Ok(_) | Err(Errno::EINTR) => Ok(fds.map(|fd| fd.any().unwrap_or(true))),
            Err(error) => Err(error.into()),
        }
    }

    /// Says whether it has read them all.
    fn read_notices(&mut self) -> io::Result<bool> {
        for _ in 0..NOTICES_PER_TURN {
            match self.notices.receive(|raw| apply(&mut self.mirror, raw)) {
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(true),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    debug!("the kernel's notices overflowed; dumping its tables again");
                    self.mirror.stale = true;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    fn dump(&mut self) -> io::Result<()> {
        // The kernel announces a lost device or address first, and removes its routes after.
        // Dumps do not wait for that, but a question about one device does.
        self.ask_about(LOOPBACK)?;
        let (start, mut fresh) = (Instant::now(), Mirror::new(self.multicast_table));
        let stations = (!self.subnets.is_empty()).then_some(STATIONS);
        for (kind, family, length) in DUMPS.into_iter().chain(stations) {
            let mut header = vec![0; length];
            header[0] = family as u8;
            self.requests.send(kind, NLM_F_DUMP, &header)?;
            while self.requests.receive(|raw| apply(&mut fresh, raw))? == Progress::More {
                // A full table takes seconds, which a repair cannot wait for.
                self.look_at_carriers();
            }
        }
        fresh.stale = std::mem::take(&mut self.requests.interrupted);
        self.mirror = fresh;
        // However fast the kernel changes, dumps take at most a third of the time.
        self.next_dump = Instant::now() + start.elapsed() * 2;
        self.next_look = start;
        self.look_at_carriers();
        Ok(())
    }

    /// Publishes any loss, if it is time to look. Returns the devices to ask the kernel about.
    fn look_at_carriers(&mut self) -> Vec<u32> {
        let now = Instant::now();
        let Some(period) = self.carriers.period().filter(|_| now >= self.next_look) else {
            return Vec::new();
        };
        self.next_look = now + period;
        let findings =
            self.carriers.look(|ifindex| Some(self.mirror.link(ifindex)?.carrier_losses));
        for (ifindex, _) in findings.iter().filter(|(_, finding)| *finding == Finding::Lost) {
            self.mirror.lose_carrier(*ifindex);
            self.publish();
        }
        findings.into_iter().map(|(ifindex, _)| ifindex).collect()
    }

    /// Since Linux 6.8 this also makes the kernel act on the device's carrier at once, so a
    /// routing daemon hears of a loss sooner too.
    fn ask_about(&mut self, ifindex: u32) -> io::Result<()> {
        self.requests.send(libc::RTM_GETLINK, 0, &message::get_link(ifindex))?;
        match self.requests.receive(|raw| apply(&mut self.mirror, raw)) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(()),
        }
    }

    fn publish(&mut self) {
        for changes in [self.published.flaps(&self.mirror), self.update()] {
            if !changes.is_empty() {
                self.mailbox.send(Mail::Changes(changes));
            }
        }
    }

    fn update(&mut self) -> Vec<Change> {
        let mut changes = self.published.update(&mut self.mirror);
        changes.extend(self.subnets.update(&self.mirror));
        if changes.iter().any(|change| matches!(change, Change::Device(..))) {
            self.watch_carriers();
        }
        let unsettles = |it: &Change| {
            matches!(it, Change::Device(..) | Change::Mac(_, None) | Change::Underlay(..))
        };
        if changes.iter().any(unsettles) {
            self.next_retry = self.last_retry + SOONEST_RETRY;
        }
        changes
    }

    fn watch_carriers(&mut self) {
        let devices = self.routed.iter().filter_map(|port| self.published.device(*port));
        let up = devices.filter(|device| device.up).map(|device| device.ifindex);
        self.carriers.watch(up.filter_map(|ifindex| Some((ifindex, self.mirror.link(ifindex)?))));
    }

    fn reconfigure(&mut self, settings: &Settings) -> io::Result<()> {
        let subnets = self.subnets.set_interfaces(&settings.interfaces, &mut self.requests);
        let ports = self.published.set_interfaces(&settings.interfaces);
        let table = std::mem::replace(&mut self.multicast_table, settings.multicast_table);
        self.routed = routed(settings);
        if subnets || ports || table != self.multicast_table {
            self.subnets.maintain(&self.mirror, &mut self.requests);
            self.dump()?;
            self.read_notices()?;
            self.publish();
        }
        self.watch_carriers();
        Ok(())
    }

    /// Says whether the loop is still there.
    fn serve(&mut self, requests: &Receiver<Request>) -> io::Result<bool> {
        loop {
            let neighbors = match requests.try_recv() {
                Ok(Request::Resolve(Resolve::Also(neighbor))) => vec![neighbor],
                Ok(Request::Resolve(Resolve::Only(neighbors))) => {
                    self.wanted.clear();
                    self.subnets.next_hops().into_iter().for_each(|hop| self.resolve(hop));
                    neighbors
                }
                Ok(Request::Reconfigure(settings, reply)) => {
                    self.reconfigure(&settings)?;
                    // Whoever asked may have stopped waiting.
                    let _ = reply.send(Ok(()));
                    continue;
                }
                Err(error) => return Ok(error == TryRecvError::Empty),
            };
            self.wanted.extend(&neighbors);
            for neighbor in neighbors {
                self.locate(neighbor).into_iter().for_each(|hop| self.resolve(hop));
            }
        }
    }

    fn retry(&mut self) {
        let now = Instant::now();
        for neighbor in self.unresolved().collect::<Vec<_>>() {
            self.resolve(neighbor);
            self.last_retry = now;
        }
        self.next_retry = now + RESOLVE_RETRY;
    }

    /// A neighbour by the index of its device, while that is up.
    fn locate(&self, Neighbor { port, address }: Neighbor) -> Option<(u32, Ipv4Addr)> {
        Some((self.published.device(port).filter(|device| device.up)?.ifindex, address))
    }

    fn unresolved(&self) -> impl Iterator<Item = (u32, Ipv4Addr)> {
        let wanted = self.wanted.iter().filter_map(|neighbor| self.locate(*neighbor));
        wanted.chain(self.subnets.next_hops()).filter(|&(ifindex, address)| {
            self.mirror.arp(ifindex, address).is_none_or(|arp| arp.mac.is_none())
        })
    }

    /// The workers' frames bypass the kernel, which would otherwise let their next hops expire.
    fn resolve(&mut self, (ifindex, address): (u32, Ipv4Addr)) {
        if self.mirror.arp(ifindex, address).is_some_and(|arp| arp.fixed) {
            return;
        }
        let request = message::use_neighbour(ifindex, address);
        if let Err(error) = self.requests.command(libc::RTM_NEWNEIGH, NLM_F_CREATE, &request) {
            debug!("cannot resolve {address}: {error}");
        }
    }
}

fn routed(settings: &Settings) -> Vec<PortId> {
    let ports = (0..).map(PortId).zip(&settings.interfaces);
    ports.filter(|(_, it)| it.protocol != Routing::None).map(|(port, _)| port).collect()
}

fn apply(mirror: &mut Mirror, raw: Raw<'_>) {
    match message::parse(raw) {
        Ok(message) => message.into_iter().for_each(|message| mirror.apply(message)),
        Err(error) => warn!("ignoring a netlink message of type {}: {error}", raw.kind),
    }
}
