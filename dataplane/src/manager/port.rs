//! One port, as the manager knows it: how far it is open, and what the kernel counted.

use std::time::{Duration, Instant};

use pith_ebpf::{Attachment, Hooked, Steering, Tally};
use pith_ipc::PortId;
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::description::SocketDescription;

use super::kernel::device::Device;
use super::kernel::tap::Tap;
use super::roster::Member;
use crate::Error;
use crate::cache::Medium;
use crate::rings::xsk::Handle;

/// The least wait after a failure to open. It is an eighth of the time for which the problem has
/// lasted, so a predecessor's sockets and program are followed closely as they go.
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// How often a port is compared with its device. Nothing announces a new number of queues.
const RECHECK: Duration = Duration::from_secs(1);
/// How long a problem lasts before it is logged. What a predecessor leaves for a moment is not news.
const PATIENCE: Duration = Duration::from_millis(600);

/// Why a port did not open.
pub enum Setback {
    Problem(String),
    /// This worker's frames are in zero-copy mode, which the port cannot share for this reason.
    NeedsCopy(usize, String),
    Fatal(Error),
}

impl From<String> for Setback {
    fn from(problem: String) -> Self {
        Self::Problem(problem)
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// A device that runs our program and takes all multicast.
#[derive(Debug)]
pub struct Attached {
    pub device: Device,
    pub attachment: Attachment,
}

#[derive(Debug)]
pub struct OpenSocket {
    pub worker: usize,
    /// Its statistics are those that have been added to the counters so far.
    pub description: SocketDescription,
    pub handle: Handle,
}

#[derive(Debug)]
pub struct Port {
    pub id: PortId,
    pub member: Member,
    /// Whether it is vacant, and updates that were written for its last holder may yet be read.
    pub retired: bool,
    /// Whether a reload added it, so that it may not disturb the others to open.
    pub reloaded: bool,
    pub medium: Medium,
    /// The frames that it may hold of each worker's.
    pub grants: Vec<u32>,
    /// The device of a VLAN of our own.
    pub tap: Option<Tap>,
    /// The device of a VLAN or a subnet, while it is in use.
    pub logical: Option<Device>,
    /// The hooks for what the kernel sends by it, and for the VLANs that it carries.
    pub hooks: [Option<Hooked>; 2],
    /// Whether the control plane runs PIM on it.
    pub pim: bool,
    pub attached: Option<Attached>,
    /// One for every queue, or none.
    pub sockets: Vec<OpenSocket>,
    pub problem: Option<String>,
    /// When to look at the device next.
    pub due: Instant,
    /// When the port last came a step nearer to being open, or was open.
    pub since: Instant,
    /// The problem that was logged last.
    logged: Option<String>,
    /// What of the XDP program's counts has been added to the counters, in [`TALLIED`]'s order.
    tallied: [u64; TALLIED.len()],
}

type Field = fn(&Tally) -> u64;

const TALLIED: [(Counter, Field); 13] = [
    (Counter::Offloaded, |tally| tally.offloaded),
    (Counter::RxPackets, |tally| tally.offloaded),
    (Counter::RxBytes, |tally| tally.rx_bytes),
    (Counter::TxPackets, |tally| tally.tx_packets),
    (Counter::TxBytes, |tally| tally.tx_bytes),
    (Counter::TxRefused, |tally| tally.tx_refused),
    (Counter::ChecksumsCompleted, |tally| tally.checksums_completed),
    (Counter::NoSocket, |tally| tally.no_socket),
    (Counter::RxRingFull, |tally| tally.rx_ring_full),
    (Counter::FrameTooLong, |tally| tally.frame_too_long),
    (Counter::ControlToKernel, |tally| tally.control_to_kernel),
    (Counter::FragmentsToKernel, |tally| tally.fragments_to_kernel),
    (Counter::NotAPeer, |tally| tally.not_a_peer),
];

impl Port {
    pub fn vacant(id: PortId) -> Self {
        Self {
            id,
            member: Member::default(),
            retired: false,
            reloaded: false,
            medium: Medium::Wire,
            grants: Vec::new(),
            tap: None,
            logical: None,
            hooks: Default::default(),
            pim: false,
            attached: None,
            sockets: Vec::new(),
            problem: None,
            due: Instant::now(),
            since: Instant::now(),
            logged: None,
            tallied: [0; TALLIED.len()],
        }
    }

    /// Gives a vacant place to a port, with these frames if it is a wire.
    pub fn fill(&mut self, member: Member, grants: &[u32]) {
        self.grants = if member.is_wire() { grants.into() } else { Vec::new() };
        (self.member, self.problem) = (member, Some("not opened yet".into()));
        (self.due, self.since) = (Instant::now(), Instant::now());
    }

    /// Makes the place of a closed port vacant.
    pub fn retire(&mut self) {
        let Self { id, medium, tallied, .. } = *self;
        *self = Self { retired: true, medium, tallied, ..Self::vacant(id) };
    }

    /// Whether it is an interface that the control plane knows.
    pub fn is_configured(&self) -> bool {
        !self.member.is_vacant() && !self.member.helper
    }

    pub fn grant(&self, worker: usize) -> u32 {
        self.grants.get(worker).copied().unwrap_or(0)
    }

    /// Records how a look at the device ended, and plans the next.
    pub fn conclude(&mut self, problem: Option<String>) {
        let now = Instant::now();
        if std::mem::replace(&mut self.problem, problem).is_none() {
            (self.since, self.logged) = (now, None);
        }
        self.due = now + RECHECK;
        let Some(problem) = &self.problem else { return };
        let lasted = now - self.since;
        if lasted >= PATIENCE && self.logged != self.problem {
            log::warn!("{}: {problem}", self.member.name);
            self.logged = self.problem.clone();
        }
        self.due = now + (lasted / 8).clamp(FIRST_RETRY, RECHECK);
    }

    /// Adds to `counters` what the XDP program and the sockets have counted since the last call.
    pub fn publish(&mut self, steering: &Steering, counters: &Counters) {
        if let Ok(tallies) = steering.tallies(self.id.0) {
            for ((counter, field), seen) in TALLIED.iter().zip(&mut self.tallied) {
                let total = tallies.iter().map(field).fold(0, u64::wrapping_add);
                counters.add(self.id, *counter, total.wrapping_sub(std::mem::replace(seen, total)));
            }
        }
        for socket in &mut self.sockets {
            let Ok(now) = socket.handle.statistics() else { continue };
            let old = std::mem::replace(&mut socket.description.statistics, now);
            counters.add(self.id, Counter::RxRingFull, now.rx_ring_full - old.rx_ring_full);
            counters.add(self.id, Counter::RxNoFrame, now.rx_dropped - old.rx_dropped);
            counters.add(self.id, Counter::TxRefused, now.tx_invalid_descs - old.tx_invalid_descs);
        }
    }
}
