//! Opening a port's sockets, giving them to the workers, and taking them back.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pith_ebpf::MAX_QUEUES;
use pith_ipc::counters::Counter;
use pith_ipc::description::{SocketDescription, SocketMode};

use super::kernel::device::Device;
use super::port::{OpenSocket, Setback};
use super::ports::Ports;
use super::{modes, plan};

use super::steered::Steered;
use crate::rings::xsk::Socket;
use crate::worker::{LONGEST_FRAME, Opening};
use crate::{Error, ZeroCopy};

/// A NIC may write to a closed socket's frames until the kernel's deferred work has run.
const ZERO_COPY_GRACE: Duration = Duration::from_millis(200);

impl Ports {
    /// Gives every queue a socket and every worker a way out, or leaves the port with none.
    pub(super) fn open_sockets(&mut self, index: usize, device: Device) -> Result<(), Setback> {
        let (id, name) = (self.all[index].id, self.all[index].member.name.clone());
        if device.rx_queues > MAX_QUEUES {
            return Err(Setback::Problem(format!(
                "the device has {} queues, and {MAX_QUEUES} is the most: run `ethtool -L {name} \
                 combined {MAX_QUEUES}`",
                device.rx_queues
            )));
        }
        if self.workers.iter().any(|worker| !worker.returning.is_empty()) {
            return Err(Setback::Problem("waiting for a NIC to let go of its frames".into()));
        }
        let owners = plan::owners(&self.worker_settings(), device.rx_queues);
        let openings = (0..self.workers.len()).map(|it| self.opening(index, it, device, &owners));
        let openings = match openings.collect::<Result<Vec<_>, _>>() {
            Ok(openings) => openings,
            Err(setback) => {
                return Err(self.close_sockets(index).map_or_else(Setback::Fatal, |()| setback));
            }
        };
        let senders = &owners[..owners.len().min(device.tx_queues as usize)];
        for (worker, mut opening) in openings.into_iter().enumerate() {
            let sender =
                if senders.contains(&worker) { worker } else { senders[worker % senders.len()] };
            opening.owner = (sender != worker).then(|| Arc::clone(&self.workers[sender].mailbox));
            let parts = self.parts(sender, device) as usize;
            self.workers[worker].call(move |worker| {
                worker.open(id, opening);
                worker.allow_chains(id, parts);
            })?;
        }
        let mode = self.all[index].sockets[0].description.mode;
        log::info!("{name}: open in {mode} mode, queues: {}", device.rx_queues);
        Ok(())
    }

    /// Opens the queues of a port that are one worker's.
    fn opening(
        &mut self,
        index: usize,
        worker: usize,
        device: Device,
        owners: &[usize],
    ) -> Result<Opening<Steered>, Setback> {
        let own: Vec<_> = (0..).zip(owners).filter(|(_, owner)| **owner == worker).collect();
        let (settings, frames) =
            (self.workers[worker].settings.clone(), self.workers[worker].frames);
        let mut grant = self.all[index].grant(worker);
        if settings.frames.is_some() {
            // They were set aside for a device with more queues than any had at the start.
            let wires = self.in_use().filter(|port| port.member.is_wire()).count() as u32;
            let fair = frames.saturating_sub(settings.batch)
                / (wires + self.underlays_to_come(self.underlays));
            let wish = plan::wish(&settings, own.len() as u32).min(fair);
            grant = grant.max(wish.min(grant + self.free_frames(worker)));
            self.all[index].grants[worker] = grant;
        }
        let (rx_share, tx_share) = plan::shares(&settings, grant, own.len() as u32);
        let mut queues = Vec::new();
        for (queue, _) in own {
            let socket = self.open_socket(index, worker, queue)?;
            let (slot, fd) = ((self.all[index].id.0, queue), socket.handle().as_fd());
            let gauge =
                self.steering.set_socket(slot, fd, rx_share as u32, modes::chunk(&settings));
            let mut gauge =
                gauge.map_err(|error| format!("cannot steer queue {queue}: {error}"))?;
            if self.parts(worker, device) > 1 {
                gauge.allow_chains(LONGEST_FRAME as u32);
            }
            if socket.is_zero_copy() && queues.is_empty() {
                self.warn_of_ring(index, rx_share);
            }
            queues.push(Steered::new(socket, gauge, frames));
        }
        Ok(Opening { queues, owner: None, rx_share, tx_share })
    }

