//! A worker among unruly drivers, and the books by which its every frame is accounted for.
//!
//! Ports 0 to 2 have queues on the same frames, in zero-copy and copy mode. Port 3 is another
//! worker's. Port 4 is a VLAN on port 0, and port 5 a logical subnet.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use pith_ipc::activity::Balance;
use pith_ipc::counters::Counter;
use pith_ipc::session::Shared;
use pith_ipc::{Port, PortId, Update};

use crate::cache::{Compiler, Medium};
use crate::frames::Frames;
use crate::packet::{self, Header, envelope};
use crate::rings::driver::{Custody, Driver, Manner};
use crate::worker::{InMemory, Mailbox, Opening, Parts, Worker};

pub const PORTS: u16 = 6;
pub const HANDED: PortId = PortId(3);
pub const VLAN: PortId = PortId(4);
pub const SUBNET: PortId = PortId(5);
pub const TAG: u16 = 7;
pub const MANNERS: [Manner; 3] = [
    Manner { zero_copy: true, bulk: 16, buffer: 1408, chain: 8, budget: 0, refusals: 0 },
    Manner { zero_copy: false, bulk: 1, buffer: 1792, chain: 17, budget: 5, refusals: 23 },
    Manner { zero_copy: true, bulk: 8, buffer: 1792, chain: 1, budget: 0, refusals: 0 },
];
/// The frames for each side of each port.
const SHARE: usize = 32;
const BATCH: usize = 16;
const FRAMES: usize = (2 * MANNERS.len() + 1) * SHARE + BATCH;
const ENTRIES: usize = 16;

pub struct Rig {
    pub worker: Worker<Driver>,
    pub shared: Shared,
    /// What has left by each port that has a queue, here or at the other worker.
    pub sent: [Vec<Vec<u8>>; 4],
    /// The packets that each port's driver gave the worker, and those that a closing took from it.
    pub received: [usize; 3],
    pub stranded: [usize; 3],
    compiler: Compiler,
    owner: Arc<Mailbox>,
    custody: Rc<RefCell<Custody>>,
}

impl Rig {
    /// Every port is up, with an MTU of 9000.
    pub fn new() -> io::Result<Self> {
        let frames = Frames::anonymous(FRAMES as u32, 2048)?;
        let (parts, shared) = Parts::alone(PORTS, ENTRIES, BATCH, frames, Mailbox::new(false)?)?;
        let mut rig = Self {
            worker: Worker::new(parts),
            shared,
            sent: Default::default(),
            received: [0; 3],
            stranded: [0; 3],
            compiler: Compiler::new(PORTS.into(), ENTRIES),
            owner: Arc::new(Mailbox::new(false)?),
            custody: Custody::new(FRAMES),
        };
        rig.compiler.set_medium(VLAN, Medium::Vlan { trunk: PortId(0), tag: TAG });
        rig.compiler.set_medium(SUBNET, Medium::Subnet);
        (0..MANNERS.len()).for_each(|wire| rig.open(wire));
        let owner = Some(Arc::clone(&rig.owner));
        rig.worker
            .open(HANDED, Opening { queues: Vec::new(), owner, rx_share: 0, tx_share: SHARE });
        rig.worker.allow_chains(HANDED, 17);
        for port in (0..PORTS).map(PortId) {
            rig.apply(&Update::Port(port, Some(Port { mtu: 9000, ..InMemory::port(port) })));
        }
        Ok(rig)
    }

    fn open(&mut self, wire: usize) {
        let queues = vec![Driver::new(MANNERS[wire], SHARE, &self.custody)];
        let opening = Opening { queues, owner: None, rx_share: SHARE, tx_share: SHARE };
        self.worker.open(PortId(wire as u16), opening);
        self.worker.allow_chains(PortId(wire as u16), MANNERS[wire].chain);
    }

