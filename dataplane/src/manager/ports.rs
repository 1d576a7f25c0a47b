//! Keeps the ports in step with their devices: attaching, opening sockets, and closing again.
//!
//! A port is open on all its queues or on none. Whatever keeps it closed is its `problem`, and is
//! tried again; only the loss of a worker or of its memory is an [`Error`].

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pith_ebpf::{MAX_QUEUES, Nature, Role, Steering};
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::description::{SocketDescription, SocketMode};

use pith_ipc::{Peer, PortId};

use super::device::{Device, Devices};
use super::plan;
use super::port::{Attached, OpenSocket, Port};
use super::steered::Steered;
use super::thread::WorkerThread;
use crate::cache::Medium;
use crate::frames::HEADROOM;
use crate::packet::ETHERNET;
use crate::rings::xsk::{Drops, Socket};
use crate::worker::Opening;
use crate::{Error, ZeroCopy};

/// The longest that one round of opening keeps the manager from its other work.
const ROUND: Duration = Duration::from_millis(500);
/// A NIC may write to a closed socket's frames until the kernel's deferred work has run.
const ZERO_COPY_GRACE: Duration = Duration::from_millis(200);

/// Why a port did not open.
enum Setback {
    Problem(String),
    /// A worker's frames are in zero-copy mode, which the port cannot share.
    NeedsCopy,
    Fatal(Error),
}

/// The ports, and all that they are made of.
pub struct Ports {
    pub all: Vec<Port>,
    pub workers: Vec<WorkerThread>,
    pub steering: Steering,
    pub devices: Devices,
    /// The block for what the kernel counts.
    pub counters: Counters,
    /// Whether the conduit is open, so that the devices get their hooks.
    pub hooking: bool,
    /// The VLANs, and the peers with whether their subnets speak PIM, as the program was last told.
    pub vlans: Vec<(u32, u16, u32)>,
    pub peers: Vec<(Peer, bool)>,
}

impl Ports {
    /// Looks at the ports that are due, and says whether any has opened or closed.
    pub fn reconcile(&mut self) -> Result<bool, Error> {
        self.workers.iter_mut().try_for_each(WorkerThread::return_frames)?;
        let (start, mut changed) = (Instant::now(), false);
        // Helpers first, since VLANs wait for them.
        let configured = self.all.partition_point(|port| !port.helper);
        for index in (configured..self.all.len()).chain(0..configured) {
            if self.all[index].due > start || start.elapsed() > ROUND {
                continue;
            }
            let before = self.serving(index);
            let problem = match self.look_at(index) {
                Ok(()) => None,
                Err(Setback::Problem(problem)) => Some(problem),
                Err(Setback::NeedsCopy) => {
                    self.give_up_zero_copy(index)?;
                    Some("reopening in copy mode".into())
                }
                Err(Setback::Fatal(error)) => return Err(error),
            };
            self.all[index].conclude(problem);
            if self.serving(index) != before {
                changed = true;
                let vlans: Vec<_> = self.vlans_of(self.all[index].id).map(|vlan| vlan.id).collect();
                vlans.iter().for_each(|vlan| self.all[vlan.index()].due = start);
            }
        }
        Ok(changed)
    }

    /// Takes the control plane's word that a port has changed, and on whether it speaks PIM.
    pub fn notice(&mut self, port: PortId, pim: bool) {
        self.all[port.index()].due = Instant::now();
        if std::mem::replace(&mut self.all[port.index()].pim, pim) != pim {
            // A failure is met again, and shown, at each port's next look.
            (0..self.all.len()).for_each(|index| _ = self.tell_program(index));
        }
    }

    pub(super) fn tell_program(&mut self, index: usize) -> Result<(), pith_ebpf::Error> {
        let port = &self.all[index];
        let Some(device) = port.attached.as_ref().map(|on| on.device).or(port.logical) else {
            return Ok(());
        };
        self.steering.set_port(device.ifindex, Role { mac: device.mac, ..self.role(index) })
    }

