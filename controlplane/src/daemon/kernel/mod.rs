//! Follows the kernel's devices, addresses, routes and neighbours.
//!
//! This runs on a thread of its own, because a netlink request can wait long for the kernel's
//! routing lock and a full table takes seconds to dump. The loop only sees batches of changes,
//! of which the first is the whole state.

mod carrier;
mod message;
mod mirror;
mod netlink;
mod routes;
mod subnets;
mod vxlan;
mod watcher;

use std::io;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use pith_ipc::channel::Bell;

use super::error::{Error, failed_to};
use super::mail::{Mail, Mailbox, Reply};
use crate::network::Neighbor;
use crate::settings::Settings;
use subnets::Subnets;
use watcher::Watcher;

/// Which neighbours the kernel is to keep resolved.
#[derive(Debug)]
pub enum Resolve {
    /// These and no others.
    Only(Vec<Neighbor>),
    /// This one too.
    Also(Neighbor),
}

/// What the loop asks of the thread.
enum Request {
    Resolve(Resolve),
    Reconfigure(Box<Settings>, Reply),
}

/// Refuses settings whose subnets could not have their devices.
pub fn check(settings: &Settings) -> Result<(), Error> {
    Subnets::new(&settings.interfaces).check().map_err(failed_to("set up a subnet"))
}

/// The loop's end of the thread, which ends once this is dropped.
pub struct Kernel {
    requests: Sender<Request>,
    bell: Bell,
    thread: Option<JoinHandle<Watcher>>,
    /// Whether there may be devices to remove, and so a reason to wait for the thread.
    has_subnets: bool,
}

impl Kernel {
    /// Starts to send [`Mail::Changes`]. If `strict`, a subnet that cannot be set up is fatal.
    pub fn follow(settings: &Settings, mailbox: Mailbox, strict: bool) -> io::Result<Self> {
        let ((requests, receiver), bell) = (mpsc::channel(), Bell::new()?);
        let mut watcher = Watcher::new(settings, mailbox.clone())?;
        let heard = bell.clone();
        let thread = thread::Builder::new().name("pith-netlink".into()).spawn(move || {
            if let Err(error) = watcher.run(&receiver, &heard, strict) {
                mailbox.send(Mail::Failed(error));
            }
            watcher
        })?;
        Ok(Self { requests, bell, thread: Some(thread), has_subnets: has_subnets(settings) })
    }

    /// Follows new settings, and replies once the changes that they bring are in the mail.
    pub fn reconfigure(&mut self, settings: &Settings, reply: Reply) {
        self.has_subnets |= has_subnets(settings);
        self.ask(Request::Reconfigure(Box::new(settings.clone()), reply));
    }

    /// Removes the subnets' devices. After a failure they stay, for a successor to adopt.
    pub fn close(mut self) {
        let thread = self.thread.take().filter(|_| self.has_subnets);
        drop(self);
        thread.and_then(|thread| thread.join().ok()).into_iter().for_each(Watcher::clean_up);
    }

    /// Has neighbours resolved now, and again whenever they are not.
    pub fn resolve(&self, request: Resolve) {
        self.ask(Request::Resolve(request));
    }

    fn ask(&self, request: Request) {
        // A thread that has ended has said why.
        let _ = self.requests.send(request);
        self.bell.ring();
    }
}

fn has_subnets(settings: &Settings) -> bool {
    settings.interfaces.iter().any(|interface| interface.lis.is_some())
}

impl Drop for Kernel {
    fn drop(&mut self) {
        self.requests = mpsc::channel().0;
        self.bell.ring();
    }
}
