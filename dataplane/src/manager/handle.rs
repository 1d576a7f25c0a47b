//! How another thread gives a running data plane new settings.

use crossbeam::channel::{self, Receiver, Sender};
use pith_ipc::channel::Bell;

use crate::{Error, Settings};

/// New settings, and where to say how it went.
pub type Request = (Settings, Sender<Result<(), Error>>);

/// A way to a [`DataPlane`](crate::DataPlane) from any other thread.
#[derive(Clone, Debug)]
pub struct Handle {
    requests: Sender<Request>,
    pub(super) bell: Bell,
}

impl Handle {
    pub(super) fn new() -> Result<(Self, Receiver<Request>), Error> {
        let (requests, inbox) = channel::unbounded();
        let bell = Bell::new().map_err(Error::doing("make an eventfd"))?;
        Ok((Self { requests, bell }, inbox))
    }

    /// Applies the difference between the present settings and these, or fails and changes nothing.
    /// It waits for the thread that [serves](crate::DataPlane::serve).
    pub fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        let (reply, outcome) = channel::bounded(1);
        self.requests.send((settings, reply)).map_err(|_| Error::Stopped)?;
        self.bell.ring();
        outcome.recv().map_err(|_| Error::Stopped)?
    }
}
