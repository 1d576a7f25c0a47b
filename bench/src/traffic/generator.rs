//! A sender of numbered, timestamped multicast on an AF_XDP socket.
//!
//! It has as many frames as its transmit ring has slots, so a free frame always finds a slot. Only
//! the first [`MIN_FRAME`] bytes of a frame are ever written; the rest stay zero. In copy mode it
//! attaches nothing to the interface, whose other traffic goes on as before.

use std::fs;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{setsockopt, sockopt};
use pith_dataplane::frames::{Frame, Frames as Memory};
use pith_dataplane::rings::Rings;
use pith_dataplane::rings::xsk::{Socket, Umem};
use pith_dataplane::{WorkerSettings, ZeroCopy};
use serde::Serialize;

use super::frames::Frames;
use super::pacer::Pacer;
use super::{Addresses, MIN_FRAME, PORT, wall_clock};
use crate::lab::wait_within;
use crate::xdp::Program;

const RING: u32 = 1024;
const BATCH: usize = 64;
/// The source on an interface with no address, from the range for benchmarks (RFC 2544, C.2.2).
const NO_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// A shorter wait is spun, because a sleep would overshoot it.
const SHORTEST_SLEEP: Duration = Duration::from_micros(50);
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// How long an interface may take no frames, or its queue stay another socket's.
const PATIENCE: Duration = Duration::from_secs(3);
/// End markers are repeated, after the queues on the way have had time to drain.
const END_REPEATS: usize = 3;
const END_PAUSE: Duration = Duration::from_millis(20);

/// What to send. It ends at the count or the duration, whichever comes first.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The destinations.
    pub groups: Addresses,
    /// The senders. By default, the interface's address.
    pub sources: Option<Addresses>,
    /// The UDP port, at both ends.
    pub port: u16,
    /// The TTL.
    pub ttl: u8,
    /// The bytes in each Ethernet frame, without its check sequence.
    pub size: usize,
    /// Frames a second, over all flows. By default, as many as possible.
    pub rate: Option<u64>,
    /// The frames to send, over all flows.
    pub count: Option<u64>,
    /// How long to send.
    pub duration: Option<Duration>,
}

impl Load {
    /// The smallest frames, as fast as possible, until stopped.
    pub fn new(groups: Addresses) -> Self {
        let (sources, rate, count, duration) = Default::default();
        Self { groups, sources, port: PORT, ttl: 64, size: MIN_FRAME, rate, count, duration }
    }

    /// The number of frames, if it is known beforehand.
    pub(super) fn planned(&self) -> Option<u64> {
        let scheduled = self.rate.zip(self.duration);
        let scheduled =
            scheduled.map(|(rate, span)| (rate as f64 * span.as_secs_f64()).ceil() as u64);
        scheduled.into_iter().chain(self.count).min()
    }

    /// When to give up. A paced run has some grace in which to finish its planned frames.
    fn deadline(&self) -> Duration {
        let grace =
            |span: Duration| self.rate.map_or(Duration::ZERO, |_| span / 20 + LONGEST_SLEEP);
        self.duration.map_or(Duration::MAX, |span| span.saturating_add(grace(span)))
    }
}

/// What a run did.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sent {
    /// The datagrams handed to the interface.
    pub sent: u64,
    /// Those of them that its driver dropped. A sink counts them as lost.
    pub refused: u64,
    /// The pairs of source and group.
    pub flows: u64,
    /// The time from the first datagram to the last.
    pub seconds: f64,
    /// The rate achieved.
    pub packets_per_second: f64,
}

/// A socket on one queue of an interface.
#[derive(Debug)]
pub struct Generator {
    device: Device,
    socket: Socket,
    memory: Memory,
    free: Vec<Frame>,
    refused: u64,
    _program: Option<Program>,
}

