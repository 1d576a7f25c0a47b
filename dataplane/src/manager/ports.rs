//! Keeps the ports in step with their devices: attaching the program, and letting go again.
//!
//! A port is open on all its queues or on none. Whatever keeps it closed is its `problem`, and is
//! tried again; only the loss of a worker or of its memory is an [`Error`].

use std::io;
use std::time::{Duration, Instant};

use pith_ebpf::{Nature, Role, Steering};
use pith_ipc::counters::Counters;
use pith_ipc::{Peer, PortId, Region};

use super::kernel::device::{Device, Devices};
use super::kernel::link;
use super::kernel::netdev::{Netdev, XdpFeatures};
use super::mtu::{self, Finding};
use super::port::{Attached, Port, Setback};
use super::roster::Kind;
use super::thread::WorkerThread;
use crate::cache::Medium;
use crate::rings::xsk;
use crate::{Error, WorkerSettings, ZeroCopy};

/// The longest that one round of opening keeps the manager from its other work.
const ROUND: Duration = Duration::from_millis(500);

/// The ports, and all that they are made of.
pub struct Ports {
    /// Every place, by its number.
    pub all: Vec<Port>,
    pub workers: Vec<WorkerThread>,
    pub steering: Steering,
    pub devices: Devices,
    netdev: Option<Netdev>,
    /// Whether the kernel's sockets have multi-buffer.
    pub kernel_chains: bool,
    /// The block for what the kernel counts.
    pub counters: Counters,
    /// Whether the conduit is open, so that the devices get their hooks.
    pub hooking: bool,
    /// The VLANs, and the peers with whether their subnets speak PIM, as the program was last told.
    pub vlans: Vec<(u32, u16, u32)>,
    pub peers: Vec<(Peer, bool)>,
    /// The most helpers that are open only as underlays.
    pub underlays: usize,
}

impl Ports {
    /// With every place vacant.
    pub fn new(
        workers: Vec<WorkerThread>,
        steering: Steering,
        devices: Devices,
        region: &Region,
    ) -> Result<Self, Error> {
        Ok(Self {
            all: (0..region.ports() as u16).map(PortId).map(Port::vacant).collect(),
            workers,
            steering,
            devices,
            netdev: Netdev::new().ok(),
            kernel_chains: xsk::has_multi_buffer().map_err(Error::NoAfXdp)?,
            counters: region.kernel_counters().clone(),
            hooking: false,
            vlans: Vec::new(),
            peers: Vec::new(),
            underlays: 0,
        })
    }

    pub fn in_use(&self) -> impl Iterator<Item = &Port> {
        self.all.iter().filter(|port| !port.member.is_vacant())
    }

    pub fn worker_settings(&self) -> Vec<&WorkerSettings> {
        self.workers.iter().map(|worker| &worker.settings).collect()
    }

    pub fn features(&self, ifindex: u32) -> Option<XdpFeatures> {
        self.netdev.as_ref()?.features(ifindex)
    }

    /// Looks at the ports that are due, and says whether any has opened or closed.
    pub fn reconcile(&mut self) -> Result<bool, Error> {
        self.workers.iter_mut().try_for_each(WorkerThread::return_frames)?;
        let (start, mut changed) = (Instant::now(), false);
        // Wires first, since VLANs wait for them.
        for wires in [true, false] {
            for index in 0..self.all.len() {
                let Port { member, due, .. } = &self.all[index];
                let is_due = *due <= start && !member.is_vacant() && member.is_wire() == wires;
                if !is_due || start.elapsed() > ROUND {
                    continue;
                }
                let before = self.serving(index);
                let problem = match self.look_at(index) {
                    Ok(()) => None,
                    Err(Setback::Problem(problem)) => Some(problem),
                    Err(Setback::NeedsCopy(worker, cause)) => {
                        self.workers[worker].zero_copy = ZeroCopy::Off;
                        let name = &self.all[index].member.name;
                        self.reopen_all(&format!("{name} has no zero-copy mode ({cause})"))?;
                        Some("reopening in copy mode".into())
                    }
                    Err(Setback::Fatal(error)) => return Err(error),
                };
                self.all[index].conclude(problem);
                if self.serving(index) != before {
                    changed = true;
                    let vlans: Vec<_> = self.vlans_of(self.all[index].id).map(|it| it.id).collect();
                    vlans.iter().for_each(|vlan| self.all[vlan.index()].due = start);
                }
            }
        }
        Ok(changed)
    }

