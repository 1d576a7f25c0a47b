//! Numbered datagrams between ordinary UDP sockets, and what must be true of their arrival.
//!
//! A datagram names its burst and its place in it. A member ignores other bursts, so what one step
//! of a scenario leaves in flight cannot satisfy or upset the next.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pith_bench::lab::Tap;

use super::{Duration, Interface, Ipv4Addr, wait_for, wait_until};

pub const PORT: u16 = 5000;
/// The payload of a 64-byte frame.
const SMALL: usize = 18;
/// The datagrams in flight at once: too few to fill a ring, however late a worker runs.
const WINDOW: u32 = 50;
const REARGUARD: Ipv4Addr = Ipv4Addr::new(239, 200, 0, 1);
const STREAM_INTERVAL: Duration = Duration::from_millis(1);

fn new_burst() -> u32 {
    static BURSTS: AtomicU32 = AtomicU32::new(0);
    BURSTS.fetch_add(1, Relaxed)
}

fn payload(burst: u32, number: u32, size: usize) -> Vec<u8> {
    let header = [burst, number].into_iter().flat_map(u32::to_be_bytes);
    header.chain((0..=250).cycle().skip(number as usize % 251)).take(size).collect()
}

/// A socket that has joined a group.
pub struct Member {
    pub socket: UdpSocket,
    pub port: Interface,
    pub group: Ipv4Addr,
}

impl Member {
    pub fn join(port: &Interface, group: Ipv4Addr) -> Result<Self> {
        Self::new(port.join(group, PORT)?, port, group)
    }

    pub fn new(socket: UdpSocket, port: &Interface, group: Ipv4Addr) -> Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, port: port.clone(), group })
    }

    /// The numbers of a burst that have arrived since the last call, each checked for damage.
    fn take(&self, burst: u32, size: usize) -> Result<Vec<u32>> {
        let (mut numbers, mut buffer) = (Vec::new(), [0; 1 << 14]);
        loop {
            let datagram = match self.socket.recv(&mut buffer) {
                Ok(length) => &buffer[..length],
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(numbers),
                Err(error) => return Err(error.into()),
            };
            if let [of, number, ..] = datagram.as_chunks().0
                && u32::from_be_bytes(*of) == burst
            {
                let number = u32::from_be_bytes(*number);
                assert!(datagram == payload(burst, number, size), "datagram {number} is damaged");
                numbers.push(number);
            }
        }
    }
}

/// What a member saw of a steady stream.
#[derive(Debug)]
pub struct Gap {
    pub lost: usize,
    /// The longest time between the sending of two datagrams that arrived with a loss between.
    pub longest: Duration,
}

/// One host's traffic to one group.
pub struct Flow {
    pub socket: UdpSocket,
    group: Ipv4Addr,
    title: String,
}

impl Flow {
    pub const TTL: u8 = 16;

    pub fn new(from: &Interface, group: Ipv4Addr) -> Result<Self> {
        let title = format!("{group} from {}", from.node.name());
        Ok(Self { socket: from.sender(Self::TTL.into())?, group, title })
    }

    fn send(&self, burst: u32, number: u32, size: usize) -> Result<()> {
        self.socket.send_to(&payload(burst, number, size), (self.group, PORT))?;
        Ok(())
    }

    /// Sends datagrams that nobody waits for.
    pub fn spray(&self, count: u32) -> Result<()> {
        let burst = new_burst();
        (0..count).try_for_each(|number| self.send(burst, number, SMALL))
    }

    /// Waits until the flow reaches every member, and then requires a flawless burst.
    pub fn reaches(&self, members: &[&Member]) -> Result<()> {
        for member in members {
            let burst = new_burst();
            wait_until(&format!("{} at {}", self.title, member.port.node.name()), || {
                self.send(burst, 0, SMALL)?;
                Ok(!member.take(burst, SMALL)?.is_empty())
            })?;
        }
        self.delivers(members, 2 * WINDOW, SMALL)
    }

    /// Sends one datagram and no more, which must reach every member.
    pub fn sends_one(&self, members: &[&Member], size: usize) -> Result<()> {
        let burst = new_burst();
        self.send(burst, 0, size)?;
        members.iter().try_for_each(|member| {
            let what = format!("the one datagram of {} at {}", self.title, member.port.node.name());
            wait_until(&what, || Ok(!member.take(burst, size)?.is_empty()))
        })
    }

    /// Like [`Self::reaches`], for PIM, which may duplicate or lose while trees change. It waits
    /// until a run of datagrams has arrived once each.
    pub fn settles(&self, members: &[&Member]) -> Result<()> {
        const RUN: u32 = 10;
        for member in members {
            let (burst, mut sent, mut arrived) = (new_burst(), 0, Vec::new());
            wait_until(
                &format!("{} to settle at {}", self.title, member.port.node.name()),
                || {
                    self.send(burst, sent, SMALL)?;
                    sent += 1;
                    arrived.extend(member.take(burst, SMALL)?);
                    let last = &arrived[arrived.len().saturating_sub(RUN as usize)..];
                    let is_run = last.array_windows().all(|[one, next]| one + 1 == *next);
                    ensure!(
                        is_run && last.len() == RUN as usize,
                        "of {sent}, the last were {last:?}"
                    );
                    Ok(true)
                },
            )?;
        }
        self.delivers(members, 2 * WINDOW, SMALL)
    }

