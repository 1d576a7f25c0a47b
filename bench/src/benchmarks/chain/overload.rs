//! Twice the load that three routers can carry, while their trees must live and grow.
//!
//! The control messages from r1 towards r3 share their queues with the excess.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Chain, Change};
use crate::benchmarks::{GROUP, Options, Progress, Sample, Section, generate};
use crate::traffic::{Addresses, Generator, Load, PORT};
use crate::xdp::CountingSink;

const TREES: u32 = 1000;
const NEW_GROUP: Ipv4Addr = Ipv4Addr::new(239, 0, 255, 254);
/// A little over two, because the generator does not make up for time that it loses.
const FACTOR: f64 = 2.25;
const TRIAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(5);
const CENSUS_INTERVAL: Duration = Duration::from_millis(100);
const REFRESH: Duration = Duration::from_secs(100);

/// What was seen under the load.
struct Watch {
    fewest_trees: u64,
    /// From the newcomer's join to its first datagram.
    admission: Option<Duration>,
}

pub(in crate::benchmarks) fn run(
    pith: &Path,
    options: &Options,
    progress: &Progress,
) -> Result<Vec<Section>> {
    progress.step("overload: starting three routers");
    let (groups, echo) = (Addresses::groups(GROUP, TREES)?, options.echo_interval);
    let chain = Chain::start(pith, options, TREES, Some(echo))?;
    chain.join_all(&chain.member.tap()?, groups)?;
    let sink = chain.member.node.run(|| CountingSink::attach(&chain.member.name))?;
    let (mut generator, load) = (chain.generator()?, Load::new(groups));

    progress.step("overload: finding what the routers can carry");
    let capacity = capacity(&mut generator, options, load, &sink)?;
    let load = Load { rate: Some((capacity * FACTOR).max(1.0) as u64), ..load };
    let (before, stop) = (sink.frames()?, AtomicBool::new(false));
    let (sent, watch) = generate(&mut generator, options, &load, &stop, || {
        watch(&chain, options, groups, progress).inspect(|_| stop.store(true, Ordering::Relaxed))
    })?;
    let (offered, carried) =
        (sent.packets_per_second, (sink.frames()? - before) as f64 / sent.seconds);

    let columns = [
        ("carried k/s", 0),
        ("offered k/s", 0),
        ("capacity k/s", 0),
        ("fewest trees", 0),
        ("new member ms", 0),
    ];
    let mut section = Section::new("Overload across three routers", &columns);
    section.note(format!(
        "One run of {:?} with 64-byte frames and an echo interval of {echo:?}. The three workers \
         share CPU {}. Halfway through, a host joins a new group with an ordinary socket.",
        options.overload, options.cpu
    ));
    section.note(format!("In all, {}", chain.describe_drops()?));
    let rates = [carried, offered, capacity].map(|rate| Sample::from(rate / 1e3));
    let admission = watch.admission.iter().map(|delay| delay.as_secs_f64() * 1e3).collect();
    let trees = Sample::from(watch.fewest_trees as f64);
    section.row(
        &format!("{TREES} groups"),
        "pith",
        rates.into_iter().chain([trees.clone(), admission]),
    );
    section.at_least("load offered ÷ capacity", &(offered / capacity).into(), 2.0);
    section.at_least("trees kept throughout", &trees, TREES.into());
    section.at_least("new members admitted", &f64::from(watch.admission.is_some()).into(), 1.0);
    Ok(vec![section])
}

/// The most frames a second that arrive, at the generator's top rate or some fraction of it.
fn capacity(
    generator: &mut Generator,
    options: &Options,
    load: Load,
    sink: &CountingSink,
) -> Result<f64> {
    let (mut rate, mut best) = (None, 0.0_f64);
    for _ in 0..4 {
        let (load, before) = (Load { rate, duration: Some(TRIAL), ..load }, sink.frames()?);
        let (sent, ()) = generate(generator, options, &load, &AtomicBool::new(false), || Ok(()))?;
        best = best.max((sink.frames()? - before) as f64 / sent.seconds);
        rate = Some((sent.packets_per_second * 0.6).max(1.0) as u64);
    }
    Ok(best)
}

fn watch(
    chain: &Chain,
    options: &Options,
    groups: Addresses,
    progress: &Progress,
) -> Result<Watch> {
    let (probe, mut newcomer) = (chain.sender.sender(64)?, None);
    let mut watch = Watch { fewest_trees: u64::MAX, admission: None };
    let [start, mut counted, mut refreshed] = [Instant::now(); 3];
    progress.step(format!("overload: twice the load for {:?}", options.overload));
    loop {
        let over = start.elapsed() >= options.overload;
        if over || counted.elapsed() >= CENSUS_INTERVAL {
            // The newcomer's tree must not stand in for one that was lost.
            let trees = chain.trees()?.saturating_sub(watch.admission.is_some().into());
            (watch.fewest_trees, counted) = (watch.fewest_trees.min(trees), Instant::now());
        }
        if over {
            return Ok(watch);
        }
        if refreshed.elapsed() >= REFRESH {
            chain.report(&chain.member.tap()?, Change::Join, groups)?;
            refreshed = Instant::now();
        }
        match &newcomer {
            None if start.elapsed() >= options.overload / 2 => {
                progress.step("overload: a new member joins");
                let (joined, socket) = (Instant::now(), chain.newcomer.join(NEW_GROUP, PORT)?);
                socket.set_nonblocking(true)?;
                newcomer = Some((joined, socket));
            }
            Some((joined, socket)) if watch.admission.is_none() => {
                watch.admission = socket.recv(&mut [0; 8]).ok().map(|_| joined.elapsed());
                // The sender's own link may be too full to take it.
                let _ = probe.send_to(b"welcome", (NEW_GROUP, PORT));
            }
            _ => {}
        }
        sleep(TICK);
    }
}