impl Generator {
    /// Opens the socket. With `zero_copy` it asks the driver for that mode, in which frames that
    /// arrive on the queue are copied once more on their way to the kernel.
    pub fn open(interface: &str, queue: u32, zero_copy: bool) -> Result<Self> {
        let device = Device::find(interface)?;
        let _program = zero_copy.then(|| Program::pass(&[interface])).transpose()?;
        let settings = WorkerSettings {
            rx_ring: RING,
            tx_ring: RING,
            frame_size: if device.mtu > 1500 { 4096 } else { 2048 },
            zero_copy: if zero_copy { ZeroCopy::Auto } else { ZeroCopy::Off },
            ..WorkerSettings::new(0)
        };
        let (mut socket, memory) = open_socket(interface, queue, &settings, 2 * RING)?;
        // A small send buffer would act as flow control, and hide a receiver's overload.
        let _ = setsockopt(socket.handle(), sockopt::SndBufForce, &(32 << 20));
        let mut free: Vec<_> = memory.all().collect();
        socket.fill(&free.split_off(RING as usize));
        Ok(Self { device, socket, memory, free, refused: 0, _program })
    }

    /// The source of a load that names none: the interface's address, or one for benchmarks.
    pub fn address(&self) -> Ipv4Addr {
        self.device.address.unwrap_or(NO_ADDRESS)
    }

    /// Whether the NIC reads the frames itself.
    pub fn is_zero_copy(&self) -> bool {
        self.socket.is_zero_copy()
    }

    /// Sends until the load ends or `stop` is set.
    pub fn run(&mut self, load: &Load, stop: &AtomicBool) -> Result<Sent> {
        self.run_while(load, |_| !stop.load(Ordering::Relaxed))
    }

    /// Sends until the load ends or `going` says no. That is asked before each batch, is told how
    /// many frames the interface has accepted, and may hold the generator back by not returning.
    pub fn run_while(&mut self, load: &Load, mut going: impl FnMut(u64) -> bool) -> Result<Sent> {
        let (Device { name, mac, mtu, .. }, size) = (&self.device, load.size);
        let largest = self.memory.capacity().min(mtu + 14);
        ensure!(
            (MIN_FRAME..=largest).contains(&size),
            "a frame on {name} has {MIN_FRAME} to {largest} bytes, not {size}"
        );
        ensure!(load.rate != Some(0), "the rate must be at least 1");
        let own = Addresses::sources(self.address(), 1)?;
        let mut frames = Frames::new(load, *mac, load.sources.unwrap_or(own))?;

        self.refused = 0;
        let (planned, deadline) = (load.planned().unwrap_or(u64::MAX), load.deadline());
        let going = |elapsed, accepted| elapsed < deadline && going(accepted);
        let (sent, seconds) =
            self.stream(load, planned, going, |index, now| frames.data(index, now))?;
        let (refused, flows) = (self.refused, frames.flows());
        if !frames.announced(sent) {
            let markers = Load { size: MIN_FRAME, ..*load };
            for _ in 0..END_REPEATS {
                std::thread::sleep(END_PAUSE);
                // At a low rate, many flows' markers would outlast the user's patience.
                let rate = load.rate.map(|rate| rate.max(flows));
                let end = |flow, now| frames.end(flow, sent, now);
                self.stream(&Load { rate, ..markers }, flows.min(sent), |_, _| true, end)?;
            }
        }
        let packets_per_second = sent.saturating_sub(1) as f64 / seconds.max(f64::MIN_POSITIVE);
        Ok(Sent { sent, refused, flows, seconds, packets_per_second })
    }