    /// A zero-copy driver that cannot fill its own ring asks to be woken without end.
    fn warn_of_ring(&self, index: usize, rx_share: usize) {
        let name = &self.all[index].member.name;
        if let Some(ring) = self.devices.rx_ring(name).filter(|ring| *ring as usize > rx_share) {
            log::warn!(
                "{name}: each queue wants {ring} frames and has {rx_share}, which is slow, and on some \
                 NICs receives nothing: raise rx_ring or frames, or run `ethtool -G {name} rx {}`",
                rx_share.next_power_of_two() / 2
            );
        }
    }

    /// The frames of a worker that no port has been granted.
    pub fn free_frames(&self, worker: usize) -> u32 {
        let granted: u32 = self.all.iter().map(|port| port.grant(worker)).sum();
        self.workers[worker].frames.saturating_sub(granted + self.workers[worker].settings.batch)
    }

    fn open_socket(&mut self, index: usize, worker: usize, queue: u32) -> Result<Socket, Setback> {
        let in_zero_copy = self.mode_of(worker).map(|mode| mode == SocketMode::ZeroCopy);
        let wish = self.workers[worker].zero_copy;
        if in_zero_copy.is_none() {
            self.choose_mode(worker);
        }
        let port = &self.all[index];
        let generic = port.attached.as_ref().is_some_and(|on| on.attachment.generic.is_some());
        let refusal = match self.workers[worker].umem.open(&port.member.name, queue) {
            Ok(socket) if !socket.is_zero_copy() => {
                let mode = if generic { SocketMode::Generic } else { SocketMode::Copy };
                return Ok(self.record(index, worker, queue, mode, socket));
            }
            Ok(socket) => {
                // Recorded even if it will not do, so that closing it waits for the NIC.
                let socket = self.record(index, worker, queue, SocketMode::ZeroCopy, socket);
                let demand = self.demand(worker, &self.nics([&self.all[index].member]));
                match demand.conflict(true, self.workers[worker].umem.is_multi_buffer()) {
                    _ if generic => "it runs generic XDP".into(),
                    Some(obstacle) => obstacle,
                    None => return Ok(socket),
                }
            }
            Err(cause) => match cause.raw_os_error() {
                Some(libc::EOPNOTSUPP | libc::EINVAL)
                    if in_zero_copy == Some(true) || wish == ZeroCopy::On =>
                {
                    cause.to_string()
                }
                Some(libc::EBUSY) => Err(format!(
                    "queue {queue} has another AF_XDP socket: `ss --xdp -p` names its owner"
                ))?,
                Some(libc::EMFILE) => Err("too many open files: raise `ulimit -n`".to_owned())?,
                _ => Err(format!("cannot open a socket on queue {queue}: {cause}"))?,
            },
        };
        Err(match wish {
            ZeroCopy::On => Setback::Problem(format!(
                "the driver has no zero-copy mode ({refusal}): set zero_copy = \"auto\""
            )),
            _ if self.all[index].reloaded && in_zero_copy == Some(true) => {
                Setback::Problem(format!(
                    "it cannot share the other ports' zero-copy mode ({refusal}), and needs a restart"
                ))
            }
            _ => Setback::NeedsCopy(worker, refusal),
        })
    }

    fn record(
        &mut self,
        index: usize,
        worker: usize,
        queue: u32,
        mode: SocketMode,
        socket: Socket,
    ) -> Socket {
        let port = &mut self.all[index];
        let description =
            SocketDescription { port: port.id, queue, mode, statistics: Default::default() };
        port.sockets.push(OpenSocket { worker, description, handle: socket.handle().clone() });
        socket
    }

    /// Closes whatever sockets a port has, and gives their frames back to the workers.
    pub(super) fn close_sockets(&mut self, index: usize) -> Result<(), Error> {
        let port = &mut self.all[index];
        port.publish(&self.steering, &self.counters);
        let (id, mut zero_copy) = (port.id, false);
        for OpenSocket { description, .. } in port.sockets.drain(..) {
            self.steering.remove_socket((id.0, description.queue));
            zero_copy |= description.mode == SocketMode::ZeroCopy;
        }
        let grace = if zero_copy { ZERO_COPY_GRACE } else { Duration::ZERO };
        for worker in &mut self.workers {
            let mut queues = worker.call(move |worker| worker.close(id))?;
            let stranded = queues.iter_mut().map(Steered::stranded).sum();
            self.counters.add(id, Counter::PortDown, stranded);
            let frames = queues.into_iter().flat_map(Steered::into_frames).collect();
            worker.returning.push((Instant::now() + grace, frames));
            match worker.umem.forget_closed() {
                true => worker.return_frames()?,
                false => worker.renew_frames()?,
            }
        }
        Ok(())
    }
}
