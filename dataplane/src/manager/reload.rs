//! Applying new settings to a running data plane.
//!
//! All that can be refused is decided first, and nothing is touched until it has been. The ports
//! that stay keep their numbers, their sockets and their frames, so their traffic never notices.

use pith_ipc::{PortId, Update};

use super::kernel::host;
use super::roster::{self, Difference, Member};
use super::{DataPlane, budget, plan};
use crate::{Error, Settings, WorkerSettings, settings, worker};

/// A reload that nothing stands in the way of.
struct Reload {
    /// In the order of the threads.
    workers: Vec<WorkerSettings>,
    difference: Difference,
    /// Where the added ports go.
    places: Vec<usize>,
    /// What each worker grants to each of them that is a wire.
    grants: Vec<u32>,
}

impl DataPlane {
    /// The inner error is a refusal, and the outer one is the end of the data plane.
    pub(super) fn reconfigure(&mut self, new: Settings) -> Result<Result<(), Error>, Error> {
        self.server.listen();
        self.keep_up()?;
        self.deliver_all()?;
        let Reload { workers, difference, places, grants } = match self.prepare(&new) {
            Ok(reload) => reload,
            Err(refusal) => return Ok(Err(refusal)),
        };
        for (thread, settings) in self.ports.workers.iter_mut().zip(workers) {
            thread.tune(settings)?;
        }
        let old = std::mem::replace(&mut self.settings, new);
        self.ports.underlays = roster::underlays(&self.settings);
        if old.max_groups != self.settings.max_groups {
            self.resize_tables()?;
        }
        if !difference.is_empty() {
            self.change_ports(difference, &places, &grants)?;
        }
        // The control plane does not know which of its entries found no room.
        if old.max_groups < self.settings.max_groups && self.refused_updates > 0 {
            self.server.disconnect_all();
        }
        Ok(Ok(()))
    }

    fn prepare(&self, new: &Settings) -> Result<Reload, Error> {
        new.validate()?;
        let keys = self.settings.needs_restart(new);
        if !keys.is_empty() {
            return Err(Error::NeedsRestart(keys));
        }
        let running: Vec<_> = self.ports.workers.iter().map(|it| it.settings.clone()).collect();
        let workers = settings::successors(&running, budget::workers(new));
        for (moved, _) in workers.iter().zip(&running).filter(|(new, old)| new.cpu != old.cpu) {
            host::on_thread(|| host::pin(moved.cpu))?;
        }

        let present: Vec<_> = self.ports.all.iter().map(|port| &port.member).collect();
        let mut wanted = roster::members(new, &present);
        wanted.extend(self.lasting_underlays(&wanted));
        let difference = Difference::between(&present, &wanted);
        let places: Vec<_> = self.vacancies().take(difference.added.len()).collect();
        if places.len() < difference.added.len() {
            let (free, added) = (places.len(), difference.added.len());
            return Err(Error::NoRoom(format!("{free} port numbers are free, and {added} needed")));
        }
        let grants = self.grants(
            &workers,
            &difference,
            self.ports.underlays_to_come(roster::underlays(new)),
        )?;
        if let Some(conflict) = self.ports.conflict_with(&wanted).filter(|_| !places.is_empty()) {
            return Err(Error::NoRoom(format!("{conflict}, so every socket would be reopened")));
        }
        Ok(Reload { workers, difference, places, grants })
    }

    /// What each worker can grant to each wire that is added, and leave as much for `underlays`.
    pub(super) fn grants(
        &self,
        workers: &[WorkerSettings],
        Difference { removed, added, .. }: &Difference,
        underlays: u32,
    ) -> Result<Vec<u32>, Error> {
        let wires = added.iter().filter(|member| member.is_wire()).count() as u32;
        let queues = budget::most_queues(added, &self.ports.devices);
        let counts = plan::queue_counts(&Vec::from_iter(workers), queues);
        let grant = |(index, (worker, queues)): (usize, (&WorkerSettings, u32))| {
            let released: u32 = removed.iter().map(|it| self.ports.all[*it].grant(index)).sum();
            let free = self.ports.free_frames(index) + released;
            plan::later_grant(worker, free, (wires, underlays), queues).ok_or_else(|| {
                let cpu = worker.cpu;
                Error::NoRoom(format!(
                    "the worker on CPU {cpu} has {free} frames left, too few for {wires} more \
                     (with `frames` it can be given more in advance)"
                ))
            })
        };
        workers.iter().zip(counts).enumerate().map(grant).collect()
    }

    /// The vacant places that nothing names, nor can name in an update that is still to be read.
    pub(super) fn vacancies(&self) -> impl Iterator<Item = usize> {
        let vacant = self.ports.all.iter().filter(|port| port.member.is_vacant() && !port.retired);
        vacant.filter(|port| !self.compiler.names(port.id)).map(|port| port.id.index())
    }

    /// Gives each worker a full table of the new size, so that it has only to swap them.
    fn resize_tables(&mut self) -> Result<(), Error> {
        self.compiler.set_max_entries(self.settings.max_entries());
        self.deliver_all()?;
        self.ports.workers.iter().try_for_each(|thread| {
            let table = self.compiler.table(worker::secret_seed());
            thread.call(move |worker| worker.replace_table(table)).map(drop)
        })
    }

    fn change_ports(
        &mut self,
        Difference { removed, recast, added }: Difference,
        places: &[usize],
        grants: &[u32],
    ) -> Result<(), Error> {
        // The control plane learns the new numbers when it comes back.
        self.server.disconnect_all();
        for place in recast {
            // Its guard stays for as long as the entries that name it: until the resynchronisation.
            self.ports.notice(PortId(place as u16), false);
            self.ports.all[place].member.helper ^= true;
        }
        removed.into_iter().try_for_each(|place| self.remove_port(place))?;
        for (place, member) in places.iter().zip(added) {
            self.add_port(*place, member, grants)?;
            self.ports.all[*place].reloaded = true;
        }
        self.derive_media();
        self.ports.look_again();
        self.peers_changed = true;
        self.keep_up().map(drop)
    }

    pub(super) fn add_port(
        &mut self,
        place: usize,
        member: Member,
        grants: &[u32],
    ) -> Result<(), Error> {
        log::info!("{}: added", member.name);
        self.ports.reset_counters(place)?;
        self.ports.all[place].fill(member, grants);
        Ok(())
    }

    /// Takes a port out of the cache and out of the offload, and only then lets go of its device.
    pub(super) fn remove_port(&mut self, place: usize) -> Result<(), Error> {
        log::info!("{}: removed", self.ports.all[place].member.name);
        let port = PortId(place as u16);
        self.ports.notice(port, false);
        // Only an entry can be refused.
        let _ = [Update::Port(port, None), Update::Guard(port, None)]
            .map(|it| self.compiler.compile(&it));
        self.deliver_all()?;
        self.ports.vacate(place)
    }

    /// Tells each port, and the cache, what carries it now.
    pub(super) fn derive_media(&mut self) {
        for index in 0..self.ports.all.len() {
            let medium = self.ports.medium_of(index);
            let port = &mut self.ports.all[index];
            if std::mem::replace(&mut port.medium, medium) != medium {
                self.compiler.set_medium(port.id, medium);
            }
        }
    }
}
