//! Both planes at one moment. Each sample connects anew, so it follows restarts and reloads.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, anyhow};
use pith_controlplane::daemon::{Topic, query};
use pith_controlplane::status::Interface;
use pith_ipc::PortId;
use pith_ipc::activity::{self, Dropped, Load, Traffic};
use pith_ipc::counters::Counter;
use pith_ipc::description::Description;
use strum::IntoEnumIterator;

use crate::planes;
use crate::terminal::span;

pub struct Sample {
    pub dataplane: Result<Readings>,
    pub interfaces: Result<Vec<Interface>>,
}

/// A data plane's counts. Those of two readings compare only if the process is the same.
pub struct Readings {
    pub taken: Instant,
    pub description: Description,
    /// For each port that is not vacant, every counter.
    ports: Vec<(PortId, Vec<u64>)>,
    /// For each worker, the frames received and sent.
    pub workers: Vec<[u64; 2]>,
    pub loads: Vec<Load>,
    pub traffic: Traffic,
    pub drops: Vec<Dropped>,
}

impl Sample {
    pub fn take(run_dir: &Path) -> Self {
        let dataplane = Readings::take(run_dir);
        let interfaces =
            match dataplane.as_ref().ok().and_then(|it| planes::absence(&it.description)) {
                Some(seconds) => Err(anyhow!("no control plane for {}", span(seconds))),
                None => query(run_dir, Topic::Interfaces).map_err(Into::into),
            };
        Self { dataplane, interfaces }
    }

    /// It is an error only if neither plane answers.
    pub fn into_result(self) -> Result<Self> {
        match self {
            Self { dataplane: Err(error), interfaces: Err(_) } => Err(error),
            _ => Ok(self),
        }
    }
}

impl Readings {
    fn take(run_dir: &Path) -> Result<Self> {
        let client = planes::dataplane(run_dir)?;
        let region = &client.shared.region;
        let port = |(id, _)| (id, Counter::iter().map(|it| region.total(id, it)).collect());
        let worker = |counters| {
            [Counter::RxPackets, Counter::TxPackets]
                .map(|it| planes::worker_total(&client, counters, it))
        };
        Ok(Self {
            taken: Instant::now(),
            ports: planes::ports(&client.description).map(port).collect(),
            workers: region.worker_counters().iter().map(worker).collect(),
            loads: Load::all(region),
            traffic: Traffic::read(region),
            drops: activity::drops(region),
            description: client.description.clone(),
        })
    }

    /// A counter, if the port has this number and this name.
    pub fn count(&self, (id, name): (PortId, &str), counter: Counter) -> Option<u64> {
        planes::name(&self.description, id).filter(|own| *own == name)?;
        let place = self.ports.binary_search_by_key(&id, |(id, _)| *id).ok()?;
        self.ports[place].1.get(counter as usize).copied()
    }
}