    /// Makes every port due.
    pub fn look_again(&mut self) {
        let now = Instant::now();
        self.all.iter_mut().for_each(|port| port.due = now);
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
    pub fn role(&self, index: usize) -> Role {
        let port = &self.all[index];
        let nature = match (&port.member.kind, port.medium) {
            (Kind::OwnVlan { .. }, Medium::Vlan { trunk, tag }) => {
                Nature::OwnVlan(self.serving(trunk.index()).map_or(0, |it| it.ifindex), tag)
            }
            (_, Medium::Vlan { .. }) => Nature::KernelVlan,
            (_, Medium::Subnet) => Nature::Subnet,
            (_, Medium::Wire) if port.member.helper => Nature::Helper,
            (_, Medium::Wire) => Nature::Wire,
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
        if !self.all[index].member.is_wire() {
            return Ok(self.look_at_logical(index)?);
        }
        let name = self.all[index].member.name.clone();
        let found = self.devices.find(&name);
        let identity = |device: &Device| (device.ifindex, device.rx_queues, device.tx_queues);
        let known = self.all[index].attached.as_ref().map(|attached| attached.device);
        if known.is_some_and(|known| found.as_ref().map(identity) != Ok(identity(&known))) {
            log::info!("{name}: the device has gone or changed");
            self.close(index)?;
        }
        let mut device = found?;
        if self.all[index].attached.is_none() {
            device = self.attach(index, device)?;
        }
        self.all[index].attached.iter_mut().for_each(|attached| attached.device = device);
        if known.is_none_or(|known| (known.ifindex, known.mtu) != (device.ifindex, device.mtu)) {
            let workers = self.worker_settings();
            if let Some(Finding { problem, remedy }) =
                mtu::too_long(&name, device.mtu, &workers, self.kernel_chains)
            {
                log::warn!("{name}: {problem}: run `{remedy}`");
            }
            self.suit_modes()?;
        }
        self.tell_program(index).map_err(|error| format!("cannot steer the device: {error}"))?;
        self.hook(index)?;
        if self.all[index].sockets.is_empty() { self.open_sockets(index, device) } else { Ok(()) }
    }

    /// Puts the program on a device, and describes the device anew: a driver may change its queues.
    fn attach(&mut self, index: usize, device: Device) -> Result<Device, String> {
        let name = &self.all[index].member.name;
        let attachment =
            self.steering.attach(device.ifindex).map_err(|error| match error.cause() {
                _ if error.is_occupied() => occupied(name),
                Some(cause) => format!("cannot attach the XDP program: {cause}"),
                None => format!("cannot attach the XDP program: {error}"),
            })?;
        if let Some(refusal) = &attachment.generic {
            let cause = refusal.cause().map_or(refusal.to_string(), io::Error::to_string);
            log::warn!(
                "{name}: using generic XDP, which is slow, because the driver refused: {cause}. If \
                 it has XDP, try a lower MTU (`ip link set dev {name} mtu 1500`), fewer channels \
                 (`ethtool -L {name} combined N`) or no LRO (`ethtool -K {name} lro off`)"
            );
        }
        self.warn_of_tags(index);
        let device = Device { ifindex: device.ifindex, ..self.devices.find(name)? };
        let held = self.devices.set_all_multicast(device.ifindex, true);
        held.map_err(|error| format!("cannot have the device take all multicast: {error}"))?;
        self.all[index].attached = Some(Attached { device, attachment });
        self.all[index].since = Instant::now();
        Ok(device)
    }

    fn warn_of_tags(&self, index: usize) {
        let Port { id, member, .. } = &self.all[index];
        let name = &member.name;
        if member.helper || !self.devices.offloads_vlan_tags(name) {
            return;
        }
        if self.devices.strips_vlan_tags(name) {
            log::warn!(
                "{name}: the NIC strips VLAN tags, so any tagged multicast will be taken for \
                 untagged: run `ethtool -K {name} rxvlan off`"
            );
        } else if self.vlans_of(*id).next().is_some() {
            log::warn!(
                "{name}: if its peer offloads VLAN tags, tagged multicast will be taken for \
                 untagged: run `ethtool -K PEER txvlan off`"
            );
        }
    }

    /// Leaves a port's device as it was found.
    fn close(&mut self, index: usize) -> Result<(), Error> {
        self.close_sockets(index)?;
        let port = &mut self.all[index];
        port.hooks = Default::default();
        port.logical.take().inspect(|device| self.steering.remove_port(device.ifindex));
        if let Some(Attached { device, .. }) = port.attached.take() {
            self.steering.remove_port(device.ifindex);
            // Fails only if the device has gone.
            let _ = self.devices.set_all_multicast(device.ifindex, false);
        }
        Ok(())
    }

    /// Closes a port for good.
    pub fn vacate(&mut self, index: usize) -> Result<(), Error> {
        self.close(index)?;
        self.all[index].retire();
        // A failure is met again, and shown, at the next look at a VLAN.
        let _ = self.tell_vlans();
        Ok(())
    }

    /// Copies what the kernel has counted into the shared memory.
    pub fn publish_counters(&mut self) {
        let in_use = self.all.iter_mut().filter(|port| !port.member.is_vacant());
        in_use.for_each(|port| port.publish(&self.steering, &self.counters));
    }

    /// Has each writer of a vacant port's counters start them again from zero.
    pub fn reset_counters(&mut self, index: usize) -> Result<(), Error> {
        let port = &mut self.all[index];
        port.publish(&self.steering, &self.counters);
        let id = port.id;
        self.counters.reset(id);
        self.workers.iter().try_for_each(|it| it.call(move |worker| worker.reset_counters(id)))
    }
}

/// The problem of a device that has someone's XDP program.
fn occupied(name: &str) -> String {
    let program = link::program(name);
    let which = program.as_ref().map_or(String::new(), |it| format!(" (id {})", it.id));
    let hook = if program.is_some_and(|it| it.generic) { "xdpgeneric" } else { "xdp" };
    format!(
        "another XDP program is attached{which}, and pith will not replace it: stop its owner, or \
         run `ip link set dev {name} {hook} off`"
    )
}