    /// What the program is to know of a port, but for its Ethernet address.
    pub(super) fn role(&self, index: usize) -> Role {
        let port = &self.all[index];
        let nature = match port.medium {
            Medium::Wire if port.helper => Nature::Helper,
            Medium::Wire => Nature::Wire,
            Medium::Subnet => Nature::Subnet,
            Medium::Vlan { .. } if port.own.is_none() => Nature::KernelVlan,
            Medium::Vlan { trunk, tag } => {
                Nature::OwnVlan(self.serving(trunk.index()).map_or(0, |it| it.ifindex), tag)
            }
        };
        let registers = self.all.iter().any(|port| port.pim);
        Role { id: port.id.0, mac: [0; 6], pim: port.pim, registers, nature }
    }

    /// The device of a port that is open.
    pub fn serving(&self, index: usize) -> Option<Device> {
        let port = &self.all[index];
        port.attached.as_ref().filter(|_| !port.sockets.is_empty()).map(|on| on.device)
    }

    fn look_at(&mut self, index: usize) -> Result<(), Setback> {
        if self.all[index].name.is_empty() {
            return Ok(());
        } else if self.all[index].medium != Medium::Wire {
            return self.look_at_logical(index).map_err(Setback::Problem);
        }
        let found = self.devices.find(&self.all[index].name);
        let identity = |device: &Device| (device.ifindex, device.rx_queues, device.tx_queues);
        let known = self.all[index].attached.as_ref().map(|attached| attached.device);
        if known.is_some_and(|known| found.as_ref().map(identity) != Ok(identity(&known))) {
            log::info!("{}: the device has gone or changed", self.all[index].name);
            self.close(index).map_err(Setback::Fatal)?;
        }
        let mut device = found.map_err(Setback::Problem)?;
        if self.all[index].attached.is_none() {
            device = self.attach(index, device).map_err(Setback::Problem)?;
        }
        if known.is_none_or(|known| known.mtu != device.mtu) {
            self.warn_of_mtu(index, device.mtu);
        }
        self.all[index].attached.iter_mut().for_each(|attached| attached.device = device);
        let known = self.tell_program(index);
        known.map_err(|error| Setback::Problem(format!("cannot steer the device: {error}")))?;
        self.hook(index).map_err(Setback::Problem)?;
        if !self.all[index].sockets.is_empty() {
            return Ok(());
        }
        if self.workers.iter().any(|worker| !worker.returning.is_empty()) {
            return Err(Setback::Problem("waiting for a NIC to let go of its frames".into()));
        }
        let opened = self.open(index, device);
        if opened.is_err() {
            self.close_sockets(index).map_err(Setback::Fatal)?;
        }
        opened
    }

    /// Puts the program on a device, and describes the device anew: a driver may change its queues.
    fn attach(&mut self, index: usize, device: Device) -> Result<Device, String> {
        let name = &self.all[index].name;
        let attachment = self.steering.attach(device.ifindex).map_err(|error| match error.cause() {
            _ if error.is_occupied() => format!(
                "another XDP program is attached, and pith will not replace it: stop its owner, \
                 or run `ip link set dev {name} xdp off`"
            ),
            Some(cause) => format!("cannot attach the XDP program: {cause}"),
            None => format!("cannot attach the XDP program: {error}"),
        })?;
        if let Some(refusal) = &attachment.generic {
            let cause = refusal.cause().map_or(refusal.to_string(), io::Error::to_string);
            log::warn!(
                "{name}: using generic XDP, which is slow, because the driver refused: {cause}. If \
                 it has XDP, try a lower MTU (`ip link set dev {name} mtu 1500`) or fewer channels \
                 (`ethtool -L {name} combined N`)"
            );
        }
        if !self.all[index].helper && self.devices.strips_vlan_tags(name) {
            log::warn!(
                "{name}: the NIC strips VLAN tags, so any tagged multicast will be taken for \
                 untagged: run `ethtool -K {name} rxvlan off`"
            );
        } else if !self.all[index].helper
            && self.vlans_of(self.all[index].id).next().is_some()
            && self.devices.offloads_vlan_tags(name)
        {
            log::warn!(
                "{name}: if its peer offloads VLAN tags, tagged multicast will be taken for \
                 untagged: run `ethtool -K PEER txvlan off`"
            );
        }
        let device = Device { ifindex: device.ifindex, ..self.devices.find(name)? };
        let held = self.devices.set_all_multicast(device.ifindex, true);
        held.map_err(|error| format!("cannot have the device take all multicast: {error}"))?;
        self.all[index].attached = Some(Attached { device, attachment });
        Ok(device)
    }

