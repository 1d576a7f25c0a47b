//! Whole scenarios from a seed: a network, a stormy spell, calm, and everyone leaving.

mod network;
mod pim;
mod races;
mod storm;

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use pith_controlplane::settings::Version;

use self::network::{GROUPS, Plan, Shape};
use crate::{Failure, LoopRecord, Sim, Tamper, Topology, Weather};

/// Long enough, on default timers, for the slowest repair: a lost leave, or a bootstrap router and
/// then a core timing out.
const CALM: Duration = Duration::from_secs(700);
const STORMS: usize = 2;

/// What a scenario's routers speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocols {
    /// CBT alone
    Cbt,
    /// PIM alone
    Pim,
    /// Both, with one or two border routers between them
    Border,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trial {
    Storms,
    Restarts,
    Races,
    Mixed,
}

/// What to run.
pub struct Scenario {
    /// Decides everything else.
    pub seed: u64,
    /// What the routers speak.
    pub protocols: Protocols,
    /// The version of CBT.
    pub version: Version,
    /// Prints every packet, fault and cache update.
    pub verbose: bool,
    /// Deliberate damage.
    pub tamper: Tamper,
}

/// How a scenario that passed went.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The size of its network.
    pub routers: usize,
    /// Its excused loops.
    pub loops: Vec<LoopRecord>,
}

impl Scenario {
    /// The scenario of a seed, run quietly. Even seeds speak version 2 and odd ones version 3.
    pub fn new(seed: u64) -> Self {
        let version = if seed.is_multiple_of(2) { Version::V2 } else { Version::V3 };
        Self { seed, protocols: Protocols::Cbt, version, verbose: false, tamper: Tamper::default() }
    }

    fn start(self, topology: Topology, rng: &mut Rng, restarts: bool) -> Sim {
        let mut sim = Sim::new(topology, rng.u64(..));
        (sim.verbose, sim.tamper, sim.restarts) = (self.verbose, self.tamper, restarts);
        sim.narrate(|| network::describe(&sim.topology));
        sim
    }

    /// Runs it, and checks every invariant.
    pub fn run(self) -> Result<Outcome, Failure> {
        self.play(Trial::Storms)
    }

    /// The same, with control planes killed and reloaded: at any moment of the storms, and in the
    /// calm, where no datagram may be lost or doubled by it.
    pub fn run_with_restarts(self) -> Result<Outcome, Failure> {
        self.play(Trial::Restarts)
    }

    /// A small CBT network with many more changes, and no lost packet to excuse a loop. Other
    /// protocols run as usual.
    pub fn run_with_races(self) -> Result<Outcome, Failure> {
        self.play(Trial::Races)
    }

    /// The same as [`run`](Self::run) in version 3, on a small CBT network in which many routers
    /// originate joins and prunes of mixed granularity.
    pub fn run_mixed(self) -> Result<Outcome, Failure> {
        Self { version: Version::V3, ..self }.play(Trial::Mixed)
    }

    fn play(self, trial: Trial) -> Result<Outcome, Failure> {
        let (restarts, races) = (trial == Trial::Restarts, trial == Trial::Races);
        let mut rng = Rng::with_seed(self.seed);
        if self.protocols != Protocols::Cbt {
            let plan = pim::Plan::new(&mut rng, self.version, self.protocols == Protocols::Border);
            let mut sim = self.start(plan.topology.clone(), &mut rng, restarts);
            plan.play(&mut sim, &mut rng).inspect_err(|_| sim.narrate_state())?;
            return Ok(Outcome { routers: sim.nodes.len(), loops: Vec::new() });
        }
        let shape = match trial {
            Trial::Storms | Trial::Restarts => Shape::any(&mut rng),
            Trial::Races => Shape::small(&mut rng),
            Trial::Mixed => Shape::mixed(&mut rng),
        };
        let blow = if races { races::blow } else { storm::blow };
        let Plan { topology, senders } = Plan::new(&mut rng, self.version, shape);
        let mut sim = self.start(topology, &mut rng, restarts);
        for group in GROUPS {
            senders.iter().for_each(|host| sim.watch(sim.topology.host_address(*host), group));
        }
        let mut play = || {
            for _ in 0..STORMS {
                blow(&mut sim, &mut rng, &senders, &GROUPS)?;
                settle(&mut sim)?;
                let hosts = Vec::from_iter(0..sim.hosts.len());
                let check = |sim: &Sim| {
                    GROUPS.into_iter().try_for_each(|group| sim.check_delivery(&hosts, group))
                };
                check(&sim)?;
                storm::restart_in_calm(&mut sim, &mut rng, check)?;
            }
            leave_all(&mut sim, &mut rng, &GROUPS)?;
            settle(&mut sim)?;
            sim.check_empty()
        };
        play().inspect_err(|_| sim.narrate_state())?;
        Ok(Outcome { routers: sim.nodes.len(), loops: sim.past_loops().to_vec() })
    }
}

fn settle(sim: &mut Sim) -> Result<(), Failure> {
    sim.weather = Weather::default();
    sim.run(CALM)
}

/// Every host leaves, and every border router restarts as a plain one, in whatever weather.
fn leave_all(sim: &mut Sim, rng: &mut Rng, groups: &[Ipv4Addr]) -> Result<(), Failure> {
    sim.weather = storm::weather(rng);
    (0..sim.hosts.len()).for_each(|host| groups.iter().for_each(|group| sim.leave(host, *group)));
    for router in 0..sim.nodes.len() {
        let originations = std::mem::take(&mut sim.topology.settings[router].cbt.originations);
        if !originations.is_empty() && sim.router(router).is_some() {
            sim.crash(router);
            sim.start(router);
        }
    }
    sim.reroute(Duration::ZERO);
    sim.run(Duration::from_secs(30))
}
