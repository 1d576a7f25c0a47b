//! One port, as the manager knows it: how far it is open, and what the kernel counted.

use std::time::{Duration, Instant};

use pith_ebpf::{Attachment, Hooked, Steering, Tally};
use pith_ipc::PortId;
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::description::SocketDescription;

use super::device::Device;
use super::tap::Tap;
use crate::Vlan;
use crate::cache::Medium;
use crate::rings::xsk::{Drops, Handle};

/// The wait after a first failure to open. It doubles each time, up to [`RECHECK`].
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// How often a port is compared with its device. Nothing announces a new number of queues.
const RECHECK: Duration = Duration::from_secs(1);
/// The failures in a row after which a problem is logged. A predecessor's sockets take a moment
/// to go, and that is not news.
const PATIENCE: u32 = 7;

/// A device that runs our program and takes all multicast.
#[derive(Debug)]
pub struct Attached {
    pub device: Device,
    pub attachment: Attachment,
}

#[derive(Debug)]
pub struct OpenSocket {
    pub worker: usize,
    pub description: SocketDescription,
    pub handle: Handle,
    /// What has been added to the counters so far.
    pub drops: Drops,
}

#[derive(Debug)]
pub struct Port {
    pub id: PortId,
    /// Empty in a helper's place that is vacant.
    pub name: String,
    pub medium: Medium,
    /// Whether it only carries other ports.
    pub helper: bool,
    /// For a VLAN whose device is ours to make, what that is to be, and the device.
    pub own: Option<Vlan>,
    pub tap: Option<Tap>,
    /// The device of a VLAN or a subnet, while it is in use.
    pub logical: Option<Device>,
    pub hooks: Vec<Hooked>,
    /// Whether the control plane runs PIM on it.
    pub pim: bool,
    pub attached: Option<Attached>,
    /// One for every queue, or none.
    pub sockets: Vec<OpenSocket>,
    pub problem: Option<String>,
    /// When to look at the device next.
    pub due: Instant,
    failures: u32,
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
    pub fn new(id: PortId, name: String) -> Self {
        Self {
            id,
            name,
            medium: Medium::Wire,
            helper: false,
            own: None,
            tap: None,
            logical: None,
            hooks: Vec::new(),
            pim: false,
            attached: None,
            sockets: Vec::new(),
            problem: Some("not opened yet".into()),
            due: Instant::now(),
            failures: 0,
            tallied: [0; TALLIED.len()],
        }
    }

    pub fn into_helper(self) -> Self {
        Self { helper: true, ..self }
    }

    /// Records how a look at the device ended, and plans the next.
    pub fn conclude(&mut self, problem: Option<String>) {
        self.failures = if problem == self.problem { self.failures.saturating_add(1) } else { 0 };
        if let (Some(problem), PATIENCE) = (&problem, self.failures) {
            log::warn!("{}: {problem}", self.name);
        }
        let retry = FIRST_RETRY * (1 << self.failures.min(PATIENCE + 1));
        self.due = Instant::now() + if problem.is_some() { retry.min(RECHECK) } else { RECHECK };
        self.problem = problem;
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
            let now = socket.handle.drops().unwrap_or(socket.drops);
            let before = std::mem::replace(&mut socket.drops, now);
            counters.add(self.id, Counter::RxRingFull, now.ring_full - before.ring_full);
            counters.add(self.id, Counter::RxNoFrame, now.no_frame - before.no_frame);
        }
    }
}
