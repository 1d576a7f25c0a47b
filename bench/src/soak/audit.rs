//! The accounts of the frames, drawn up while the traffic rests.
//!
//! Over all wires, what hosts and routers have sent is what hosts and routers have received. The
//! sum is taken over the whole ring because a tunnel passes some routers unseen, in their kernels.
//! Within a router, each datagram makes at least one copy or one counted drop.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use pith_ipc::PortId;
use pith_ipc::counters::Counter::{self, *};
use pith_ipc::session::Client;
use strum::IntoEnumIterator;

use super::traffic::Traffic;
use super::{Check, Ring, Violation};

/// Longer than the data plane takes to publish its idle buffers and the kernel's counts.
const PUBLISHING: Duration = Duration::from_millis(120);
/// Frames that the kernel dropped on their way to a worker.
const UNREAD: [Counter; 3] = [NoSocket, RxRingFull, RxNoFrame];

/// One router's datagrams since its data plane started.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Books {
    name: String,
    arrived: u64,
    sent: u64,
    dropped: u64,
    expired: u64,
    /// How many buffers each worker owns, and how many of them are idle.
    buffers: Vec<(u32, u32)>,
    is_busy: bool,
}

impl Books {
    fn read(name: &str, Client { description, shared, .. }: &Client) -> Self {
        let ports = || (0..description.ports.len() as u16).map(PortId);
        let sum = |counter| ports().map(|port| shared.region.total(port, counter)).sum::<u64>();
        let is_awake = |thread| {
            fs::read_to_string(format!("/proc/{thread}/stat")).is_ok_and(|it| it.contains(") R "))
        };
        let drops = Counter::iter().filter(|it| it.is_drop() && *it != ControlRingFull);
        let (frames, control) = (sum(RxPackets), sum(ControlFrames) + sum(ControlRingFull));
        Self {
            name: name.into(),
            arrived: (frames + UNREAD.map(sum).iter().sum::<u64>()).saturating_sub(control),
            sent: sum(TxPackets).saturating_sub(sum(TxRefused)),
            dropped: drops.map(sum).sum(),
            expired: sum(TtlExpired),
            buffers: description.workers.iter().map(|it| (it.frames, it.idle_frames)).collect(),
            is_busy: description.workers.iter().any(|worker| is_awake(worker.tid)),
        }
    }

    fn check(&self) -> Result<(), Violation> {
        let Self { name, arrived, sent, dropped, expired, .. } = self;
        Check::Loop
            .require(*expired == 0, || format!("{expired} datagrams ran out of TTL at {name}"))?;
        Check::Counters.require(*arrived <= sent + dropped, || {
            format!("{name} received {arrived} datagrams, but sent {sent} and dropped {dropped}")
        })?;
        self.buffers.iter().try_for_each(|(owned, idle)| {
            Check::Buffers.require(owned == idle, || {
                format!("a worker of {name} owns {owned} buffers, and at rest {idle} are idle")
            })
        })
    }
}

/// The frames put on all wires, and taken from them.
#[derive(Clone, Copy, Debug)]
struct Wires {
    sent: u64,
    received: u64,
}

/// The state of the wires when the accounts were opened, or last closed.
#[derive(Debug, Default)]
pub struct Audit(Option<Wires>);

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
        let (opening, start, mut earlier) = (self.0.take(), Instant::now(), Vec::new());
        loop {
            let routers = ring.sites.iter().map(|site| &site.router);
            let books = routers
                .map(|it| Ok(Books::read(it.node().name(), &Client::connect(it.run_dir())?)));
            let books = books.collect::<Result<Vec<_>>>()?;
            traffic.collect()?;
            let wires = Wires {
                sent: traffic.sent() + books.iter().map(|it| it.sent).sum::<u64>(),
                received: traffic.received() + books.iter().map(|it| it.arrived).sum::<u64>(),
            };
            let is_at_rest = books == earlier && !books.iter().any(|it| it.is_busy);
            match books.iter().try_for_each(Books::check).and_then(|()| wires.since(opening)) {
                Ok(frames) if is_at_rest => {
                    self.0 = Some(wires);
                    return Ok(frames);
                }
                _ if start.elapsed() < patience => sleep(PUBLISHING),
                Ok(_) => bail!("the routers did not come to rest in {patience:?}"),
                Err(violation) => return Err(violation.into()),
            }
            earlier = books;
        }
    }
}

impl Wires {
    fn since(self, opening: Option<Self>) -> Result<u64, Violation> {
        let opening = opening.unwrap_or(self);
        let sent = self.sent.wrapping_sub(opening.sent);
        let received = self.received.wrapping_sub(opening.received);
        Check::Counters.require(sent == received, || {
            format!("{sent} frames were put on the wires, and {received} taken from them")
        })?;
        Ok(sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_that_vanishes_and_a_buffer_that_leaks_are_caught() {
        let sound =
            Books { arrived: 10, sent: 7, dropped: 3, buffers: vec![(64, 64)], ..Books::default() };
        let verdict = |books: Books| books.check().map_err(|violation| violation.check);
        assert_eq!(verdict(Books { dropped: 2, ..sound.clone() }), Err(Check::Counters));
        assert_eq!(
            verdict(Books { buffers: vec![(64, 63)], ..sound.clone() }),
            Err(Check::Buffers)
        );
        assert_eq!(verdict(sound), Ok(()));
    }
}
