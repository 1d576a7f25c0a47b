//! Gives each worker's sockets the flags that `modes` chooses, for the devices as they are.

use pith_ipc::description::SocketMode;

use super::kernel::device::Device;
use super::modes::{COPIED_PARTS, Demand, Nic};
use super::plan;
use super::ports::Ports;
use super::roster::Member;
use crate::{Error, ZeroCopy};

impl Ports {
    /// The mode of a worker's first socket, if it has any.
    pub(super) fn mode_of(&self, worker: usize) -> Option<SocketMode> {
        let mut sockets = self.all.iter().flat_map(|port| &port.sockets);
        sockets.find(|socket| socket.worker == worker).map(|socket| socket.description.mode)
    }

    /// The most frames of which a worker's socket on a device makes one packet.
    pub(super) fn parts(&self, worker: usize, device: Device) -> u32 {
        match self.mode_of(worker) {
            _ if !self.workers[worker].umem.is_multi_buffer() => 1,
            Some(SocketMode::ZeroCopy) => {
                self.features(device.ifindex).map_or(1, |xdp| xdp.zero_copy_parts)
            }
            _ => COPIED_PARTS,
        }
    }

    /// The devices that there are of these ports.
    pub(super) fn nics<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> Vec<Nic> {
        let nic = |member: &Member| {
            let Device { ifindex, mtu, rx_queues, .. } = self.devices.find(&member.name).ok()?;
            let parts = self.features(ifindex).map_or(1, |xdp| xdp.zero_copy_parts);
            Some(Nic { name: member.name.clone(), mtu, queues: rx_queues, parts })
        };
        members.into_iter().filter(|member| member.is_wire()).filter_map(nic).collect()
    }

    /// What those of them on which a worker has a queue ask of it.
    pub(super) fn demand(&self, worker: usize, nics: &[Nic]) -> Demand {
        let workers = self.worker_settings();
        let served = nics.iter().filter(|nic| plan::owners(&workers, nic.queues).contains(&worker));
        Demand::of(workers[worker], &Vec::from_iter(served), self.kernel_chains)
    }

    pub(super) fn choose_mode(&mut self, worker: usize) {
        let nics = self.nics(self.all.iter().map(|port| &port.member));
        let could = nics.iter().any(|nic| nic.parts > 0);
        let (demand, thread) = (self.demand(worker, &nics), &mut self.workers[worker]);
        let (zero_copy, multi_buffer) = demand.flags(thread.zero_copy, self.kernel_chains);
        if let Some(obstacle) = demand.obstacle
            && zero_copy != thread.zero_copy
            && could
        {
            log::warn!(
                "{obstacle}, so the worker on CPU {} copies on every port",
                thread.settings.cpu
            );
        }
        thread.umem.choose_mode(zero_copy, multi_buffer);
    }

    /// Why some worker's sockets could not serve the devices of these ports, if they could not.
    pub fn conflict_with<'a>(
        &self,
        members: impl IntoIterator<Item = &'a Member>,
    ) -> Option<String> {
        // Sockets that copy and have multi-buffer serve any device, so there is no need to ask.
        let flags = |worker: usize| {
            let thread = &self.workers[worker];
            let zero_copy = self.mode_of(worker)? == SocketMode::ZeroCopy;
            let multi_buffer = thread.umem.is_multi_buffer();
            // Where zero-copy is a must, it is the port that is refused.
            let yields = zero_copy && thread.zero_copy == ZeroCopy::Auto;
            (yields || (self.kernel_chains && !multi_buffer)).then_some((
                worker,
                yields,
                multi_buffer,
            ))
        };
        let choosy: Vec<_> = (0..self.workers.len()).filter_map(flags).collect();
        let nics = if choosy.is_empty() { Vec::new() } else { self.nics(members) };
        choosy.into_iter().find_map(|(worker, zero_copy, multi_buffer)| {
            self.demand(worker, &nics).conflict(zero_copy, multi_buffer)
        })
    }

    /// Closes every socket if the devices, as they are now, need other flags.
    pub(super) fn suit_modes(&mut self) -> Result<(), Error> {
        match self.conflict_with(self.all.iter().map(|port| &port.member)) {
            Some(conflict) => self.reopen_all(&conflict),
            None => Ok(()),
        }
    }

    /// With its last socket, each worker's frames are registered anew and are free to take any flags.
    pub(super) fn reopen_all(&mut self, cause: &str) -> Result<(), Error> {
        log::warn!("{cause}, so every port is reopened");
        for index in 0..self.all.len() {
            if !self.all[index].sockets.is_empty() {
                self.close_sockets(index)?;
            }
        }
        self.look_again();
        Ok(())
    }
}