    /// Requires that each of `count` datagrams reaches every member, once, whole and in order.
    pub fn delivers(&self, members: &[&Member], count: u32, size: usize) -> Result<()> {
        let (burst, mut arrivals) = (new_burst(), vec![Vec::new(); members.len()]);
        // One more follows on its own, behind any late duplicates.
        let windows = (0..count).step_by(WINDOW as usize).map(|at| at..count.min(at + WINDOW));
        for mut window in windows.chain(std::iter::once(count..count + 1)) {
            let sent: Vec<u32> = (0..window.end).collect();
            window.try_for_each(|number| self.send(burst, number, size))?;
            for (member, arrived) in members.iter().zip(&mut arrivals) {
                let what = format!("{} at {}, {size} bytes", self.title, member.port.node.name());
                let waited = wait_until(&what, || {
                    arrived.extend(member.take(burst, size)?);
                    Ok(arrived.len() >= sent.len() || !sent.starts_with(arrived))
                });
                waited.with_context(|| format!("{} of {} arrived", arrived.len(), sent.len()))?;
                ensure!(*arrived == sent, "{what}: sent 0..{}, got {arrived:?}", sent.len());
            }
        }
        Ok(())
    }

    /// Streams from before `event` until datagrams sent after it arrive. Duplicates are an error.
    pub fn gap(&self, member: &Member, event: impl FnOnce() -> Result<()>) -> Result<Gap> {
        let (burst, next, done) = (new_burst(), AtomicU32::new(0), AtomicBool::new(false));
        let mut arrived = Vec::new();
        let mut wait_for_fresh = || {
            let fresh = next.load(Relaxed) + WINDOW;
            wait_for(&format!("the stream of {}", self.title), || {
                arrived.extend(member.take(burst, SMALL)?);
                Ok(arrived.last().filter(|last| **last > fresh).map(drop))
            })
        };
        let times = thread::scope(|scope| {
            let sender = scope.spawn(|| {
                let (start, mut times) = (Instant::now(), Vec::new());
                while !done.load(Relaxed) && start.elapsed() < Duration::from_mins(2) {
                    times.push(Instant::now());
                    self.send(burst, next.fetch_add(1, Relaxed), SMALL)?;
                    thread::sleep(STREAM_INTERVAL);
                }
                anyhow::Ok(times)
            });
            let outcome = wait_for_fresh().and_then(|()| event()).and_then(|()| wait_for_fresh());
            done.store(true, Relaxed);
            outcome.and(sender.join().ok().context("the sender panicked")?)
        })?;
        arrived.sort_unstable();
        let mut gap = Gap { lost: 0, longest: Duration::ZERO };
        for &[before, after] in arrived.array_windows() {
            ensure!(before != after, "{}: datagram {after} arrived twice", self.title);
            if after > before + 1 {
                gap.lost += (after - before - 1) as usize;
                gap.longest = gap.longest.max(times[after as usize] - times[before as usize]);
            }
        }
        Ok(gap)
    }

    /// Requires that a stream loses nothing during `event` and for `after` more.
    pub fn outlives(
        &self,
        member: &Member,
        after: Duration,
        event: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let gap = self.gap(member, || event().map(|()| thread::sleep(after)))?;
        ensure!(gap.lost == 0, "{} was interrupted: {gap:?}", self.title);
        Ok(())
    }

    /// Requires that none of a burst reaches `wire`, though all of it reaches `witness`.
    pub fn avoids(&self, wire: &Interface, witness: &Member) -> Result<()> {
        let tap = wire.tap()?;
        self.reaches(&[witness])?;
        // The witness may be nearer than the wire. What follows the burst all the way there, through
        // the same queues, shows that no copy of it is still to come.
        let title = format!("the rearguard of {}", self.title);
        let rearguard = Self { socket: self.socket.try_clone()?, group: REARGUARD, title };
        rearguard.reaches(&[&Member::join(wire, REARGUARD)?])?;
        assert_no_data(&tap, self.group)
            .with_context(|| format!("{} at {}", self.title, wire.node.name()))
    }

    /// Waits until the flow no longer reaches `wire`, and requires that it stays away.
    pub fn leaves(&self, wire: &Interface, witness: &Member) -> Result<()> {
        wait_until("the flow to stop", || self.avoids(wire, witness).map(|()| true))?;
        self.avoids(wire, witness)
    }
}

/// Requires that each member's host reaches all the others, with one copy.
pub fn exchange(members: &[&Member]) -> Result<()> {
    members.iter().try_for_each(|sender| {
        let others = members.iter().copied().filter(|other| other.port.node != sender.port.node);
        Flow::new(&sender.port, sender.group)?.reaches(&others.collect::<Vec<_>>())
    })
}

/// Requires that a tap has seen nothing for `group`.
pub fn assert_no_data(tap: &Tap, group: Ipv4Addr) -> Result<()> {
    let strays = tap.drain()?.iter().filter(|frame| frame.is_data_for(group)).count();
    ensure!(strays == 0, "{strays} datagrams for {group} reached a wire that did not want them");
    Ok(())
}
