//! From the control plane's updates to the workers' changes.
//!
//! An update is read only when the workers have taken all earlier ones, so a slow worker pushes
//! back as far as the control plane and nothing is lost.

use std::thread;
use std::time::{Duration, Instant};

use pith_ipc::Update;
use pith_ipc::channel::ChannelError;

use super::DataPlane;
use super::thread::WorkerThread;
use crate::Error;

/// The updates read before anything else is looked at.
const UPDATES_PER_ROUND: usize = 1024;
/// The wait for a worker whose mailbox is full.
const BACK_OFF: Duration = Duration::from_millis(1);

impl DataPlane {
    /// Moves updates towards the workers. If some may remain, it says how soon to call again.
    pub(super) fn pump_updates(&mut self) -> Option<Duration> {
        self.shared.updates_bell.clear();
        if !self.deliver_changes() {
            return Some(BACK_OFF);
        }
        let read = (0..UPDATES_PER_ROUND).take_while(|_| self.read_update()).count();
        let delivered = self.deliver_changes();
        self.compiler.collect_garbage();
        if read < UPDATES_PER_ROUND
            && self.server.has_control_plane()
            && !self.server.has_dismissed()
        {
            // Every update that was written for an earlier numbering has been read, and a control
            // plane is there to take the frames that were queued under it.
            self.ports.all.iter_mut().for_each(|port| port.retired = false);
        }
        (!delivered || read == UPDATES_PER_ROUND).then_some(Duration::ZERO)
    }

    /// Gives the workers every change that waits, however long they take.
    pub(super) fn deliver_all(&mut self) -> Result<(), Error> {
        while !self.deliver_changes() {
            self.ports.workers.iter().try_for_each(WorkerThread::check)?;
            thread::sleep(BACK_OFF);
        }
        Ok(())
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
        self.absence.follow(update);
        self.peers_changed |=
            matches!(update, Update::Adjacency(..) | Update::Port(..) | Update::SyncEnd);
        match update {
            // It was written before a reload took the interface away.
            Update::Port(port, _) | Update::Guard(port, _)
                if !self.ports.all[port.index()].is_configured() =>
            {
                return Ok(());
            }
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

    /// Removes the entries once the control plane has been away for their stale time.
    pub(super) fn watch_control_plane(&mut self) {
        self.server.listen();
        let (now, entries) = (Instant::now(), self.compiler.entries());
        self.absence.observe(self.server.has_control_plane(), now);
        let Some(time) = self.absence.overdue(now).filter(|_| entries > 0) else { return };
        log::warn!(
            "no control plane has been at work for {time:?}: {entries} entries have expired"
        );
        self.expired_entries += entries as u64;
        // A resynchronisation that states nothing, and so has nothing to refuse.
        let _ = [Update::SyncBegin, Update::SyncEnd].map(|it| self.compiler.compile(&it));
        self.peers_changed = true;
        // One that was only stopped must state everything again.
        self.server.disconnect_all();
        self.shared.updates_bell.ring();
    }
}
