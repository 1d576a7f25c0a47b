//! The data plane's main thread: all that is slow, so that no worker ever waits for it.
//!
//! It greets clients, turns updates into changes for the workers, follows the devices, and copies
//! the kernel's counts. It reads an update only when the workers have taken all earlier ones, so a
//! slow worker pushes back as far as the control plane and nothing is lost.

mod device;
mod fanouts;
mod host;
mod kernel_vlan;
mod logical;
mod offload;
mod plan;
mod port;
mod ports;
mod redirect;
mod steered;
mod tap;
mod thread;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pith_ebpf::{Capacity, Steering};
use pith_ipc::channel::{ChannelError, UpdateReceiver};
use pith_ipc::description::{Description, PortDescription, WorkerDescription};
use pith_ipc::session::{Server, Shared};
use pith_ipc::{Meter, Update};

use self::device::Devices;
use self::logical::OpenConduit;
use self::offload::Offloader;
use self::port::Port;
use self::ports::Ports;
use self::redirect::RedirectTargets;
use self::thread::WorkerThread;
use crate::cache::{Compiler, Medium};
use crate::worker::Upward;
use crate::{Error, Settings, WorkerSettings};

/// How often the kernel's counts are copied, for every [`PORTS_PER_TICK`] ports.
const TICK: Duration = Duration::from_millis(100);
const PORTS_PER_TICK: usize = 64;
/// The updates read before anything else is looked at.
const UPDATES_PER_ROUND: usize = 1024;
/// The wait for a worker whose mailbox is full.
const BACK_OFF: Duration = Duration::from_millis(1);

/// Runs a data plane until `stop` is readable.
///
/// When it returns, and equally if the process dies, the devices are as they were.
pub fn run(settings: &Settings, stop: BorrowedFd) -> Result<(), Error> {
    settings.validate()?;
    host::prepare()?;
    let mut settings = settings.clone();
    if settings.workers.is_empty() {
        // The first CPU tends to have the machine's housekeeping.
        settings.workers.push(WorkerSettings::new(host::cpus().pop().unwrap_or(0)));
    }
    Manager::new(&settings)?.serve(stop)
}

struct Manager {
    offloader: Option<Offloader>,
    _conduit: Option<OpenConduit>,
    ports: Ports,
    /// Whether an update may have changed the VXLAN peers.
    peers_changed: bool,
    compiler: Compiler,
    updates: UpdateReceiver,
    refused_updates: u64,
    shared: Shared,
    /// Last, so that the run directory is free only when the devices are.
    server: Server,
}

impl Manager {
    fn new(settings: &Settings) -> Result<Self, Error> {
        let server = Server::bind(&settings.run_dir)?;
        let devices = Devices::new().map_err(Error::doing("open a packet socket"))?;
        let all = logical::plan(settings)?;
        let shared = Shared::create(all.len(), settings.workers.len())?;
        let (steering, offloader) = load_program(settings, &shared)?;
        let mut compiler = Compiler::new(all.len(), settings.max_entries());
        for port in all.iter().filter(|port| port.medium != Medium::Wire) {
            compiler.set_medium(port.id, port.medium);
        }
        let mut ports = Ports {
            workers: start_workers(settings, &all, &devices, &shared)?,
            all,
            hooking: false,
            vlans: Vec::new(),
            peers: Vec::new(),
            counters: shared.region.kernel_counters().clone(),
            steering,
            devices,
        };
        let conduit = ports.open_conduit().inspect_err(|error| {
            log::warn!("this machine's own programs cannot use routed multicast: {error}");
        });
        let updates = UpdateReceiver::new(&shared.region);
        Ok(Self {
            offloader,
            _conduit: conduit.ok(),
            ports,
            peers_changed: false,
            compiler,
            updates,
            refused_updates: 0,
            shared,
            server,
        })
    }

