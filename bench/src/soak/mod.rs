//! The soak test: a ring of six routers under numbered traffic, disturbed round after round.
//!
//! A round has four parts. Some [`Event`]s happen. The network *settles*, which is to carry a whole
//! window of traffic flawlessly. The next window must be flawless too. Then the traffic rests, and
//! the counters, buffers and processes are audited. Loops are never excused, and neither is any flaw
//! during events that are meant to be hitless. The first [`Violation`] ends the run.
//!
//! The seed decides the events, but not how they fall between the routers' timers.

mod audit;
mod events;
mod growth;
mod report;
mod ring;
mod traffic;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;

use self::audit::Audit;
pub use self::events::Event;
use self::growth::Growth;
pub use self::growth::Summary;
pub use self::report::{Check, Report, Violation};
pub use self::ring::{GROUPS, Plane, Protocol, ROUTERS, Ring, Site};
use self::traffic::Traffic;
use crate::lab::Lab;

/// What the flags of `pith soak` choose.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Options {
    /// For how long to begin new rounds
    #[arg(short, long, default_value = "1m", value_parser = humantime::parse_duration)]
    pub duration: Duration,
    /// What the routers speak
    #[arg(long, default_value = "cbt2", ignore_case = true)]
    pub protocol: Protocol,
    /// Decides the events [default: drawn at random]
    #[arg(long)]
    pub seed: Option<u64>,
    /// Have the XDP programs replicate what they can
    #[arg(long)]
    pub offload: bool,
    /// Datagrams a second, from each of 6 hosts to each of 4 groups
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rate: u32,
    /// How long the network may take to settle, and the counters to agree
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = humantime::parse_duration)]
    pub patience: Duration,
}

impl Options {
    /// A minute's run with this protocol and seed.
    pub fn new(protocol: Protocol, seed: u64) -> Self {
        let [duration, patience] = [60, 30].map(Duration::from_secs);
        Self { duration, protocol, seed: Some(seed), offload: false, rate: 20, patience }
    }
}

/// A run in progress.
pub struct Soak {
    /// The network, which a caller may disturb in ways of its own.
    pub ring: Ring,
    /// How long the network may take to settle, and the counters to agree.
    pub patience: Duration,
    traffic: Traffic,
    audit: Audit,
    growth: Growth,
    rng: Rng,
    report: Report,
    start: Instant,
}

impl Soak {
    /// Starts the routers, and has half of the hosts join each group.
    pub fn start(lab: &Lab, options: &Options) -> Result<Self> {
        let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
        let mut ring = Ring::build(lab, options.protocol, options.offload)?;
        for (host, group) in
            (0..ROUTERS).flat_map(|host| (0..GROUPS.len()).map(move |it| (host, it)))
        {
            if (host + group) % 2 == 0 {
                ring.set_member(host, group, true)?;
            }
        }
        Ok(Self {
            traffic: Traffic::start(&ring, options.rate)?,
            audit: Audit::default(),
            growth: Growth::new(options.offload),
            rng: Rng::with_seed(seed),
            report: Report::new(options.protocol, seed),
            start: Instant::now(),
            patience: options.patience,
            ring,
        })
    }

    /// The events of the next round. The first round has none.
    pub fn draw(&mut self) -> Vec<Event> {
        if self.report.rounds == 0 { Vec::new() } else { Event::draw(&mut self.rng, &self.ring) }
    }

    /// Plays one round, and returns how long the network took to settle. A [`Violation`] is one of
    /// the errors.
    pub fn round(&mut self, events: &[Event]) -> Result<Duration> {
        let Self { ring, traffic, audit, report, patience, .. } = self;
        let is_hitless = report.rounds > 0 && events.iter().all(Event::is_hitless);
        report.rounds += 1;
        let before = traffic.resume();
        for event in events {
            *report.events.entry(event.kind()).or_default() += 1;
            event.happen(ring)?;
        }
        ring.wait_until_ready()?;
        let settling = traffic.settle(ring, *patience)?;
        if is_hitless {
            traffic.require_flawless(ring, before, *patience)?;
        }
        report.slowest_settling_seconds =
            settling.as_secs_f64().max(report.slowest_settling_seconds);

        if !events.iter().all(Event::keeps_count) || !audit.is_open() {
            traffic.pause()?;
            audit.open(ring, traffic, *patience)?;
        }
        let settled = traffic.resume();
        traffic.require_flawless(ring, settled, *patience)?;
        traffic.pause()?;
        report.frames_audited += audit.close(ring, traffic, *patience)?;
        self.growth.sample(ring.processes()?)?;
        Ok(settling)
    }

    /// Writes each router's log and state, and each process's use of resources, into a directory.
    pub fn save(&self, directory: &Path) -> Result<()> {
        fs::create_dir_all(directory)?;
        fs::write(directory.join("growth.txt"), self.growth.table())?;
        self.ring.save(directory)
    }

    /// What has happened so far.
    pub fn report(&self) -> Report {
        Report {
            seconds: self.start.elapsed().as_secs_f64(),
            datagrams_sent: self.traffic.sent(),
            copies_received: self.traffic.received(),
            copies_verified: self.traffic.verified,
            growth: self.growth.summary(),
            ..self.report.clone()
        }
    }
}
