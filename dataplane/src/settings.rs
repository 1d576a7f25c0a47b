//! What the operator may choose about the data plane, and the checks on it that need no privilege.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use ipnet::Ipv4Net;
use pith_ebpf::MAX_QUEUES;
use pith_ipc::{MAX_PORTS, PortId};
use serde::Deserialize;

/// The most frames that a worker takes from a ring at once.
pub(crate) const MAX_BATCH: usize = 256;
const MAX_GROUPS: usize = 1 << 24;
/// Room in the cache, beyond `max_groups`, for the entries of cores and RPs.
const ROOT_ENTRIES: usize = 1024;
const MAX_FRAMES: u32 = 1 << 20;
const RING_SIZES: RangeInclusive<u32> = 64..=32_768;

/// The data plane's configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where the planes meet.
    pub run_dir: PathBuf,
    /// The devices' names, in the order of their [`PortId`]s.
    pub interfaces: Vec<String>,
    /// Those of them that are logical subnets. Their devices are the control plane's to make.
    pub subnets: Vec<PortId>,
    /// Those of them that are VLANs by the configuration's word. The kernel's are found by name.
    pub vlans: Vec<Vlan>,
    /// The most flows that the forwarding cache holds.
    pub max_groups: usize,
    /// Whether the XDP program replicates what it can.
    pub offload: bool,
    /// The workers. With none, one on the last CPU that the process may use serves every queue.
    pub workers: Vec<WorkerSettings>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            run_dir: "/run/pith".into(),
            interfaces: Vec::new(),
            subnets: Vec::new(),
            vlans: Vec::new(),
            max_groups: 65_536,
            offload: false,
            workers: Vec::new(),
        }
    }
}

/// An 802.1Q sub-interface, whose device the data plane makes unless the kernel has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// Its port.
    pub port: PortId,
    /// The trunk's device, which need not be a port.
    pub parent: String,
    /// The VLAN's number.
    pub tag: u16,
    /// This router's address on it.
    pub address: Option<Ipv4Net>,
}

/// One worker. Each field is named as its key in the worker's file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkerSettings {
    /// The CPU to which it is pinned.
    pub cpu: usize,
    /// The queues that it owns on each interface. Those that nobody claims are spread.
    pub queues: Vec<u32>,
    /// How it waits for frames.
    pub poll: Poll,
    /// Whether it runs the drivers' receive work itself, in place of their interrupts.
    pub busy_poll: bool,
    /// The most frames that it takes from a ring at once.
    pub batch: u32,
    /// The frames that may wait on each of its receive queues.
    pub rx_ring: u32,
    /// The frames that may wait to leave by each port.
    pub tx_ring: u32,
    /// The frames that it owns. `None` is enough for the rings, which shrink if they are many.
    pub frames: Option<u32>,
    /// The bytes in a frame, of which the kernel keeps 256.
    pub frame_size: u32,
    /// Whether the frames lie in reserved huge pages.
    pub huge_pages: bool,
    /// Whether NICs write straight into the frames.
    pub zero_copy: ZeroCopy,
}

/// How a worker waits for frames.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Deserialize,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Poll {
    /// It spins under load and sleeps when idle.
    #[default]
    Adaptive,
    /// It never sleeps.
    Busy,
    /// It sleeps whenever its rings are empty.
    Sleep,
}

/// Whether to use a driver's zero-copy mode.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Deserialize,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ZeroCopy {
    /// Where every one of the worker's ports has it.
    #[default]
    Auto,
    /// Always: a port without it is refused.
    On,
    /// Never.
    Off,
}

/// A setting that cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {problem}")]
pub struct SettingsError {
    /// The place in [`Settings::workers`] of the worker at fault, if one is.
    pub worker: Option<usize>,
    /// The key at fault.
    pub key: &'static str,
    /// What was expected and what was found.
    pub problem: String,
}

