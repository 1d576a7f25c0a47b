//! The soak test's datagrams, and what must be true of their arrival.
//!
//! At each tick every host sends one datagram to every group, numbered with the tick. Arrivals are
//! read from the hosts' wires, where their TTL shows, and so does what no host asked for.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::{Check, GROUPS, ROUTERS, Ring, Violation};
use crate::lab::Tap;
use crate::traffic::{PORT, Stamp, wall_clock};

const TTL: u8 = 32;
/// The way to a core and from there to a member cannot pass more routers than this.
const MOST_HOPS: u8 = 2 * ROUTERS as u8;
/// Longer than a leave, a prune or an election takes.
const WINDOW: Duration = Duration::from_secs(1);
/// The sizes of the payload, in turn. The longest still fits a Register.
const SIZES: [usize; 3] = [Stamp::LEN, 300, 1400];

/// The copies of one tick's datagrams, by sender, group and receiver.
type Copies = [[[u8; ROUTERS]; GROUPS.len()]; ROUTERS];

#[derive(Default)]
struct Clock {
    /// The ticks that have been sent.
    ticks: AtomicU64,
    /// Held while a tick is sent.
    is_running: Mutex<bool>,
    is_over: AtomicBool,
}

impl Clock {
    fn set_running(&self, is_running: bool) -> u64 {
        let mut guard = self.is_running.lock().unwrap_or_else(PoisonError::into_inner);
        *guard = is_running;
        self.ticks.load(SeqCst)
    }

    fn run(&self, sockets: &[UdpSocket], period: Duration) -> Result<()> {
        let mut payload = [0; 1500];
        while !self.is_over.load(SeqCst) {
            sleep(period);
            let is_running = self.is_running.lock().unwrap_or_else(PoisonError::into_inner);
            if *is_running {
                let sequence = self.ticks.load(SeqCst);
                for (run, socket) in (0..).zip(sockets) {
                    let stamp =
                        Stamp { end: false, run, sequence, remaining: None, sent: wall_clock() };
                    payload[..Stamp::LEN].copy_from_slice(&stamp.encode());
                    let payload = &payload[..SIZES[sequence as usize % SIZES.len()]];
                    GROUPS
                        .iter()
                        .try_for_each(|it| socket.send_to(payload, (*it, PORT)).map(drop))?;
                }
                self.ticks.fetch_add(1, SeqCst);
            }
        }
        Ok(())
    }
}

pub struct Traffic {
    clock: Arc<Clock>,
    sender: Option<JoinHandle<Result<()>>>,
    period: Duration,
    taps: Vec<Tap>,
    /// By tick, since the traffic last resumed.
    arrivals: BTreeMap<u64, Copies>,
    received: u64,
    /// The copies that had to arrive exactly once, and did.
    pub verified: u64,
}

impl Traffic {
    /// Begins at rest.
    pub fn start(ring: &Ring, rate: u32) -> Result<Self> {
        let hosts = || ring.sites.iter().map(|site| &site.host);
        let sockets = hosts().map(|host| host.sender(TTL.into())).collect::<Result<Vec<_>>>()?;
        let taps = hosts().map(|host| host.tap()).collect::<Result<_>>()?;
        let (clock, period) = (Arc::new(Clock::default()), Duration::from_secs(1) / rate.max(1));
        let theirs = Arc::clone(&clock);
        let sender = Some(thread::spawn(move || theirs.run(&sockets, period)));
        Ok(Self {
            clock,
            sender,
            period,
            taps,
            arrivals: BTreeMap::new(),
            received: 0,
            verified: 0,
        })
    }

    /// Lets it flow, and returns the next tick.
    pub fn resume(&mut self) -> u64 {
        self.arrivals.clear();
        self.clock.set_running(true)
    }

    pub fn pause(&mut self) -> Result<()> {
        self.clock.set_running(false);
        self.collect()
    }

    fn now(&self) -> u64 {
        self.clock.ticks.load(SeqCst)
    }

