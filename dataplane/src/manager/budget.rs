//! The frames that settings call for on this machine, and whether it can lock them.

use super::kernel::device::Devices;
use super::kernel::host::{self, HUGE_PAGE};
use super::plan::{self, Budget};
use super::roster::{self, Member};
use crate::{Settings, WorkerSettings};

/// The memory for all the workers' frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// The bytes that must be locked.
    pub needed: u64,
    /// Those and the spare frames for ports that a reload adds, which are left out if they do not
    /// fit.
    pub wanted: u64,
    /// The bytes that this thread may lock, if there is a limit.
    pub allowed: Option<u64>,
    /// The huge pages of 2 MiB that must be free.
    pub huge_pages: u64,
}

/// The workers that settings ask for.
pub fn workers(settings: &Settings) -> Vec<WorkerSettings> {
    // The first CPU tends to have the machine's housekeeping.
    settings.workers_or(host::cpus().pop().unwrap_or(0))
}

/// The most queues that the device of any of these ports has now.
pub fn most_queues(members: &[Member], devices: &Devices) -> u32 {
    let found = members.iter().filter_map(|member| devices.find(&member.name).ok());
    found.map(|device| device.rx_queues).max().unwrap_or(1)
}

/// Each worker and its frames, for ports whose devices have up to `queues` queues.
pub fn budgets(
    settings: &Settings,
    members: &[Member],
    queues: u32,
) -> Vec<(WorkerSettings, Budget)> {
    let wires = members.iter().filter(|it| it.is_wire()).count() + roster::underlays(settings);
    let workers = workers(settings);
    let counts = plan::queue_counts(&Vec::from_iter(&workers), queues);
    let budget = |(worker, queues)| {
        let budget = Budget::new(&worker, wires as u32, queues);
        (worker, budget)
    };
    workers.into_iter().zip(counts).map(budget).collect()
}

fn bytes(budgets: &[(WorkerSettings, Budget)], frames: fn(&WorkerSettings, &Budget) -> u32) -> u64 {
    budgets
        .iter()
        .map(|(it, budget)| u64::from(frames(it, budget)) * u64::from(it.frame_size))
        .sum()
}

pub fn memory(budgets: &[(WorkerSettings, Budget)]) -> Memory {
    let huge = bytes(budgets, |worker, budget| budget.needed * u32::from(worker.huge_pages));
    Memory {
        needed: bytes(budgets, |_, budget| budget.needed),
        wanted: bytes(budgets, |_, budget| budget.wanted),
        allowed: host::lockable(),
        huge_pages: huge / u64::from(HUGE_PAGE),
    }
}

/// Whether the limits leave room for the spare frames too.
pub fn affords_spare(budgets: &[(WorkerSettings, Budget)]) -> bool {
    let Memory { wanted, allowed, .. } = memory(budgets);
    let huge = bytes(budgets, |worker, budget| budget.wanted * u32::from(worker.huge_pages));
    allowed.is_none_or(|most| wanted <= most) && huge / u64::from(HUGE_PAGE) <= host::huge_pages()
}