    fn serve(mut self, stop: BorrowedFd) -> Result<(), Error> {
        let tick = TICK * self.ports.all.len().div_ceil(PORTS_PER_TICK) as u32;
        let mut next_tick = Instant::now();
        loop {
            let mut again = self.pump_updates();
            if std::mem::take(&mut self.peers_changed) {
                self.ports.follow_peers(self.compiler.links())?;
            }
            let reopened = self.ports.reconcile()?;
            for update in self.ports.helper_updates(self.compiler.links()) {
                // Only an entry can be refused.
                let _ = self.compiler.compile(&update);
                again = Some(Duration::ZERO);
            }
            if let Some(offloader) = &mut self.offloader
                && (offloader.targets.changed() || reopened)
            {
                offloader.survey(&self.ports);
            }
            let now = Instant::now();
            if now >= next_tick {
                self.ports.workers.iter().try_for_each(WorkerThread::check)?;
                self.ports.publish_counters();
                self.offloader.iter().for_each(Offloader::publish_meters);
                next_tick = now + tick;
            }
            let due = self.ports.all.iter().map(|port| port.due).fold(next_tick, Instant::min);
            let [stopped, called] = self.wait(stop, again.unwrap_or(due - now))?;
            if stopped {
                return Ok(());
            }
            if called {
                self.ports.publish_counters();
                self.server.accept(&self.shared, &self.describe());
            }
        }
    }

    /// Sleeps until there is work, and says whether it is to stop and whether a client waits.
    fn wait(&self, stop: BorrowedFd, limit: Duration) -> Result<[bool; 2], Error> {
        let targets = self.offloader.as_ref().map(|offloader| offloader.targets.as_fd());
        let fds = [stop, self.server.as_fd(), self.shared.updates_bell.as_fd()].into_iter();
        let mut fds: Vec<_> =
            fds.chain(targets).map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut fds, PollTimeout::from(limit.as_micros().div_ceil(1000) as u16)) {
            Ok(_) | Err(Errno::EINTR) => Ok([0, 1].map(|place| fds[place].any() == Some(true))),
            Err(cause) => Err(Error::System("wait for work", cause.into())),
        }
    }

    /// Moves updates towards the workers. If some may remain, it says how soon to call again.
    fn pump_updates(&mut self) -> Option<Duration> {
        self.shared.updates_bell.clear();
        if !self.deliver_changes() {
            return Some(BACK_OFF);
        }
        let read = (0..UPDATES_PER_ROUND).take_while(|_| self.read_update()).count();
        let delivered = self.deliver_changes();
        self.compiler.collect_garbage();
        (!delivered || read == UPDATES_PER_ROUND).then_some(Duration::ZERO)
    }

    /// Gives the workers what changes they have room for, and says whether that was all.
    fn deliver_changes(&mut self) -> bool {
        let mailboxes = || self.ports.workers.iter().map(|worker| &worker.mailbox);
        let room = mailboxes().map(|mailbox| mailbox.room()).min().unwrap_or(0);
        let mut delivered = 0;
        for change in std::iter::from_fn(|| self.compiler.next_change()).take(room) {
            self.offloader.iter_mut().for_each(|offloader| offloader.apply(&change));
            // There is room, and no other sender to take it.
            mailboxes().for_each(|mailbox| _ = mailbox.send_change(change.clone()));
            delivered += 1;
        }
        if delivered > 0 {
            mailboxes().for_each(|mailbox| mailbox.wake());
        }
        delivered < room
    }

    /// Takes one update, and says whether there was one.
    fn read_update(&mut self) -> bool {
        let outcome = match self.updates.receive() {
            Ok(None) => return false,
            Ok(Some(update)) => self.apply(&update),
            Err(ChannelError::Invalid(error)) => Err(error.to_string()),
            Err(ChannelError::Ring(error)) => {
                log::error!("updates were lost ({error}): the control plane must resynchronise");
                self.server.disconnect_all();
                Ok(())
            }
        };
        if let Err(reason) = outcome {
            self.refused_updates += 1;
            if self.refused_updates.is_power_of_two() {
                log::warn!("refused an update ({} so far): {reason}", self.refused_updates);
            }
        }
        true
    }

    fn apply(&mut self, update: &Update) -> Result<(), String> {
        self.peers_changed |=
            matches!(update, Update::Adjacency(..) | Update::Port(..) | Update::SyncEnd);
        match update {
            Update::Port(port, state) => {
                self.ports.notice(*port, state.as_ref().is_some_and(|state| state.pim))
            }
            Update::LocalAddresses(addresses) => {
                let set = self.ports.steering.set_local_addresses(addresses);
                set.map_err(|error| {
                    format!("cannot steer {} addresses: {error}", addresses.len())
                })?;
            }
            _ => {}
        }
        self.compiler.compile(update).map_err(|full| full.to_string())
    }

    fn describe(&self) -> Description {
        let port = |port: &Port| PortDescription {
            name: port.name.clone(),
            problem: port.problem.clone(),
            helper: port.helper,
        };
        let sockets = || self.ports.all.iter().flat_map(|port| &port.sockets);
        let worker = |(index, worker): (usize, &WorkerThread)| WorkerDescription {
            cpu: worker.settings.cpu,
            tid: worker.tid,
            poll: worker.settings.poll.to_string(),
            batch: worker.settings.batch,
            frames: worker.frames,
            idle_frames: worker.mailbox.idle_frames.load(Relaxed) as u32,
            sockets: sockets().filter(|s| s.worker == index).map(|s| s.description).collect(),
        };
        Description {
            pid: std::process::id(),
            ports: self
                .ports
                .all
                .iter()
                .take_while(|port| !port.name.is_empty())
                .map(port)
                .collect(),
            workers: self.ports.workers.iter().enumerate().map(worker).collect(),
            entries: self.compiler.entries() as u64,
            refused_updates: self.refused_updates,
        }
    }
}

