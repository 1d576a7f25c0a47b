//! The turning points of the loop: a data plane comes or goes, the router begins, its configuration
//! changes, and it stops.

use log::{info, warn};
use pith_ipc::session::{Client, SessionError};

use super::error::failed_to;
use super::event::Event;
use super::journal::{self, Journal, Recovered};
use super::kernel::Kernel;
use super::mail::Reply;
use super::numbering::{Numbering, renumber};
use super::session::{self, Session};
use super::source::{Share, Source};
use super::{Daemon, Error, Setup, needs_restart, new_router};
use crate::Time;

impl Daemon {
    /// Joins a data plane that is already running, or else starts to wait for one.
    pub(super) fn find_data_plane(&mut self) -> Result<(), Error> {
        let client = match Client::connect(&self.settings.run_dir) {
            Ok(client) => client,
            Err(error @ SessionError::Region(_)) => return Err(error.into()),
            Err(_) => {
                info!("waiting for a data plane in {}", self.settings.run_dir.display());
                return session::connect(self.settings.run_dir.clone(), self.mailbox.clone());
            }
        };
        self.attach(self.now(), client)?;
        // With no journal, what waits in the rings may be hours old.
        if let Some(session) = &mut self.session
            && self.tally.get(Event::JournalRecovered) == 0
        {
            session.receive(Share::BACKLOG, |_, _| self.tally.count(Event::StaleFrame));
            session.receive_signals(Share::BACKLOG, drop);
        }
        Ok(())
    }

    pub(super) fn attach(&mut self, now: Time, client: Client) -> Result<(), Error> {
        let is_first = self.kernel.is_none();
        if is_first && self.stopping_since.is_none() {
            if !client.description.has_been_told {
                // Nothing was forwarded meanwhile, so others may have taken our roles.
                journal::discard(&self.settings.run_dir);
            }
            self.begin(now)?;
        }
        if !is_first && !client.description.has_been_told {
            self.router.handle_outage(now);
        }
        let session = Session::open(client, &self.settings.interfaces, self.poll.registry())?;
        info!("connected to the data plane (process {})", session.pid());
        if is_first && !session.unmatched().is_empty() {
            let names = session.unmatched().join(", ");
            warn!("nothing is forwarded on {names}, which only one plane has: run `pith reload`");
        }
        self.session = Some(session);
        self.tally.count(Event::DataplaneSessions);
        self.ready.insert(Source::Frames);
        if self.knows_network {
            self.router.resynchronise();
        }
        Ok(())
    }

    pub(super) fn detach(&mut self, reason: &str) -> Result<(), Error> {
        warn!("{reason}; waiting to connect again");
        if let Some(session) = self.session.take() {
            session.close(self.poll.registry()).map_err(failed_to("stop polling a bell"))?;
        }
        session::connect(self.settings.run_dir.clone(), self.mailbox.clone())
    }

    /// Gives the router what a predecessor knew, and starts to follow the kernel. This waits for the
    /// first data plane, so the journal is judged by its age when it is used.
    fn begin(&mut self, now: Time) -> Result<(), Error> {
        let Setup { settings, policy, .. } = &self.configured;
        let (mut journal, recovered) =
            Journal::open(now, &settings.run_dir, Numbering::of(settings), policy.stale_time)
                .map_err(failed_to("start a thread"))?;
        let inherit = |Recovered { numbering, values }| {
            let setup = renumber(self.configured.clone(), &numbering.heirs(settings))?;
            info!("carrying on from the journal's {} records", values.len());
            self.tally.count(Event::JournalRecovered);
            Ok::<_, Error>((setup, values))
        };
        self.is_successor |= recovered.is_some();
        let inherited = recovered.map(inherit).transpose()?;
        let (setup, values) = inherited.unwrap_or_else(|| (self.configured.clone(), Vec::new()));
        self.open_sockets(&setup)?;
        self.router = new_router(&setup);
        self.router.recover(values);
        journal.renumber(Numbering::of(&setup.settings));
        let kernel = Kernel::follow(&setup.settings, self.mailbox.clone(), !self.is_successor);
        self.kernel = Some(kernel.map_err(failed_to("subscribe to netlink"))?);
        (self.journal, self.settings) = (Some(journal), setup.settings);
        Ok(())
    }

    /// Answers once the kernel's devices have been matched to the new interfaces.
    pub(super) fn reconfigure(&mut self, now: Time, configured: Setup, reply: Reply) {
        match (self.apply(now, configured), &mut self.kernel) {
            (Ok(()), Some(kernel)) => kernel.reconfigure(&self.settings, reply),
            (outcome, _) => drop(reply.send(outcome)),
        }
    }

    fn apply(&mut self, now: Time, configured: Setup) -> Result<(), Error> {
        let keys = needs_restart(&self.settings, &configured.settings);
        if !keys.is_empty() {
            return Err(Error::NeedsRestart(keys));
        } else if self.stopping_since.is_some() {
            return Err(Error::Stopping);
        }
        let old = Vec::from_iter(self.settings.interfaces.iter().map(|it| it.name.as_str()));
        let setup = renumber(configured.clone(), &old)?;
        self.open_sockets(&setup)?;
        self.router.reconfigure(now, &setup.settings, &setup.policy);
        let numbering = Numbering::of(&setup.settings);
        if numbering != Numbering::of(&self.settings) {
            self.journal.iter_mut().for_each(|journal| journal.renumber(numbering.clone()));
            if let Some(session) = &mut self.session {
                session.renumber(&setup.settings.interfaces);
            }
            if self.knows_network {
                self.router.resynchronise();
            }
        }
        (self.settings, self.configured, self.next_listing) = (setup.settings, configured, now);
        self.tally.count(Event::Reloads);
        Ok(())
    }

    fn open_sockets(&mut self, setup: &Setup) -> Result<(), Error> {
        let opened = self.sockets.set_interfaces(&setup.settings.interfaces, self.poll.registry());
        opened.map_err(failed_to("open a raw socket for PIM"))
    }

    /// Begins the farewell, of which a successor must know nothing.
    pub(super) fn stop(&mut self, now: Time) {
        match self.journal.take() {
            Some(journal) => journal.remove(),
            None => journal::discard(&self.settings.run_dir),
        }
        self.stopping_since = Some(self.now());
        self.router.shutdown(now);
    }
}
