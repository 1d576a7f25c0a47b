//! Starting a data plane: all that needs more privilege than it keeps.

use std::io;
use std::time::Instant;

use pith_ebpf::{Capacity, Steering};
use pith_ipc::channel::UpdateReceiver;
use pith_ipc::session::{Server, Shared};
use pith_ipc::{MAX_PORTS, Meter};

use super::absence::Absence;
use super::budget::{self, Memory};
use super::kernel::device::Devices;
use super::kernel::host;
use super::kernel::netdev::Netdev;
use super::offload::Offloader;
use super::plan::Budget;
use super::ports::Ports;
use super::thread::WorkerThread;
use super::{DataPlane, Handle, roster};
use crate::cache::Compiler;
use crate::worker::Upward;
use crate::{Error, Settings, WorkerSettings, privileges};

impl DataPlane {
    /// Starts the workers and opens the ports that can be opened.
    ///
    /// The calling thread is left, for good, only the capabilities that the manager needs.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        settings.validate()?;
        privileges::check()?;
        host::raise_limits();
        let mut stages = Stages::new();
        let server = Server::bind(&settings.run_dir)?;
        stages.end("the lock");

        let devices = Devices::new().map_err(Error::doing("open a packet socket"))?;
        let members = roster::members(settings, &[]);
        if members.len() > MAX_PORTS {
            let cause = io::Error::other(format!("with the interfaces they are over {MAX_PORTS}"));
            return Err(Error::System("open the trunks", cause));
        }
        let budgets = budget::budgets(settings, &members, budget::most_queues(&members, &devices));
        let places = roster::places(members.len() + roster::underlays(settings));
        let shared = Shared::create(places, budgets.len())?;
        let (steering, offloader) = load_program(settings, &shared)?;
        stages.end("the program");

        let workers = start_workers(&budgets, settings.max_entries(), &shared)?;
        let mut ports = Ports::new(workers, steering, devices, &shared.region)?;
        ports.underlays = roster::underlays(settings);
        let conduit = ports.open_conduit().inspect_err(|error| {
            log::warn!("this machine's own programs cannot use routed multicast: {error}");
        });
        // Offload makes maps as it goes, and before Linux 5.19 even writing to one may be privileged.
        privileges::keep_for_manager(offloader.is_some() || host::release().1 < (5, 19))?;
        stages.end("the workers");

        let (handle, requests) = Handle::new()?;
        let mut plane = Self {
            settings: settings.clone(),
            handle,
            requests,
            offloader,
            _conduit: conduit.ok(),
            ports,
            peers_changed: false,
            compiler: Compiler::new(places, settings.max_entries()),
            updates: UpdateReceiver::new(&shared.region),
            refused_updates: 0,
            absence: Absence::default(),
            expired_entries: 0,
            shared,
            server,
        };
        let grants: Vec<_> = budgets.iter().map(|(_, budget)| budget.each).collect();
        for (place, member) in members.into_iter().enumerate() {
            plane.ports.all[place].fill(member, &grants);
        }
        plane.derive_media();
        plane.keep_up()?;
        stages.end("the ports");
        log::debug!("started in {}", stages.told.join(", "));
        Ok(plane)
    }
}

/// Where the time of a start goes.
struct Stages {
    last: Instant,
    told: Vec<String>,
}

impl Stages {
    fn new() -> Self {
        Self { last: Instant::now(), told: Vec::new() }
    }

    fn end(&mut self, stage: &str) {
        let began = std::mem::replace(&mut self.last, Instant::now());
        self.told.push(format!("{} ms for {stage}", (self.last - began).as_millis()));
    }
}

/// Loads the XDP program, with offload if that is asked for and the kernel has what it needs.
fn load_program(
    settings: &Settings,
    shared: &Shared,
) -> Result<(Steering, Option<Offloader>), Error> {
    let ports = shared.region.ports() as u32;
    if settings.offload {
        let room = Capacity { flows: settings.max_entries() as u32, meters: Meter::COUNT as u32 };

        match (Netdev::new().and_then(|it| it.subscribe()), Steering::load(ports, Some(room))) {
            (Ok(news), Ok((steering, kernel))) => {
                let offloader = kernel.map(|kernel| Offloader::new(kernel, news, &shared.region));
                return Ok((steering, offloader));
            }
            (Err(_), _) => log::warn!("offload is off: it needs Linux 6.3 or later"),
            (_, Err(error)) => log::warn!("offload is off: {error}"),
        }
    }
    Ok((Steering::load(ports, None).map_err(Error::Program)?.0, None))
}

/// Starts the workers, with their spare frames if there is memory for those.
fn start_workers(
    budgets: &[(WorkerSettings, Budget)],
    entries: usize,
    shared: &Shared,
) -> Result<Vec<WorkerThread>, Error> {
    let Memory { needed, wanted, allowed, .. } = budget::memory(budgets);
    if let Some(allowed) = allowed.filter(|allowed| needed > *allowed) {
        return Err(Error::MemoryLimit { needed: needed >> 10, allowed: allowed >> 10 });
    }
    let start = |frames: fn(&Budget) -> u32| {
        let spawn = |(index, ((settings, budget), upward)): (_, (&(_, _), _))| {
            let sizes = (shared.region.ports(), entries, frames(budget));
            WorkerThread::spawn(settings, (index, budgets.len()), sizes, upward)
        };
        budgets.iter().zip(Upward::all(shared)).enumerate().map(spawn).collect()
    };
    if wanted > needed {
        match budget::affords_spare(budgets).then(|| start(|budget| budget.wanted)) {
            None | Some(Err(Error::LockedMemory { .. } | Error::HugePages { .. })) => log::warn!(
                "a reload may be unable to add interfaces: their frames would take {} KiB more of \
                 locked memory or huge pages",
                (wanted - needed) >> 10
            ),
            Some(outcome) => return outcome,
        }
    }
    start(|budget| budget.needed)
}