    /// The largest IP packet that fits every worker's frames.
    pub fn largest_packet(&self) -> u32 {
        let room =
            |worker: &WorkerThread| worker.settings.frame_size - (HEADROOM + ETHERNET) as u32;
        self.workers.iter().map(room).min().unwrap_or(0)
    }

    fn warn_of_mtu(&self, index: usize, mtu: u32) {
        let (name, most) = (&self.all[index].name, self.largest_packet());
        if mtu > most {
            log::warn!(
                "{name}: the MTU is {mtu}, but multicast over {most} bytes will be dropped as \
                 frame_too_long: run `ip link set dev {name} mtu {most}`{}",
                if most < 2048 { ", or set frame_size = 4096" } else { "" }
            );
        }
    }

    /// Gives every queue a socket, and every worker a way out.
    fn open(&mut self, index: usize, device: Device) -> Result<(), Setback> {
        let (id, name) = (self.all[index].id, self.all[index].name.clone());
        if device.rx_queues > MAX_QUEUES {
            return Err(Setback::Problem(format!(
                "the device has {} queues, and {MAX_QUEUES} is the most: run `ethtool -L {name} \
                 combined {MAX_QUEUES}`",
                device.rx_queues
            )));
        }
        let owners = self.owners(device.rx_queues);
        let senders = &owners[..owners.len().min(device.tx_queues as usize)];
        let mut openings = Vec::new();
        for worker in 0..self.workers.len() {
            let own: Vec<_> = (0..).zip(&owners).filter(|(_, owner)| **owner == worker).collect();
            let WorkerThread { ref settings, frames, .. } = self.workers[worker];
            let longest = settings.frame_size - HEADROOM as u32;
            let (rx_share, tx_share) =
                plan::shares(settings, frames, plan::wires(&self.all), own.len() as u32);
            let mut queues = Vec::new();
            for (queue, _) in own {
                let socket = self.open_socket(index, worker, queue)?;
                let fd = socket.handle().as_fd();
                let gauge = self.steering.set_socket((id.0, queue), fd, rx_share as u32, longest);
                let gauge = gauge.map_err(|error| format!("cannot steer queue {queue}: {error}"));
                queues.push(Steered::new(socket, gauge.map_err(Setback::Problem)?, frames));
            }
            let owner = (!senders.contains(&worker))
                .then(|| Arc::clone(&self.workers[senders[worker % senders.len()]].mailbox));
            openings.push(Opening { queues, owner, rx_share, tx_share });
        }
        for (worker, opening) in self.workers.iter().zip(openings) {
            worker.call(move |worker| worker.open(id, opening)).map_err(Setback::Fatal)?;
        }
        let mode = self.all[index].sockets[0].description.mode;
        log::info!("{name}: open in {mode} mode, queues: {}", device.rx_queues);
        Ok(())
    }

