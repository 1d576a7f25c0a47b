//! Runs the random scenarios of many seeds, or replays one.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use clap::Parser;
use pith_sim::Excuse;
use pith_sim::random::{Protocols, Scenario};

/// Runs pith's protocols on random networks, and checks that they never loop, duplicate or leak.
#[derive(Parser)]
struct Arguments {
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// What the routers speak.
    #[arg(long, value_enum, default_value_t = Protocols::Cbt)]
    protocols: Protocols,
    /// Also kill and reload control planes.
    #[arg(long)]
    restarts: bool,
    /// Run small CBT networks through many changes, with packets reordered but never lost.
    #[arg(long, conflicts_with_all = ["protocols", "restarts"])]
    races: bool,
    /// Run small version 3 networks in which many routers originate joins of mixed granularity.
    #[arg(long, conflicts_with_all = ["protocols", "restarts", "races"])]
    mixed: bool,
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Run this seed alone, and print every packet, fault and cache update.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["seeds", "first"])]
    replay: Option<u64>,
}

fn main() -> ExitCode {
    let Arguments { seeds, protocols, restarts, races, mixed, first, replay } = Arguments::parse();
    let play = match (restarts, races, mixed) {
        (true, ..) => Scenario::run_with_restarts,
        (_, true, _) => Scenario::run_with_races,
        (.., true) => Scenario::run_mixed,
        _ => Scenario::run,
    };
    let range =
        replay.map_or(first..first.saturating_add(seeds), |seed| seed..seed.saturating_add(1));
    let (next, (sender, results)) = (AtomicU64::new(range.start), mpsc::channel());
    let (mut passed, mut failed, mut largest) = (0_u64, 0_u64, 0);
    let mut loops: BTreeMap<Excuse, Vec<Duration>> = BTreeMap::new();
    std::thread::scope(|scope| {
        for sender in vec![sender; std::thread::available_parallelism().map_or(1, usize::from)] {
            let (next, range) = (&next, &range);
            scope.spawn(move || {
                let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                let run = |seed| {
                    let verbose = replay.is_some();
                    (seed, play(Scenario { protocols, verbose, ..Scenario::new(seed) }))
                };
                seeds
                    .take_while(|seed| range.contains(seed))
                    .try_for_each(|seed| sender.send(run(seed)))
            });
        }
        for (seed, result) in results {
            match result {
                Ok(outcome) => {
                    (passed, largest) = (passed + 1, largest.max(outcome.routers));
                    outcome.loops.iter().for_each(|record| {
                        loops.entry(record.excuse).or_default().push(record.lasted)
                    });
                }
                Err(failure) => {
                    failed += 1;
                    println!("seed {seed} fails {failure} (replay it with --replay {seed})");
                }
            }
            if (passed + failed).is_multiple_of(1000) {
                eprintln!("{} of {} seeds", passed + failed, range.end - range.start);
            }
        }
    });
    println!("the largest network had {largest} routers");
    for (excuse, mut spans) in loops {
        spans.sort_unstable();
        let (median, longest) = (spans[spans.len() / 2], spans[spans.len() - 1]);
        println!(
            "{} looping flows excused by {excuse:?}: median {median:.1?}, longest {longest:.1?}",
            spans.len()
        );
    }
    println!("seeds: {passed} passed, {failed} failed");
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
