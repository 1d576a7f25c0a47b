//! Whole scenarios from a seed: a network, a stormy spell, calm, and everyone leaving.

mod network;
mod storm;

use std::time::Duration;

use fastrand::Rng;
use pith_controlplane::settings::Version;

use self::network::{GROUPS, Plan};
use crate::{Failure, LoopRecord, Sim, Tamper, Weather};

/// Long enough, on default timers, for the slowest repair: a lost leave, or a bootstrap router and
/// then a core timing out.
const CALM: Duration = Duration::from_secs(700);

/// What to run.
pub struct Scenario {
    /// Decides everything else.
    pub seed: u64,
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
        Self { seed, version, verbose: false, tamper: Tamper::default() }
    }

    /// Runs it, and checks every invariant.
    pub fn run(self) -> Result<Outcome, Failure> {
        let mut rng = Rng::with_seed(self.seed);
        let Plan { topology, senders } = Plan::new(&mut rng, self.version);
        let (routers, hosts) = (topology.settings.len(), topology.hosts.len());
        let mut sim = Sim::new(topology, rng.u64(..));
        (sim.verbose, sim.tamper) = (self.verbose, self.tamper);
        sim.narrate(|| network::describe(&sim.topology));
        for group in GROUPS {
            senders.iter().for_each(|host| sim.watch(sim.topology.host_address(*host), group));
        }

        for _ in 0..2 {
            storm::blow(&mut sim, &mut rng, &senders)?;
            sim.weather = Weather::default();
            sim.run(CALM)?;
            GROUPS
                .into_iter()
                .try_for_each(|group| sim.check_delivery(&Vec::from_iter(0..hosts), group))?;
        }

        sim.weather = storm::weather(&mut rng);
        (0..hosts).for_each(|host| GROUPS.into_iter().for_each(|group| sim.leave(host, group)));
        for router in 0..routers {
            if !std::mem::take(&mut sim.topology.settings[router].cbt.originations).is_empty()
                && sim.router(router).is_some()
            {
                sim.crash(router);
                sim.start(router);
            }
        }
        sim.reroute(Duration::ZERO);
        sim.run(Duration::from_secs(30))?;
        sim.weather = Weather::default();
        sim.run(CALM)?;
        sim.check_empty()?;
        Ok(Outcome { routers, loops: sim.past_loops().to_vec() })
    }
}
