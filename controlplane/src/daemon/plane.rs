//! The control plane as its process sees it: start it, reconfigure it, and let it serve.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::mpsc;

use log::info;
use mio::Events;
use pith_ipc::session::Lock;

use super::control::Control;
use super::kernel::{self, Kernel};
use super::mail::{Mail, Mailbox};
use super::{Daemon, Error, privileges};
use crate::policy::Policy;
use crate::settings::Settings;

/// All that a configuration tells the control plane. Its ports are numbered in the file's order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setup {
    /// The interfaces and the protocols.
    pub settings: Settings,
    /// What is allowed, and how much.
    pub policy: Policy,
    /// The operator's words for the interfaces, by name.
    pub descriptions: BTreeMap<String, String>,
}

impl Setup {
    /// These settings, with the default policy.
    pub fn new(settings: Settings) -> Self {
        Self { settings, policy: Policy::default(), descriptions: BTreeMap::new() }
    }
}

/// The keys that differ and that a running control plane cannot follow.
pub fn needs_restart(old: &Settings, new: &Settings) -> Vec<&'static str> {
    let keys = [
        ("run_dir", old.run_dir != new.run_dir),
        ("cbt.version", old.cbt.version != new.cbt.version),
    ];
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
}

/// Runs the control plane until `stop` is readable. The process should end when this returns.
pub fn run(settings: &Settings, stop: BorrowedFd<'_>) -> Result<(), Error> {
    ControlPlane::start(Setup::new(settings.clone()), stop)?.serve()
}

/// A control plane that holds its run directory, and has yet to start a thread or send a packet.
pub struct ControlPlane {
    daemon: Daemon,
    lock: Lock,
}

impl ControlPlane {
    /// Prepares one that is to end when `stop` is readable.
    pub fn start(setup: Setup, stop: BorrowedFd<'_>) -> Result<Self, Error> {
        privileges::acquire()?;
        let lock = Lock::inherit(&setup.settings.run_dir, "controlplane")?;
        Ok(Self { daemon: Daemon::new(setup, stop)?, lock })
    }

    /// Says that it replaces one that has died. A subnet that cannot be set up then only waits.
    pub fn succeed(&mut self) {
        self.daemon.is_successor = true;
    }

    /// The means to reconfigure it from another thread.
    pub fn handle(&self) -> Handle {
        Handle(self.daemon.mailbox.clone())
    }

    /// Routes until it is told to stop. The process should end when this returns.
    pub fn serve(self) -> Result<(), Error> {
        let Self { mut daemon, lock } = self;
        daemon.find_data_plane()?;
        let _control = Control::listen(&lock, &daemon.settings.run_dir, daemon.mailbox.clone())?;
        let mut events = Events::with_capacity(64);
        while !daemon.has_finished() {
            daemon.wait(&mut events)?;
            daemon.turn()?;
        }
        daemon.kernel.take().into_iter().for_each(Kernel::close);
        info!("stopped");
        Ok(())
    }
}

/// Reconfigures a [`ControlPlane`] that is being served on another thread.
#[derive(Clone)]
pub struct Handle(Mailbox);

impl Handle {
    /// Refuses, changing nothing, settings that are sure to fail on this machine.
    pub fn check(&self, settings: &Settings) -> Result<(), Error> {
        kernel::check(settings)
    }

    /// Applies what differs, and waits until that is done. After an error nothing has changed.
    pub fn reconfigure(&self, setup: Setup) -> Result<(), Error> {
        self.check(&setup.settings)?;
        let (reply, outcome) = mpsc::channel();
        self.0.send(Mail::Reconfigure(Box::new(setup), reply));
        outcome.recv().unwrap_or(Err(Error::Stopping))
    }
}