/// Loads the XDP program, with offload if that is asked for and the kernel has what it needs.
fn load_program(
    settings: &Settings,
    shared: &Shared,
) -> Result<(Steering, Option<Offloader>), Error> {
    let ports = shared.region.ports() as u32;
    if settings.offload {
        let room = Capacity { flows: settings.max_groups as u32, meters: Meter::COUNT as u32 };
        let meters = shared.region.kernel_meters().clone();
        match (RedirectTargets::new(), Steering::load(ports, Some(room))) {
            (Ok(targets), Ok((steering, kernel))) => {
                return Ok((
                    steering,
                    kernel.map(|kernel| Offloader::new(kernel, targets, meters)),
                ));
            }
            (Err(_), _) => log::warn!("offload is off: it needs Linux 6.3 or later"),
            (_, Err(error)) => log::warn!("offload is off: {error}"),
        }
    }
    Ok((Steering::load(ports, None).map_err(Error::Program)?.0, None))
}

/// Starts each worker, with frames for the queues that it would have of the devices as they are.
fn start_workers(
    settings: &Settings,
    ports: &[Port],
    devices: &Devices,
    shared: &Shared,
) -> Result<Vec<WorkerThread>, Error> {
    let found = ports.iter().filter_map(|port| devices.find(&port.name).ok());
    let most_queues = found.map(|device| device.rx_queues).max().unwrap_or(1);
    let owners = plan::owners(&settings.workers.iter().collect::<Vec<_>>(), most_queues);
    let start = |(index, upward)| {
        let queues = owners.iter().filter(|owner| **owner == index).count().max(1) as u32;
        let frames = plan::frame_count(&settings.workers[index], plan::wires(ports), queues);
        WorkerThread::spawn(settings, index, (ports.len(), frames), upward)
    };
    Upward::all(shared).into_iter().enumerate().map(start).collect()
}