    fn open_socket(&mut self, index: usize, worker: usize, queue: u32) -> Result<Socket, Setback> {
        let mut sockets = self.all.iter().flat_map(|port| &port.sockets);
        let in_zero_copy = sockets.any(|socket| {
            socket.worker == worker && socket.description.mode == SocketMode::ZeroCopy
        });
        let (port, thread) = (&mut self.all[index], &mut self.workers[worker]);
        let generic = port.attached.as_ref().is_some_and(|on| on.attachment.generic.is_some());
        let wish = thread.settings.zero_copy;
        let no_zero_copy = |cause: &dyn std::fmt::Display| match wish {
            ZeroCopy::On => Setback::Problem(format!(
                "the driver has no zero-copy mode ({cause}): set zero_copy = \"auto\""
            )),
            _ => Setback::NeedsCopy,
        };
        let socket =
            thread.umem.open(&port.name, queue).map_err(|cause| match cause.raw_os_error() {
                Some(libc::EOPNOTSUPP | libc::EINVAL) if in_zero_copy || wish == ZeroCopy::On => {
                    no_zero_copy(&cause)
                }
                Some(libc::EBUSY) => Setback::Problem(format!(
                    "queue {queue} has another AF_XDP socket: `ss --xdp -p` names its owner"
                )),
                Some(libc::EMFILE) => {
                    Setback::Problem("too many open files: raise `ulimit -n`".into())
                }
                _ => Setback::Problem(format!("cannot open a socket on queue {queue}: {cause}")),
            })?;
        let mode = match (socket.is_zero_copy(), generic) {
            (true, true) => return Err(no_zero_copy(&"it runs generic XDP")),
            (true, false) => SocketMode::ZeroCopy,
            (false, false) => SocketMode::Copy,
            (false, true) => SocketMode::Generic,
        };
        let description = SocketDescription { port: port.id, queue, mode };
        let handle = socket.handle().clone();
        port.sockets.push(OpenSocket { worker, description, handle, drops: Drops::default() });
        Ok(socket)
    }

    /// A worker's sockets share one mode, so one port without zero-copy takes it from them all.
    fn give_up_zero_copy(&mut self, cause: usize) -> Result<(), Error> {
        let Port { name, attached, .. } = &self.all[cause];
        log::warn!("{name} has no zero-copy mode, so its workers copy on every port");
        let owners = self.owners(attached.as_ref().map_or(1, |on| on.device.rx_queues));
        for index in 0..self.all.len() {
            self.close_sockets(index)?;
            self.all[index].due = Instant::now();
        }
        for (index, worker) in self.workers.iter_mut().enumerate() {
            if owners.contains(&index) && worker.settings.zero_copy == ZeroCopy::Auto {
                worker.settings.zero_copy = ZeroCopy::Off;
                worker.renew_frames()?;
            }
        }
        Ok(())
    }

    fn owners(&self, queues: u32) -> Vec<usize> {
        plan::owners(&Vec::from_iter(self.workers.iter().map(|worker| &worker.settings)), queues)
    }

    pub(super) fn close(&mut self, index: usize) -> Result<(), Error> {
        self.close_sockets(index)?;
        self.all[index].hooks.clear();
        if let Some(Attached { device, .. }) = self.all[index].attached.take() {
            self.steering.remove_port(device.ifindex);
            // Fails only if the device has gone.
            let _ = self.devices.set_all_multicast(device.ifindex, false);
        }
        Ok(())
    }

    /// Closes whatever sockets a port has, and gives their frames back to the workers.
    fn close_sockets(&mut self, index: usize) -> Result<(), Error> {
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
            self.counters.add(
                id,
                Counter::PortDown,
                queues.iter_mut().map(Steered::stranded).sum(),
            );
            let frames = queues.into_iter().flat_map(Steered::into_frames).collect();
            worker.returning.push((Instant::now() + grace, frames));
            match worker.umem.forget_closed() {
                true => worker.return_frames()?,
                false => worker.renew_frames()?,
            }
        }
        Ok(())
    }

    /// Copies what the kernel has counted into the shared memory.
    pub fn publish_counters(&mut self) {
        self.all.iter_mut().for_each(|port| port.publish(&self.steering, &self.counters));
    }
}