/// A key, and what is wrong with its value.
type Fault = (&'static str, String);

fn require(holds: bool, key: &'static str, problem: impl FnOnce() -> String) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err((key, problem())) }
}

fn within(key: &'static str, value: usize, most: usize) -> Result<(), Fault> {
    require((1..=most).contains(&value), key, || format!("expected 1 to {most}, found {value}"))
}

impl Settings {
    /// Checks all that can be checked without looking at the machine.
    pub fn validate(&self) -> Result<(), SettingsError> {
        let blame = |worker| move |(key, problem)| SettingsError { worker, key, problem };
        within("interface", self.interfaces.len(), MAX_PORTS).map_err(blame(None))?;
        within("max_groups", self.max_groups, MAX_GROUPS).map_err(blame(None))?;
        for (index, worker) in self.workers.iter().enumerate() {
            worker.check_claims(&self.workers[..index]).map_err(blame(Some(index)))?;
            worker.check_sizes(self.interfaces.len()).map_err(blame(Some(index)))?;
        }
        Ok(())
    }

    /// The keys whose values in `new` a running data plane cannot take.
    pub fn needs_restart(&self, new: &Self) -> Vec<&'static str> {
        let mut keys = Vec::new();
        keys.extend((self.run_dir != new.run_dir).then_some("run_dir"));
        keys.extend((self.offload != new.offload).then_some("offload"));
        let (old, new) = (self.workers_or(0), new.workers_or(0));
        if old.len() == new.len() {
            let pairs = old.iter().zip(successors(&old, new));
            keys.extend(pairs.flat_map(|(old, new)| old.needs_restart(&new)));
        } else {
            keys.push("workers_dir");
        }
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// The workers, or if there are none, one on `cpu`.
    pub(crate) fn workers_or(&self, cpu: usize) -> Vec<WorkerSettings> {
        if self.workers.is_empty() { vec![WorkerSettings::new(cpu)] } else { self.workers.clone() }
    }

    pub(crate) fn max_entries(&self) -> usize {
        pith_ipc::capacity(self.max_groups) + ROOT_ENTRIES
    }
}

/// Puts `new` in the order of the workers of `old` that they continue. A worker is known first by
/// what it cannot change, and then by its CPU.
pub(crate) fn successors(
    old: &[WorkerSettings],
    mut new: Vec<WorkerSettings>,
) -> Vec<WorkerSettings> {
    let mut found = vec![None; old.len()];
    for (same_rings, same_cpu) in [(true, true), (true, false), (false, true), (false, false)] {
        for (old, found) in old.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
            let continues = |new: &WorkerSettings| {
                (!same_rings || old.needs_restart(new).is_empty())
                    && (!same_cpu || old.cpu == new.cpu)
            };
            *found = new.iter().position(continues).map(|place| new.remove(place));
        }
    }
    found.into_iter().flatten().collect()
}

impl WorkerSettings {
    /// A worker on `cpu` with every default.
    pub fn new(cpu: usize) -> Self {
        Self {
            cpu,
            queues: Vec::new(),
            poll: Poll::default(),
            busy_poll: false,
            batch: 64,
            rx_ring: 2048,
            tx_ring: 1024,
            frames: None,
            frame_size: 2048,
            huge_pages: false,
            zero_copy: ZeroCopy::default(),
        }
    }

