//! The accounts of the frames, drawn up while the traffic rests.
//!
//! Over all wires, what hosts and routers have sent is what hosts and routers have received. The
//! sum is taken over the whole ring because a tunnel passes some routers unseen, in their kernels.
//! Within a router, each packet that a worker takes has exactly one outcome in its [`Balance`], and
//! one that is dropped is also in a named counter.

use std::collections::HashMap;
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use pith_ipc::PortId;
use pith_ipc::activity::Balance;
use pith_ipc::counters::Counter::{self, *};
use pith_ipc::session::Client;
use strum::IntoEnumIterator;

use super::traffic::Traffic;
use super::{Check, Ring, Violation};
use crate::lab::Router;

/// Longer than the data plane takes to publish its idle buffers and the kernel's counts.
const PUBLISHING: Duration = Duration::from_millis(120);
/// Frames that the kernel dropped on their way to a worker.
const UNREAD: [Counter; 3] = [NoSocket, RxRingFull, RxNoFrame];

/// One router's counters, summed over its ports, and its workers.
#[derive(Clone, Debug)]
struct Books {
    name: String,
    counts: HashMap<Counter, u64>,
    balance: Balance,
    /// How many buffers each worker owns, and how many of them are idle.
    buffers: Vec<(u32, u32)>,
    is_busy: bool,
}

impl Books {
    fn read(router: &Router) -> Result<Self> {
        let Client { description, shared, .. } = &Client::connect(router.run_dir())?;
        let ports = || (0..description.ports.len() as u16).map(PortId);
        let total = |counter| (counter, ports().map(|it| shared.region.total(it, counter)).sum());
        let is_awake = |thread| {
            fs::read_to_string(format!("/proc/{thread}/stat")).is_ok_and(|it| it.contains(") R "))
        };
        Ok(Self {
            name: router.node().name().into(),
            counts: Counter::iter().map(total).collect(),
            balance: Balance::read(&shared.region),
            buffers: description.workers.iter().map(|it| (it.frames, it.idle_frames)).collect(),
            is_busy: description.workers.iter().any(|worker| is_awake(worker.tid)),
        })
    }

    fn sum(&self, counters: impl IntoIterator<Item = Counter>) -> u64 {
        counters.into_iter().filter_map(|counter| self.counts.get(&counter)).sum()
    }

    /// The datagrams that it took from its wires, and that it put on them. Control frames, which
    /// never rest, are left out.
    fn traffic(&self) -> [u64; 2] {
        let frames = self.sum([RxPackets]) + self.sum(UNREAD);
        let arrived = frames.saturating_sub(self.sum([ControlFrames, ControlRingFull]));
        [arrived, self.sum([TxPackets]).saturating_sub(self.sum([TxRefused]))]
    }

    fn check(&self) -> Result<(), Violation> {
        let (name, expired) = (&self.name, self.sum([TtlExpired]));
        Check::Loop
            .require(expired == 0, || format!("{expired} datagrams ran out of TTL at {name}"))?;

        let (balance, named) = (self.balance, self.sum(Counter::iter().filter(|it| it.is_drop())));
        Check::Counters
            .require(balance.is_even(), || format!("{name} has an uneven {balance:?}"))?;
        Check::Counters.require(balance.dropped <= named, || {
            format!("{name} dropped {} packets, and gave a reason for {named}", balance.dropped)
        })?;
        self.buffers.iter().try_for_each(|(owned, idle)| {
            Check::Buffers.require(owned == idle, || {
                format!("a worker of {name} owns {owned} buffers, and at rest {idle} are idle")
            })
        })
    }
}

/// The whole ring at one moment.
#[derive(Debug)]
struct Accounts {
    routers: Vec<Books>,
    /// What the hosts have received and sent.
    hosts: [u64; 2],
}

impl Accounts {
    fn read(ring: &Ring, traffic: &mut Traffic) -> Result<Self> {
        let routers =
            ring.sites.iter().map(|site| Books::read(&site.router)).collect::<Result<_>>()?;
        traffic.collect()?;
        Ok(Self { routers, hosts: [traffic.received(), traffic.sent()] })
    }

    fn is_at_rest(&self, earlier: &Self) -> bool {
        let mut pairs = self.routers.iter().zip(&earlier.routers);
        pairs.all(|(now, then)| !now.is_busy && now.traffic() == then.traffic())
    }

    /// The datagrams that all hosts and routers have received, and sent.
    fn wires(&self) -> [u64; 2] {
        let routers = self.routers.iter().map(Books::traffic);
        routers.fold(self.hosts, |[received, sent], [taken, put]| [received + taken, sent + put])
    }

    /// Checks each router, and the wires since `opening`. Returns the frames put on them since then.
    fn check(&self, opening: Option<&Self>) -> Result<u64, Violation> {
        self.routers.iter().try_for_each(Books::check)?;
        let (now, then) = (self.wires(), opening.unwrap_or(self).wires());
        let [received, sent] = [0, 1].map(|it| now[it].wrapping_sub(then[it]));
        Check::Counters.require(sent == received, || {
            format!("{sent} frames were put on the wires, and {received} taken from them")
        })?;
        Ok(sent)
    }
}

/// The accounts as they were opened, or last closed.
#[derive(Debug, Default)]
pub struct Audit(Option<Accounts>);

impl Audit {
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Begins anew, after frames may have been lost beyond the routers' sight.
    pub fn open(&mut self, ring: &Ring, traffic: &mut Traffic, patience: Duration) -> Result<()> {
        self.0 = None;
        self.close(ring, traffic, patience).map(drop)
    }

    /// Requires that the accounts balance, and returns how many frames that covers.
    pub fn close(&mut self, ring: &Ring, traffic: &mut Traffic, patience: Duration) -> Result<u64> {
        let (opening, start) = (self.0.take(), Instant::now());
        let mut earlier = Accounts::read(ring, traffic)?;
        loop {
            sleep(PUBLISHING);
            let accounts = Accounts::read(ring, traffic)?;
            match accounts.check(opening.as_ref()) {
                Ok(frames) if accounts.is_at_rest(&earlier) => {
                    self.0 = Some(accounts);
                    return Ok(frames);
                }
                _ if start.elapsed() < patience => earlier = accounts,
                Ok(_) => bail!("the routers did not come to rest in {patience:?}"),
                Err(violation) => return Err(violation.into()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on a router that took ten packets, and has a fan-out of three.
    fn verdict(forwarded: u64, dropped: u64, named: u64, idle: u32) -> Result<(), Check> {
        let counts = [(RxPackets, 10), (NoOutputs, named), (TxPackets, 3 * forwarded)].into();
        let balance = Balance { taken: 10, forwarded, control: 1, held: 0, dropped };
        let books =
            Books { name: "r1".into(), counts, balance, buffers: vec![(64, idle)], is_busy: false };
        books.check().map_err(|violation| violation.check)
    }

    #[test]
    fn one_packet_that_vanishes_is_caught_and_so_is_one_buffer() {
        assert_eq!(verdict(6, 3, 3, 64), Ok(()));
        assert_eq!(verdict(5, 3, 3, 64), Err(Check::Counters));
        assert_eq!(verdict(6, 3, 2, 64), Err(Check::Counters));
        assert_eq!(verdict(6, 3, 3, 63), Err(Check::Buffers));
    }
}
