//! How the threads that may block hand their results to the loop, which never does.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use pith_ipc::channel::Bell;
use pith_ipc::session::Client;

use super::{Daemon, Error, Setup};
use crate::network::Change;

/// Where the outcome of a reload goes.
pub type Reply = Sender<Result<(), Error>>;

/// Something for the loop.
pub enum Mail {
    /// The kernel's state changed.
    Changes(Vec<Change>),
    /// A data plane has answered.
    DataPlane(Box<Client>),
    /// A client of the control socket wants to look at the state.
    Question(Box<dyn FnOnce(&Daemon) + Send>),
    /// The configuration has changed.
    Reconfigure(Box<Setup>, Reply),
    /// A thread cannot go on, so neither can the control plane.
    Failed(Error),
}

/// The sending end.
#[derive(Clone)]
pub struct Mailbox {
    sender: Sender<Mail>,
    bell: Bell,
}

impl Mailbox {
    /// A mailbox, and the loop's end of it.
    pub fn new() -> io::Result<(Self, Receiver<Mail>)> {
        let (sender, receiver) = mpsc::channel();
        Ok((Self { sender, bell: Bell::new()? }, receiver))
    }

    /// What wakes the loop.
    pub fn bell(&self) -> &Bell {
        &self.bell
    }

    /// Delivers, unless the loop has ended.
    pub fn send(&self, mail: Mail) {
        if self.sender.send(mail).is_ok() {
            self.bell.ring();
        }
    }
}
