//! The benchmarks that take three real routers.
//!
//! ```text
//!   sender ── r1 (core) ── r2 ── r3 ─┬─ member
//!                                    └─ newcomer
//! ```
//!
//! So every join crosses all three. Their workers share the contenders' CPU, and their control
//! planes run wherever the kernel puts them. The timers are the defaults unless a suite says so.

pub(super) mod join;
pub(super) mod overload;
mod reports;
pub(super) mod scale;

use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pith_ipc::counters::Counter;
use strum::IntoEnumIterator;

use super::Options;
use crate::lab::{Interface, Lab, Router, Tap, wait_until};
use crate::traffic::{Addresses, Generator, PORT};
use reports::Change;

/// A group outside those that are measured, whose tree shows that the routers are ready.
const PILOT: Ipv4Addr = Ipv4Addr::new(239, 0, 255, 255);
/// Room in the cache for the pilot, a newcomer's group and the core's own entries.
const SPARE_ENTRIES: u32 = 16;
/// A host sends each change twice, this far apart (RFC 3376, 8.11).
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that all the groups may take to be joined.
const JOIN_LIMIT: Duration = Duration::from_secs(60);

struct Chain {
    routers: Vec<Router>,
    sender: Interface,
    member: Interface,
    newcomer: Interface,
    /// The routers' entries and drops with only the pilot joined.
    idle_entries: Vec<u64>,
    idle_drops: Vec<(String, u64)>,
    _pilot: UdpSocket,
    _lab: Lab,
}

impl Chain {
    /// Starts routers with room for `groups` groups, and waits until they carry one.
    fn start(pith: &Path, options: &Options, groups: u32, echo: Option<Duration>) -> Result<Self> {
        let lab = Lab::new(pith)?;
        let nodes = [lab.gateway("r1")?, lab.gateway("r2")?, lab.gateway("r3")?];
        let (core, sender) = lab.link(&nodes[0], &lab.host("sender")?)?;
        lab.link(&nodes[0], &nodes[1])?;
        lab.link(&nodes[1], &nodes[2])?;
        let (_, member) = lab.link(&nodes[2], &lab.host("member")?)?;
        let (_, newcomer) = lab.link(&nodes[2], &lab.host("newcomer")?)?;
        lab.route()?;
        let mut keys = format!("[dataplane]\nmax_groups = {}\n", groups + SPARE_ENTRIES);
        if let Some(echo) = echo {
            keys += &format!("[cbt.timers]\necho_interval = '{}ms'", echo.as_millis());
        }
        let start = |node| {
            let config = lab.router(node).core("239.0.0.0/8", core.address).toml(&keys);
            config.worker(&options.worker_file()).start()
        };
        let routers = nodes.iter().map(start).collect::<Result<Vec<_>>>()?;

        let (pilot, probe) = (newcomer.join(PILOT, PORT)?, sender.sender(64)?);
        pilot.set_nonblocking(true)?;
        wait_until("the routers to carry a first group", || {
            probe.send_to(b"pilot", (PILOT, PORT))?;
            Ok(pilot.recv(&mut [0; 8]).is_ok())
        })?;
        let (idle_entries, idle_drops) = (entries(&routers)?, drops(&routers)?);
        Ok(Self {
            routers,
            sender,
            member,
            newcomer,
            idle_entries,
            idle_drops,
            _pilot: pilot,
            _lab: lab,
        })
    }

    fn generator(&self) -> Result<Generator> {
        self.sender.node.run(|| Generator::open(&self.sender.name, 0, false))
    }

    /// The groups, apart from the pilot, in the forwarding cache of the router that has fewest.
    fn trees(&self) -> Result<u64> {
        let entries = entries(&self.routers)?;
        let trees =
            entries.iter().zip(&self.idle_entries).map(|(now, idle)| now.saturating_sub(*idle));
        Ok(trees.min().unwrap_or(0))
    }

    /// A sentence that names all that the data planes have dropped, but for the pilot's probes.
    fn describe_drops(&self) -> Result<String> {
        let mut named = Vec::new();
        for ((what, now), (_, idle)) in drops(&self.routers)?.into_iter().zip(&self.idle_drops) {
            named.extend((now > *idle).then(|| format!("{} as {what}", now - idle)));
        }
        let list = if named.is_empty() { "nothing".into() } else { named.join(", ") };
        Ok(format!("the routers dropped {list}."))
    }

    /// Sends the member's IGMP reports, back to back.
    fn report(&self, wire: &Tap, change: Change, groups: Addresses) -> Result<()> {
        reports::frames(&self.member, change, groups)?.iter().try_for_each(|frame| wire.send(frame))
    }

    /// Joins groups as the member, and returns the time until every router forwards them all.
    fn join_all(&self, wire: &Tap, groups: Addresses) -> Result<Duration> {
        let (start, mut repeated) = (Instant::now(), false);
        self.report(wire, Change::Join, groups)?;
        loop {
            let (trees, wanted, elapsed) = (self.trees()?, groups.count(), start.elapsed());
            if trees >= wanted.into() {
                return Ok(elapsed);
            }
            anyhow::ensure!(
                elapsed < JOIN_LIMIT,
                "{trees} of {wanted} groups joined in {JOIN_LIMIT:?}"
            );
            if elapsed >= REPORT_INTERVAL && !std::mem::replace(&mut repeated, true) {
                self.report(wire, Change::Join, groups)?;
            }
            // Asking costs the routers some work, so ask about as often as 2% precision needs.
            std::thread::sleep((elapsed / 50).max(Duration::from_millis(2)));
        }
    }
}

fn entries(routers: &[Router]) -> Result<Vec<u64>> {
    routers.iter().map(|router| Ok(router.dataplane()?.entries)).collect()
}

/// Every drop counter of every router, always in the same order.
fn drops(routers: &[Router]) -> Result<Vec<(String, u64)>> {
    let mut drops = Vec::new();
    for router in routers {
        let counters = router.show("counters")?;
        let totals = counters["dataplane"]["total"].as_object().context("there are no counters")?;
        for name in Counter::iter().filter(|counter| counter.is_drop()).map(Counter::name) {
            let count = totals.get(name).and_then(|count| count.as_u64()).unwrap_or(0);
            drops.push((format!("`{name}` at {}", router.node().name()), count));
        }
    }
    Ok(drops)
}