    /// Sends up to `count` frames at the load's rate and size. Returns how many, in what time.
    fn stream(
        &mut self,
        load: &Load,
        count: u64,
        mut going: impl FnMut(Duration, u64) -> bool,
        mut head: impl FnMut(u64, u64) -> [u8; MIN_FRAME],
    ) -> Result<(u64, f64)> {
        let mut pacer = load.rate.map(|rate| Pacer::new(rate, BATCH));
        let (start, mut sent, mut latest) = (Instant::now(), 0_u64, Duration::ZERO);
        while sent < count && going(start.elapsed(), sent.saturating_sub(self.refused)) {
            match pacer.as_mut().map_or(Ok(BATCH), |pacer| pacer.due(start.elapsed(), sent)) {
                Ok(due) => {
                    let due = (count - sent).min(due as u64) as usize;
                    self.reclaim(due)?;
                    let (first, now) = (self.free.len() - due, wall_clock());
                    for frame in &mut self.free[first..] {
                        *self.memory.head(*frame) = head(sent, now);
                        frame.len = load.size as u32;
                        sent += 1;
                    }
                    ensure!(self.socket.transmit(&self.free[first..]) == due, "the ring is full");
                    self.free.truncate(first);
                    self.refused += self.socket.kick() as u64;
                    latest = start.elapsed();
                }
                Err(wait) if wait >= SHORTEST_SLEEP => std::thread::sleep(wait.min(LONGEST_SLEEP)),
                Err(_) => std::hint::spin_loop(),
            }
        }
        self.reclaim(RING as usize)?;
        Ok((sent, latest.as_secs_f64()))
    }

    /// Takes frames back from the interface until `wanted` are free.
    fn reclaim(&mut self, wanted: usize) -> Result<()> {
        let (mut done, mut since) = ([Frame::default(); BATCH], None);
        loop {
            let count = self.socket.complete(&mut done);
            self.free.extend(&done[..count]);
            if self.free.len() >= wanted {
                return Ok(());
            }
            if count == 0 {
                let waited = since.get_or_insert_with(Instant::now).elapsed();
                ensure!(waited < PATIENCE, "{} has stopped taking frames", self.device.name);
                self.refused += self.socket.kick() as u64;
                std::thread::yield_now();
            }
        }
    }
}

/// Opens a socket with frames of its own, and explains a failure.
fn open_socket(
    interface: &str,
    queue: u32,
    settings: &WorkerSettings,
    frames: u32,
) -> Result<(Socket, Memory)> {
    let explain = |error: std::io::Error| {
        let hint = match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EPERM) => "it needs root, or CAP_NET_RAW",
            Some(Errno::ENOBUFS) => "it needs CAP_IPC_LOCK, or 8 MB more of `ulimit -l`",
            Some(Errno::EBUSY) => "another AF_XDP socket has that queue",
            Some(Errno::EINVAL) => "there may be no such queue",
            Some(Errno::EAFNOSUPPORT) => "the kernel was built without CONFIG_XDP_SOCKETS",
            _ => "the kernel refused",
        };
        anyhow!("cannot open an AF_XDP socket on queue {queue} of {interface}: {hint} ({error})")
    };
    let attempt = || {
        let (mut umem, memory) = Umem::new(settings, frames)?;
        std::io::Result::Ok((umem.open(interface, queue)?, memory))
    };
    // The kernel frees a queue only some time after its last socket was closed.
    wait_within(PATIENCE, "the queue", || match attempt() {
        Err(error) if error.raw_os_error() == Some(Errno::EBUSY as i32) => Err(explain(error)),
        settled => Ok(Some(settled.map_err(explain))),
    })?
}

#[derive(Debug)]
struct Device {
    name: String,
    mac: [u8; 6],
    address: Option<Ipv4Addr>,
    mtu: usize,
}

impl Device {
    fn find(name: &str) -> Result<Self> {
        crate::system::ifindex(name)?;
        let entries: Vec<_> =
            nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == name).collect();
        let running = entries.iter().any(|entry| entry.flags.contains(InterfaceFlags::IFF_RUNNING));
        ensure!(running, "{name} is down, or has no carrier");
        let addresses = || entries.iter().filter_map(|entry| entry.address.as_ref());
        let mac = addresses().find_map(|address| address.as_link_addr()?.addr());
        let mtu = fs::read_to_string(format!("/sys/class/net/{name}/mtu")).unwrap_or_default();
        Ok(Self {
            name: name.into(),
            mac: mac.with_context(|| format!("{name} is not an Ethernet interface"))?,
            address: addresses().find_map(|address| Some(address.as_sockaddr_in()?.ip())),
            // /sys may show another namespace.
            mtu: mtu.trim().parse().unwrap_or(1500),
        })
    }
}
