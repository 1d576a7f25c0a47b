//! The manager's hold on one worker: its thread, its mailbox and its registered frames.
//!
//! The worker's memory is first touched on its own CPU, so it lies on that NUMA node. Once it has
//! its frames, the thread holds no capability.

use std::ffi::CString;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};

use super::kernel::host;
use super::steered::Steered;
use crate::cache::Table;
use crate::frames::{Frame, Frames};
use crate::rings::xsk::Umem;
use crate::worker::{self, Job, Mailbox, Parts, Upward, Worker};
use crate::{Error, WorkerSettings, ZeroCopy, drop_capabilities};

/// The kernel lets go of a predecessor's frames some time after their last socket has closed.
const UNPIN_WAIT: Duration = Duration::from_millis(20);
const UNPIN_TRIES: u32 = 25;

#[derive(Debug)]
pub struct WorkerThread {
    pub settings: WorkerSettings,
    /// As in its settings, until a driver refuses it.
    pub zero_copy: ZeroCopy,
    pub frames: u32,
    pub tid: u32,
    pub mailbox: Arc<Mailbox>,
    pub umem: Umem,
    /// Frames of closed sockets, and when each lot may be used again.
    pub returning: Vec<(Instant, Vec<Frame>)>,
    /// The worker ends when its jobs have no sender.
    running: Option<(Sender<Job<Steered>>, JoinHandle<()>)>,
}

impl WorkerThread {
    /// Starts a worker with so many closed ports, entries of room, and frames.
    pub fn spawn(
        settings: &WorkerSettings,
        rank: (usize, usize),
        (ports, entries, frames): (usize, usize, u32),
        upward: Upward,
    ) -> Result<Self, Error> {
        let mailbox = Arc::new(Mailbox::new(rank.1 > 1).map_err(Error::doing("make an eventfd"))?);
        let (own, own_mailbox) = (settings.clone(), Arc::clone(&mailbox));
        let build = move || {
            host::pin(own.cpu)?;
            let (umem, frames) = register(&own, frames)?;
            drop_capabilities().map_err(Error::doing("give up capabilities"))?;
            let table = Table::new(entries, worker::secret_seed());
            let (batch, mailbox) = (own.batch as usize, own_mailbox);
            let parts = Parts { rank, ports, batch, table, frames, mailbox, upward };
            Ok::<_, Error>((Worker::new(parts), umem))
        };
        let ((jobs, inbox), (report, started)) = (channel::unbounded(), channel::bounded(1));
        let (name, mode) = (name(settings.cpu), settings.poll);
        // A report fails only if nobody waits for it, and then `inbox` has no sender either.
        let thread = thread::Builder::new().name(name).spawn(move || match build() {
            Ok((mut worker, umem)) => {
                let _ = report.send(Ok((umem, nix::unistd::gettid().as_raw() as u32)));
                worker::serve(&mut worker, mode, &inbox);
            }
            Err(error) => _ = report.send(Err(error)),
        });
        let running = Some((jobs, thread.map_err(Error::doing("start a worker's thread"))?));
        let (umem, tid) = started.recv().map_err(|_| Error::WorkerStopped(settings.cpu))??;
        let (zero_copy, settings) = (settings.zero_copy, settings.clone());
        Ok(Self { settings, zero_copy, frames, tid, mailbox, umem, returning: Vec::new(), running })
    }

    /// Takes new values for the keys that need no restart. Its memory stays where it is.
    pub fn tune(&mut self, new: WorkerSettings) -> Result<(), Error> {
        if new == self.settings {
            return Ok(());
        }
        let WorkerSettings { cpu, poll, batch, busy_poll, .. } = new;
        let pinned = self.call(move |worker| {
            worker.set_batch(batch as usize);
            worker.set_poll(poll);
            // The name is only for people.
            let _ = CString::new(name(cpu)).map(|name| nix::sys::prctl::set_name(&name));
            host::pin(cpu)
        })?;
        let polling = self.umem.set_busy_poll(busy_poll, batch).map_err(Error::doing("busy-poll"));
        // Both were possible a moment ago, and the worker forwards without them.
        pinned.and(polling).unwrap_or_else(|error| log::error!("{error}"));
        self.settings = new;
        Ok(())
    }

    /// Has the worker do something between two steps, and waits for the result.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker<Steered>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = channel::bounded(1);
        if let Some((jobs, _)) = &self.running {
            // If either send fails the worker has gone, and so has `reply`.
            let _ = jobs.send(Box::new(move |worker| _ = reply.send(job(worker))));
            self.mailbox.ring();
        }
        result.recv().map_err(|_| Error::WorkerStopped(self.settings.cpu))
    }

    /// Fails if the thread has ended.
    pub fn check(&self) -> Result<(), Error> {
        let alive = self.running.as_ref().is_some_and(|(_, thread)| !thread.is_finished());
        alive.then_some(()).ok_or(Error::WorkerStopped(self.settings.cpu))
    }

    /// Gives the worker the returning frames whose time has come.
    pub fn return_frames(&mut self) -> Result<(), Error> {
        while let Some((_, frames)) = self.returning.pop_if(|(due, _)| *due <= Instant::now()) {
            self.call(move |worker| worker.reclaim(&frames))?;
        }
        Ok(())
    }

    /// Registers new frames with the present settings. The worker must have no socket.
    pub fn renew_frames(&mut self) -> Result<(), Error> {
        self.returning.clear();
        // The old ones go first, for a token few, since there may be no room for both.
        let token = WorkerSettings { huge_pages: false, ..self.settings.clone() };
        for (settings, count) in [(token, 2), (self.settings.clone(), self.frames)] {
            let on_its_cpu = || host::pin(settings.cpu).and_then(|()| register(&settings, count));
            let (umem, frames) = host::on_thread(on_its_cpu)?;
            self.call(move |worker| worker.replace_frames(frames))?;
            self.umem = umem;
        }
        Ok(())
    }
}

impl Drop for WorkerThread {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.running.take() {
            drop(jobs);
            self.mailbox.ring();
            // A panic has been reported already.
            let _ = thread.join();
        }
    }
}

fn name(cpu: usize) -> String {
    format!("pith-worker-{cpu}")
}

fn register(settings: &WorkerSettings, frames: u32) -> Result<(Umem, Frames), Error> {
    let (cpu, bytes) = (settings.cpu, u64::from(frames) * u64::from(settings.frame_size));
    let mut registered = Umem::new(settings, frames);
    for _ in 0..UNPIN_TRIES {
        let code = registered.as_ref().err().and_then(std::io::Error::raw_os_error);
        if !matches!(code, Some(libc::ENOMEM | libc::ENOBUFS)) {
            break;
        }
        thread::sleep(UNPIN_WAIT);
        registered = Umem::new(settings, frames);
    }
    registered.map_err(|cause| match cause.raw_os_error() {
        Some(libc::EAFNOSUPPORT) => Error::NoAfXdp(cause),
        Some(libc::ENOMEM) if settings.huge_pages => Error::HugePages { cpu, pages: bytes >> 21 },
        Some(libc::ENOBUFS) => {
            Error::LockedMemory { cpu, needed: bytes >> 10, allowed: host::memlock_limit() >> 10 }
        }
        _ => Error::System("register a worker's frames", cause),
    })
}