    /// Closes a port with all that is on its rings, and opens it again.
    pub fn reopen(&mut self, wire: usize) {
        for driver in self.worker.close(PortId(wire as u16)) {
            let (frames, unreceived, unsent) = driver.close();
            self.received[wire] -= unreceived;
            self.stranded[wire] += unsent;
            self.worker.reclaim(&frames);
        }
        self.open(wire);
    }

    /// Applies an update, unless it is invalid or finds no room.
    pub fn apply(&mut self, update: &Update) {
        if update.check(PORTS.into()).is_ok() {
            let _ = self.worker.follow(&mut self.compiler, update);
        }
    }

    /// Gives the worker a new table, as a reload does.
    pub fn renew_table(&mut self, seed: u64) {
        self.worker.replace_table(self.compiler.table(seed));
    }

    /// Has a packet reach a port, and says whether its driver had room.
    pub fn arrive(&mut self, wire: usize, packet: &[u8], choice: usize) -> bool {
        let device = self.worker.device(PortId(wire as u16));
        let taken = device.is_some_and(|(driver, memory)| driver.arrive(packet, memory, choice));
        self.received[wire] += usize::from(taken);
        taken
    }

    /// Lets a port's driver send some packets, and complete some frames.
    pub fn work(&mut self, wire: usize, packets: usize, frames: usize, choice: usize) {
        if let Some((driver, memory)) = self.worker.device(PortId(wire as u16)) {
            self.sent[wire].extend(driver.send(packets, memory));
            driver.finish(frames, choice);
        }
    }

    /// Lets the other worker take what it has been handed.
    pub fn collect_parcels(&mut self) {
        self.owner.take_parcels(|_, _, frame| self.sent[HANDED.index()].push(frame.to_vec()));
    }

    pub fn count(&self, port: usize, counter: Counter) -> usize {
        self.shared.region.total(PortId(port as u16), counter) as usize
    }

    /// Runs everything until the worker would sleep for good, and then checks the books.
    pub fn settle(&mut self) -> Result<(), String> {
        let require = |holds: bool, rule: &str| holds.then_some(()).ok_or_else(|| rule.to_owned());
        let rested = (0..10 * FRAMES).any(|round| {
            let is_idle = self.worker.step() == 0 && !self.worker.egress.is_sending();
            (0..MANNERS.len()).for_each(|wire| self.work(wire, SHARE, SHARE, round));
            self.collect_parcels();
            is_idle
        });
        self.custody.borrow().breach.clone().map_or(Ok(()), Err)?;
        require(rested, "the worker never came to rest")?;
        require(self.worker.idle_frames() == FRAMES, "a frame has leaked")?;
        require(self.sent.iter().flatten().all(|it| is_sound(it)), "a malformed frame was sent")?;
        require(
            Balance::read(&self.shared.region).is_even(),
            "a packet has had no outcome, or two",
        )?;
        let handed = self.count(HANDED.index(), Counter::HandedOff);
        require(handed == self.sent[HANDED.index()].len(), "handed_off is wrong")?;
        (0..MANNERS.len()).try_for_each(|wire| {
            let gone = self.sent[wire].len() + self.stranded[wire];
            let refused = self.count(wire, Counter::TxRefused);
            require(self.count(wire, Counter::TxPackets) == gone + refused, "tx_packets is wrong")?;
            let received = self.count(wire, Counter::RxPackets);
            require(received == self.received[wire], "rx_packets is wrong")?;
            require(self.worker.egress.ports[wire].offered() == SHARE, "a queue was left short")
        })
    }
}

/// Whether a frame holds exactly one IP packet, which has a right header and may still travel.
fn is_sound(frame: &[u8]) -> bool {
    let (ethernet, packet) = frame.split_at(frame.len().min(envelope::ethernet_length(frame)));
    ethernet.ends_with(&packet::ETHERTYPE_IPV4)
        && Header::parse(packet).is_ok_and(|ip| ip.total() == packet.len() && ip.ttl() > 0)
}