    pub fn sent(&self) -> u64 {
        self.now() * (ROUTERS * GROUPS.len()) as u64
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    /// Takes in what has arrived, none of which may have looped.
    pub fn collect(&mut self) -> Result<()> {
        if let Some(Ok(Err(error))) = self.sender.take_if(|it| it.is_finished()).map(|it| it.join())
        {
            bail!("a host cannot send: {error}");
        }
        for (to, tap) in self.taps.iter().enumerate() {
            while let Some(frame) = tap.try_next()? {
                let Some((ip, stamp)) =
                    frame.ipv4().zip(frame.udp_payload().and_then(Stamp::decode))
                else {
                    continue;
                };
                let hops = TTL.saturating_sub(ip.time_to_live);
                Check::Loop.require(hops <= MOST_HOPS, || {
                    format!("a datagram reached h{} through {hops} routers", to + 1)
                })?;
                self.received += 1;
                let from =
                    self.arrivals.entry(stamp.sequence).or_default().get_mut(stamp.run as usize);
                let group = GROUPS.iter().position(|group| group.octets() == ip.destination);
                if let Some((from, group)) = from.zip(group) {
                    from[group][to] = from[group][to].saturating_add(1);
                }
            }
        }
        Ok(())
    }

    /// How many copies of one tick were due, or the first that did not arrive as it should.
    fn judge(&self, ring: &Ring, tick: u64) -> Result<u64, Violation> {
        let (copies, mut total) = (self.arrivals.get(&tick).copied().unwrap_or_default(), 0);
        for (from, copies) in copies.iter().enumerate() {
            for (group, copies) in copies.iter().enumerate() {
                for (to, &got) in copies.iter().enumerate() {
                    let due = u8::from(from != to && ring.is_member(to, group));
                    let check = match (due, got) {
                        (0, _) => Check::Stray,
                        (_, 0) => Check::Loss,
                        _ => Check::Duplicate,
                    };
                    check.require(got == due, || {
                        let (from, to, group) = (from + 1, to + 1, GROUPS[group]);
                        format!("h{to} got {got} of datagram {tick} from h{from} to {group}")
                    })?;
                    total += u64::from(due);
                }
            }
        }
        Ok(total)
    }

    fn window(&self) -> u64 {
        (WINDOW.as_nanos() / self.period.as_nanos()) as u64
    }

    fn wait_a_little(&mut self) -> Result<()> {
        sleep(WINDOW / 10);
        self.collect()
    }

    /// Waits for a flawless window, and returns how long it was until that began.
    pub fn settle(&mut self, ring: &Ring, patience: Duration) -> Result<Duration> {
        let (start, first) = (Instant::now(), self.now());
        loop {
            self.wait_a_little()?;
            let (mut flawless, mut flaw) = (0, None);
            // The newest ticks may still be on their way.
            for tick in first..self.now().saturating_sub(2) {
                match self.judge(ring, tick) {
                    Ok(_) => flawless += 1,
                    Err(violation) => (flawless, flaw) = (0, Some(violation)),
                }
                if flawless == self.window() {
                    return Ok(self.period * (tick + 1 - flawless - first) as u32);
                }
            }
            if let Some(mut violation) = flaw.filter(|_| start.elapsed() > patience + WINDOW) {
                violation.detail += &format!(", and the network did not settle in {patience:?}");
                return Err(violation.into());
            }
        }
    }

    /// Requires that every tick from `first` until now is flawless, and at least a window of them.
    pub fn require_flawless(&mut self, ring: &Ring, first: u64, patience: Duration) -> Result<()> {
        let ticks = first..self.now().max(first + self.window());
        while self.now() < ticks.end {
            self.wait_a_little()?;
        }
        let start = Instant::now();
        loop {
            self.collect()?;
            match ticks.clone().map(|tick| self.judge(ring, tick)).sum::<Result<u64, _>>() {
                Err(it) if it.check == Check::Loss && start.elapsed() < patience => {
                    self.wait_a_little()?
                }
                verdict => {
                    self.verified += verdict?;
                    return Ok(());
                }
            }
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.clock.is_over.store(true, SeqCst);
        self.sender.take().map(JoinHandle::join);
    }
}
