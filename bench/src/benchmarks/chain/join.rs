//! Group join delay (RFC 3918, 6.1, method A) and group leave delay (6.2).
//!
//! Each trial has a new group, of which no router knows, and a stream to it that is already
//! flowing. Frames are timed by the kernel as they reach the member.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Chain, Change};
use crate::benchmarks::{GROUP, Options, Progress, Sample, Section, generate};
use crate::lab::{DEADLINE, Tap, wait_for};
use crate::traffic::{Addresses, Load, wall_clock};

/// The stream's frames a second. Their spacing is the resolution of the measurement.
const RATE: u64 = 10_000;
const JOINS_PER_ROUND: usize = 10;
/// A leave takes seconds and varies little, so only the first few trials have one.
const MOST_LEAVES: usize = 3;
const LEAD_IN: Duration = Duration::from_millis(20);
/// The pause that shows a stream to have stopped.
const SILENCE: Duration = Duration::from_millis(300);

pub(in crate::benchmarks) fn run(
    pith: &Path,
    options: &Options,
    progress: &Progress,
) -> Result<Vec<Section>> {
    progress.step("join: starting three routers");
    let trials = options.rounds * JOINS_PER_ROUND;
    let chain = Chain::start(pith, options, trials as u32, None)?;
    let (mut generator, wire) = (chain.generator()?, chain.member.tap()?);
    let (mut joins, mut leaves) = (Sample::default(), Sample::default());
    for (trial, group) in Addresses::groups(GROUP, trials as u32)?.iter().enumerate() {
        if trial % JOINS_PER_ROUND == 0 {
            progress.step(format!("join: trial {}/{trials}", trial + 1));
        }
        let groups = Addresses::groups(group, 1)?;
        let (load, stop) = (Load { rate: Some(RATE), ..Load::new(groups) }, AtomicBool::new(false));
        generate(&mut generator, options, &load, &stop, || {
            sleep(LEAD_IN);
            ensure!(arrivals(&wire, group)?.is_empty(), "{group} arrived before it was joined");
            let reported = wall_clock();
            chain.report(&wire, Change::Join, groups)?;
            // Sleeping leaves the CPUs to the routers.
            sleep(LEAD_IN);
            let first =
                wait_for("the first datagram", || Ok(arrivals(&wire, group)?.first().copied()))?;
            joins.0.push(first.saturating_sub(reported) as f64 / 1e6);
            if trial < MOST_LEAVES.min(options.rounds) {
                let reported = wall_clock();
                chain.report(&wire, Change::Leave, groups)?;
                leaves.0.push(last_arrival(&wire, group)?.saturating_sub(reported) as f64 / 1e6);
            }
            stop.store(true, Ordering::Relaxed);
            Ok(())
        })?;
    }

    let mut section =
        Section::new("Join and leave across three routers", &[("join ms", 2), ("leave ms", 0)]);
    section.note(format!(
        "Median (least–most) of {trials} joins and {} leaves, with IGMPv3, default timers and \
         {RATE} frames a second. A leave includes IGMP's last member query time.",
        leaves.0.len()
    ));
    section.at_most("ms from IGMP report to first datagram", &joins, 5.0);
    section.row("a new group", "pith", [joins, leaves]);
    Ok(vec![section])
}

/// The times of the datagrams to `group` that have arrived since the last call.
fn arrivals(wire: &Tap, group: Ipv4Addr) -> Result<Vec<u64>> {
    let mut times = Vec::new();
    while let Some((frame, time)) = wire.try_next_timed()? {
        times.extend(frame.is_data_for(group).then_some(time));
    }
    Ok(times)
}

fn last_arrival(wire: &Tap, group: Ipv4Addr) -> Result<u64> {
    let (start, mut last) = (Instant::now(), 0);
    loop {
        sleep(SILENCE);
        let Some(later) = arrivals(wire, group)?.pop() else { return Ok(last) };
        ensure!(start.elapsed() < DEADLINE, "{group} still arrives {DEADLINE:?} after the leave");
        last = later;
    }
}
