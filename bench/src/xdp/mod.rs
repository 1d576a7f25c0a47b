//! The loader of programs.c.
//!
//! Interfaces are named in the calling thread's namespace. Programs are attached in the driver, by
//! links that end when they are dropped or this process ends, and never in place of another's.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{Array, DevMap, Map, MapData, PerCpuArray, XskMap};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use nix::time::ClockId;

use crate::system::{ifindex, wall_clock};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// As in programs.c.
const PRECISION: u32 = 5;
const BUCKETS: usize = 1024;

/// One attached program, with maps of its own.
#[derive(Debug)]
pub struct Program(Ebpf);

impl Program {
    /// Leaves every frame to the kernel.
    pub fn pass(interfaces: &[&str]) -> Result<Self> {
        Self::attach("pass", interfaces, 1)
    }

    /// Redirects every frame to an AF_XDP socket.
    pub fn to_socket(interface: &str, socket: BorrowedFd<'_>) -> Result<Self> {
        let mut program = Self::attach("to_socket", &[interface], 1)?;
        XskMap::try_from(program.map("socket")?)?.set(0, socket.as_raw_fd(), 0)?;
        Ok(program)
    }

    /// Copies every frame to all the outputs.
    pub fn broadcast(interface: &str, outputs: &[&str]) -> Result<Self> {
        let mut program = Self::attach("broadcast", &[interface], outputs.len() as u32)?;
        let mut ports = DevMap::try_from(program.map("ports")?)?;
        for (slot, output) in (0..).zip(outputs) {
            ports.set(slot, ifindex(output)?, None, 0)?;
        }
        Ok(program)
    }

    fn attach(name: &str, interfaces: &[&str], ports: u32) -> Result<Self> {
        let mut object = EbpfLoader::new().map_max_entries("ports", ports).load(OBJECT)?;
        let program: &mut Xdp = object.program_mut(name).context("no such program")?.try_into()?;
        program.load()?;
        for interface in interfaces {
            let failure = || format!("cannot attach an XDP program to the driver of {interface}");
            program.attach(interface, XdpMode::Driver).with_context(failure)?;
        }
        Ok(Self(object))
    }

    fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.0.map_mut(name).with_context(|| format!("no map named {name}"))
    }
}

/// Counts and drops the generator's frames on one interface.
pub struct CountingSink {
    frames: PerCpuArray<MapData, u64>,
    delays: PerCpuArray<MapData, [u64; BUCKETS]>,
    clock_offset: Array<MapData, u64>,
    _program: Program,
}

impl CountingSink {
    /// Starts to count.
    pub fn attach(interface: &str) -> Result<Self> {
        let mut program = Program::attach("count", &[interface], 1)?;
        let mut take = |name| program.0.take_map(name).context("a map of the sink is missing");
        Ok(Self {
            frames: take("frames")?.try_into()?,
            delays: take("delays")?.try_into()?,
            clock_offset: take("clock_offset")?.try_into()?,
            _program: program,
        })
    }

    /// The frames so far.
    pub fn frames(&self) -> Result<u64> {
        Ok(self.frames.get(&0, 0)?.iter().sum())
    }

    /// Turns the timing of frames on or off. It costs a reading of the clock for each.
    pub fn time_frames(&mut self, on: bool) -> Result<()> {
        // Being preempted between the two readings can only make their difference larger.
        let mut offset = u64::MAX;
        for _ in 0..8 {
            let monotonic = Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_nanos() as u64;
            offset = offset.min(wall_clock() - monotonic);
        }
        Ok(self.clock_offset.set(0, if on { offset } else { 0 }, 0)?)
    }

    /// Hands over the delays since the last call: the top of each bucket in nanoseconds, with the
    /// frames in it. No frames may be arriving.
    pub fn take_delays(&mut self) -> Result<Vec<(u64, u64)>> {
        let cpus = self.delays.get(&0, 0)?;
        let zeros = vec![[0; BUCKETS]; cpus.len()].try_into()?;
        self.delays.set(0, zeros, 0)?;
        let frames = |bucket: usize| cpus.iter().map(|buckets| buckets[bucket]).sum();
        Ok((0..BUCKETS).map(|bucket| (bucket_top(bucket as u64), frames(bucket))).collect())
    }
}

/// The longest delay that `bucket_of` puts in a bucket.
fn bucket_top(bucket: u64) -> u64 {
    let shift = (bucket >> PRECISION).saturating_sub(1);
    ((bucket - (shift << PRECISION) + 1) << shift) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_exact_at_first_and_then_a_thirty_second_wide() {
        assert_eq!([0, 63, 64, 95, 96].map(bucket_top), [0, 63, 65, 127, 131]);
        for bucket in 64..BUCKETS as u64 {
            let (below, top) = (bucket_top(bucket - 1), bucket_top(bucket));
            assert!((1..=(below + 1) / 32).contains(&(top - below)), "{bucket}");
        }
    }
}