    fn needs_restart(&self, new: &Self) -> Vec<&'static str> {
        let queues = |worker: &Self| BTreeSet::from_iter(worker.queues.clone());
        let changes = [
            ("queues", queues(self) != queues(new)),
            ("rx_ring", self.rx_ring != new.rx_ring),
            ("tx_ring", self.tx_ring != new.tx_ring),
            ("frames", self.frames != new.frames),
            ("frame_size", self.frame_size != new.frame_size),
            ("huge_pages", self.huge_pages != new.huge_pages),
            ("zero_copy", self.zero_copy != new.zero_copy),
        ];
        changes.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| key).collect()
    }

    fn check_claims(&self, earlier: &[Self]) -> Result<(), Fault> {
        let (cpu, cpus) = (self.cpu, libc::CPU_SETSIZE as usize);
        require(cpu < cpus, "cpu", || format!("expected a number below {cpus}, found {cpu}"))?;
        require(earlier.iter().all(|other| other.cpu != cpu), "cpu", || {
            format!("expected a CPU of its own, but another worker is on CPU {cpu}")
        })?;
        for (place, queue) in self.queues.iter().enumerate() {
            require(*queue < MAX_QUEUES, "queues", || {
                format!("expected numbers below {MAX_QUEUES}, found {queue}")
            })?;
            require(!self.queues[..place].contains(queue), "queues", || {
                format!("queue {queue} is listed twice")
            })?;
            if let Some(other) = earlier.iter().find(|other| other.queues.contains(queue)) {
                let problem = format!("queue {queue} belongs to the worker on CPU {}", other.cpu);
                return Err(("queues", problem));
            }
        }
        Ok(())
    }

    fn check_sizes(&self, interfaces: usize) -> Result<(), Fault> {
        let Self { batch, rx_ring, tx_ring, frame_size, .. } = *self;
        within("batch", batch as usize, MAX_BATCH)?;
        for (key, size) in [("rx_ring", rx_ring), ("tx_ring", tx_ring)] {
            require(size.is_power_of_two() && RING_SIZES.contains(&size), key, || {
                let (least, most) = RING_SIZES.into_inner();
                format!("expected a power of two from {least} to {most}, found {size}")
            })?;
            require(size >= batch, key, || {
                format!("expected room for a batch of {batch}, found {size}")
            })?;
        }
        require(matches!(frame_size, 2048 | 4096), "frame_size", || {
            format!("expected 2048 or 4096, found {frame_size}")
        })?;
        let Some(frames) = self.frames else { return Ok(()) };
        within("frames", frames as usize, MAX_FRAMES as usize)?;
        let queues = self.queues.len().max(1);
        let needed = interfaces * (queues * rx_ring as usize + tx_ring as usize) + batch as usize;
        require(frames as usize >= needed, "frames", || {
            format!(
                "expected at least {needed}, found {frames}: {interfaces} interfaces x ({queues} \
                 queues x rx_ring {rx_ring} + tx_ring {tx_ring}) + batch {batch}"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_second_worker(change: fn(&mut WorkerSettings)) -> Result<(), SettingsError> {
        let first = WorkerSettings { queues: vec![0], ..WorkerSettings::new(0) };
        let mut second = WorkerSettings::new(1);
        change(&mut second);
        let interfaces = vec!["a".into(), "b".into()];
        Settings { interfaces, workers: vec![first, second], ..Settings::default() }.validate()
    }

    #[test]
    fn a_fault_names_its_worker_its_key_and_the_numbers() {
        let refused = |change, key, words| {
            let error = with_second_worker(change).unwrap_err();
            assert_eq!((error.worker, error.key), (Some(1), key));
            assert!(error.problem.contains(words), "{error}");
        };
        refused(|worker| worker.cpu = 0, "cpu", "CPU 0");
        refused(|worker| worker.queues = vec![1, 0], "queues", "queue 0 belongs");
        refused(|worker| worker.queues = vec![1, 1], "queues", "twice");
        refused(|worker| worker.batch = 0, "batch", "1 to 256, found 0");
        refused(|worker| worker.rx_ring = 1000, "rx_ring", "power of two");
        refused(|worker| worker.frame_size = 9000, "frame_size", "found 9000");
        refused(|worker| worker.frames = Some(6207), "frames", "at least 6208, found 6207");
        assert_eq!(with_second_worker(|worker| worker.frames = Some(6208)), Ok(()));
    }

    #[test]
    fn only_what_cannot_change_live_needs_a_restart() {
        let worker =
            |cpu, queue| WorkerSettings { queues: vec![queue], ..WorkerSettings::new(cpu) };
        let with = |workers| Settings { workers, ..Settings::default() };
        let old = with(vec![worker(0, 0), worker(1, 1)]);
        let tuned = WorkerSettings { batch: 8, poll: Poll::Busy, busy_poll: true, ..worker(0, 1) };
        let moved = Settings { max_groups: 9, ..with(vec![tuned, worker(1, 0)]) };
        assert!(old.needs_restart(&moved).is_empty());
        assert!(with(vec![]).needs_restart(&with(vec![WorkerSettings::new(5)])).is_empty());

        let larger = with(vec![WorkerSettings { rx_ring: 4096, ..worker(1, 1) }, worker(0, 0)]);
        assert_eq!(
            old.needs_restart(&Settings { offload: true, ..larger }),
            ["offload", "rx_ring"]
        );
        assert_eq!(old.needs_restart(&with(vec![worker(0, 0)])), ["workers_dir"]);
    }
}
