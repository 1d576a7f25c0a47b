//! Many groups: the time to join them, the memory that they take, and whether they stay joined.

use std::fs;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Chain, Change};
use crate::benchmarks::{GROUP, Options, Progress, Sample, Section, generate};
use crate::lab::{Router, Tap};
use crate::traffic::{Addresses, Load, Tally};

/// The probes a second that sweep over the groups.
const PROBE_RATE: u64 = 20_000;
/// The member hears no queries, so it reports this often instead.
const REFRESH: Duration = Duration::from_secs(100);
const SILENCE: Duration = Duration::from_millis(500);
/// Growth counts as linear if a group costs at most this much more among many than among few.
const LINEAR: f64 = 1.5;

/// The bytes of both planes of a router.
#[derive(Clone, Copy, Debug, Default)]
struct Memory {
    /// Those in RAM, apart from the program itself.
    resident: u64,
    /// Private ones that are mapped for writing, touched or not.
    allocated: u64,
}

impl Memory {
    fn of(router: &Router) -> Result<Self> {
        let mut memory = Self::default();
        for plane in ["dataplane", "controlplane"] {
            let status = fs::read_to_string(format!("/proc/{}/status", router.plane_pid(plane)?))?;
            let bytes = |key: &str| {
                let line = status.lines().find_map(|line| line.strip_prefix(key));
                let kilobytes =
                    line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
                kilobytes
                    .map(|kilobytes| kilobytes * 1024)
                    .with_context(|| format!("no {key} in /proc"))
            };
            memory.resident += bytes("RssAnon:")? + bytes("RssShmem:")?;
            memory.allocated += bytes("VmData:")?;
        }
        Ok(memory)
    }

    fn of_each(chain: &Chain) -> Result<Vec<Self>> {
        chain.routers.iter().map(Self::of).collect()
    }
}

pub(in crate::benchmarks) fn run(
    pith: &Path,
    options: &Options,
    progress: &Progress,
) -> Result<Vec<Section>> {
    let columns = [
        ("join s", 2),
        ("resident B/group", 0),
        ("allocated B/group", 0),
        ("resident MB in all", 0),
        ("probes", 0),
        ("probes lost", 0),
    ];
    let mut section = Section::new("Many groups across three routers", &columns);
    let echo = options.echo_interval;
    section.note(format!(
        "One run each, with an echo interval of {echo:?}. Memory is that of the largest router, \
         over both planes; per group, it is what exceeds a router with no room for groups."
    ));
    progress.step("scale: measuring empty routers");
    let empty = Memory::of_each(&Chain::start(pith, options, 0, Some(echo))?)?;

    let mut costs = Vec::new();
    for &count in &options.groups {
        progress.step(format!("scale: joining {count} groups"));
        let (groups, chain) =
            (Addresses::groups(GROUP, count)?, Chain::start(pith, options, count, Some(echo))?);
        let wire = chain.member.tap()?;
        let seconds = chain.join_all(&wire, groups)?.as_secs_f64();
        progress.step(format!("scale: probing {count} groups for three echo intervals"));
        let (probes, tally) = probe(&chain, options, &wire, groups)?;
        let (summary, full) = (tally.summary(), Memory::of_each(&chain)?);
        let faulty = tally
            .flows()
            .iter()
            .filter(|flow| flow.counts.lost + flow.counts.duplicates > 0)
            .count();
        let per_group = |bytes: fn(&Memory) -> u64| {
            let growth = full
                .iter()
                .zip(&empty)
                .map(|(full, empty)| bytes(full).saturating_sub(bytes(empty)));
            growth.max().unwrap_or(0) as f64 / f64::from(count)
        };
        let (resident, allocated) =
            (per_group(|memory| memory.resident), per_group(|memory| memory.allocated));
        let in_all = full.iter().map(|memory| memory.resident).max().unwrap_or(0) as f64 / 1e6;
        let lost = probes.saturating_sub(summary.counts.received);

        let case = format!("{count} groups");
        let figures = [seconds, resident, allocated, in_all, probes as f64, lost as f64];
        section.note(format!("With {case} {}", chain.describe_drops()?));
        section.row(&case, "pith", figures.map(Sample::from));
        let (bytes, broken) =
            (resident.max(allocated), faulty as f64 + f64::from(summary.silent_groups));
        section.at_most(format!("{case}: seconds to join"), &seconds.into(), 10.0);
        section.at_most(format!("{case}: bytes per group"), &bytes.round().into(), 1000.0);
        section.at_most(
            format!("{case}: groups with a lost or doubled probe"),
            &broken.into(),
            0.0,
        );
        costs.push((count, seconds / f64::from(count), bytes));
    }
    costs.sort_by_key(|(count, ..)| *count);
    if let [(few, few_time, few_bytes), .., (many, many_time, many_bytes)] = costs[..] {
        for (cost, ratio) in [("time", many_time / few_time), ("memory", many_bytes / few_bytes)] {
            section.at_most(format!("{cost} per group, {many} ÷ {few}"), &ratio.into(), LINEAR);
        }
    }
    Ok(vec![section])
}

/// Sweeps over the groups for three echo intervals, and once more. Returns the probes sent, and
/// the account of those that reached the member.
fn probe(chain: &Chain, options: &Options, wire: &Tap, groups: Addresses) -> Result<(u64, Tally)> {
    let count = (3.0 * options.echo_interval.as_secs_f64() * PROBE_RATE as f64) as u64
        + u64::from(groups.count());
    let load = Load { rate: Some(PROBE_RATE), count: Some(count), ..Load::new(groups) };
    let length = Duration::from_secs_f64(count as f64 / PROBE_RATE as f64);
    let (mut tally, stop) = (Tally::new(groups)?, AtomicBool::new(false));
    let (sent, ()) = generate(&mut chain.generator()?, options, &load, &stop, || {
        let [start, mut heard, mut refreshed] = [Instant::now(); 3];
        while start.elapsed() < length || heard.elapsed() < SILENCE {
            std::thread::sleep(Duration::from_millis(5));
            while let Some((frame, time)) = wire.try_next_timed()? {
                if let (Some(ip), Some(payload)) = (frame.ipv4(), frame.udp_payload()) {
                    tally.record(ip.source.into(), ip.destination.into(), payload, time);
                    heard = Instant::now();
                }
            }
            if refreshed.elapsed() >= REFRESH {
                chain.report(wire, Change::Join, groups)?;
                refreshed = Instant::now();
            }
        }
        Ok(())
    })?;
    Ok((sent.sent, tally))
}
