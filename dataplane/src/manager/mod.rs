//! The data plane's main thread: all that is slow, so that no worker ever waits for it.
//!
//! It greets clients, turns `updates` into changes for the workers, keeps the `ports` in step with
//! their devices, copies the kernel's counts, and applies a `reload`.

mod absence;
mod budget;
mod fanouts;
mod flags;
mod handle;
mod kernel;
mod logical;
mod modes;
mod mtu;
mod offload;
mod plan;
mod port;
mod ports;
pub mod probe;
mod reload;
mod roster;
mod sockets;
mod start;
mod steered;
mod thread;
mod underlays;
mod updates;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pith_ipc::channel::UpdateReceiver;
use pith_ipc::description::{Description, PortDescription, WorkerDescription};
use pith_ipc::session::{Server, Shared};

use self::absence::Absence;
pub use self::handle::Handle;
use self::handle::Request;
use self::kernel::host;
use self::logical::OpenConduit;
use self::offload::Offloader;
use self::port::Port;
use self::ports::Ports;
use self::thread::WorkerThread;
use crate::cache::Compiler;
use crate::{Error, Settings};

/// How often the kernel's counts are copied, for every [`PORTS_PER_TICK`] ports.
const TICK: Duration = Duration::from_millis(100);
const PORTS_PER_TICK: usize = 64;

/// Runs a data plane until `stop` is readable. The calling thread keeps its capabilities.
///
/// When it returns, and equally if the process dies, the devices are as they were.
pub fn run(settings: &Settings, stop: BorrowedFd) -> Result<(), Error> {
    host::on_thread(|| DataPlane::start(settings)?.serve(stop))
}

/// A data plane whose workers run. Dropping it leaves the devices as they were.
pub struct DataPlane {
    settings: Settings,
    handle: Handle,
    requests: Receiver<Request>,
    offloader: Option<Offloader>,
    _conduit: Option<OpenConduit>,
    ports: Ports,
    /// Whether an update may have changed the VXLAN peers.
    peers_changed: bool,
    compiler: Compiler,
    updates: UpdateReceiver,
    refused_updates: u64,
    absence: Absence,
    expired_entries: u64,
    shared: Shared,
    /// Last, so that the run directory is free only when the devices are.
    server: Server,
}

impl DataPlane {
    /// A way to change its settings while it serves.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Does the manager's work until `stop` is readable. Call it on the thread that started it.
    pub fn serve(mut self, stop: BorrowedFd) -> Result<(), Error> {
        let mut next_tick = Instant::now();
        loop {
            let again = self.keep_up()?;
            let now = Instant::now();
            if now >= next_tick {
                self.tick()?;
                let ports = self.ports.in_use().count();
                next_tick = now + TICK * ports.div_ceil(PORTS_PER_TICK).max(1) as u32;
            }
            let due = self.ports.in_use().map(|port| port.due).fold(next_tick, Instant::min);
            let [stopped, called, asked] = self.wait(stop, again.unwrap_or(due - now))?;
            if stopped {
                return Ok(());
            }
            if asked {
                self.handle.bell.clear();
                while let Ok((settings, reply)) = self.requests.try_recv() {
                    // Fails only if nobody waits for it any more.
                    let _ = reply.send(self.reconfigure(settings)?);
                }
            }
            if called {
                self.ports.publish_counters();
                self.server.accept(&self.shared, &self.describe());
            }
        }
    }

    /// Follows the updates and the devices. If work may remain, it says how soon to call again.
    fn keep_up(&mut self) -> Result<Option<Duration>, Error> {
        let mut again = self.pump_updates();
        if std::mem::take(&mut self.peers_changed) {
            self.follow_peers()?;
        }
        let reopened = self.ports.reconcile()?;
        for update in self.ports.helper_updates(self.compiler.links()) {
            // Only an entry can be refused.
            let _ = self.compiler.compile(&update);
            again = Some(Duration::ZERO);
        }
        if let Some(offloader) = &mut self.offloader {
            if offloader.announcements.changed() || reopened {
                offloader.survey(&self.ports);
            }
            offloader.follow_traces(&self.shared.region);
        }
        Ok(again)
    }

    fn tick(&mut self) -> Result<(), Error> {
        self.ports.workers.iter().try_for_each(WorkerThread::check)?;
        self.ports.publish_counters();
        self.offloader.iter().for_each(Offloader::publish_meters);
        self.watch_control_plane();
        Ok(())
    }

    /// Sleeps until there is work, and says whether it is to stop, whether a client waits, and
    /// whether new settings do.
    fn wait(&self, stop: BorrowedFd, limit: Duration) -> Result<[bool; 3], Error> {
        let announcements = self.offloader.as_ref().map(|it| it.announcements.as_fd());
        let bells = [&self.handle.bell, &self.shared.updates_bell].map(AsFd::as_fd);
        let fds = [stop, self.server.as_fd()].into_iter().chain(bells).chain(announcements);
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut fds, PollTimeout::from(limit.as_micros().div_ceil(1000) as u16)) {
            Ok(_) | Err(Errno::EINTR) => Ok([0, 1, 2].map(|place| fds[place].any() == Some(true))),
            Err(cause) => Err(Error::System("wait for work", cause.into())),
        }
    }

    fn describe(&self) -> Description {
        let port = |port: &Port| PortDescription {
            name: port.member.name.clone(),
            problem: port.problem.clone(),
            helper: port.member.helper,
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
        let end = self.ports.in_use().last().map_or(0, |port| port.id.index() + 1);
        Description {
            pid: std::process::id(),
            ports: self.ports.all[..end].iter().map(port).collect(),
            workers: self.ports.workers.iter().enumerate().map(worker).collect(),
            entries: self.compiler.entries() as u64,
            refused_updates: self.refused_updates,
            expired_entries: self.expired_entries,
            has_been_told: self.absence.has_been_told,
            control_plane_absent: self.absence.length(Instant::now()),
        }
    }
}
