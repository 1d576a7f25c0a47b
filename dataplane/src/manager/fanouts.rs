//! The pairs of accept and output sets that the XDP program has, kept in step with the ports.
//!
//! Entries with equal sets share a fanout. It is enabled while every output is up and takes
//! redirected frames.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::HashMap;
use pith_ebpf::{Error, Fanout, Offload};
use pith_ipc::{Entry, Guard, PortId};

use crate::cache::{Links, is_plain};

/// What the kernel can do with one open port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ability {
    pub ifindex: u32,
    /// The largest IP packet that fits one of the workers' frames.
    pub largest: u32,
    pub takes_redirects: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Sets {
    accept: Vec<PortId>,
    outputs: Vec<PortId>,
}

impl Sets {
    /// An entry's sets, if it does nothing for an accepted datagram to `group` but copy it to ports.
    /// Whatever one of the ports' `guards` refuses is left to a worker, which counts it.
    pub fn of(entry: &Entry, group: Ipv4Addr, guards: &[Option<Guard>]) -> Option<Self> {
        let guard = |port: &PortId| guards.get(port.index())?.as_ref();
        let is_open = |port: &PortId| guard(port).is_none_or(|guard| !guard.bounds(group));
        let may_send = |port: &PortId| guard(port).is_none_or(|guard| guard.send.permits(group));
        let outputs: Vec<_> =
            entry.outputs.iter().map(|link| link.port().filter(is_open)).collect::<Option<_>>()?;
        let accept = entry.accept.iter().filter_map(|link| link.port());
        // A worker also counts the datagram that has nowhere to go.
        let accept =
            accept.filter(is_open).filter(may_send).filter(|it| outputs != [*it]).collect();
        (is_plain(entry) && !outputs.is_empty()).then_some(Self { accept, outputs })
    }
}

/// What a fanout depends on.
#[derive(Default)]
struct Conditions {
    abilities: Vec<Option<Ability>>,
    links: Arc<Links>,
}

impl Conditions {
    fn program(&self, kernel: &mut Offload, sets: &Sets, fanout: &mut Fanout) -> Result<(), Error> {
        let ability = |port: &PortId| *self.abilities.get(port.index())?;
        let output = |port| {
            let (ability, state) = (ability(port)?, self.links.port(*port)?);
            (ability.takes_redirects && state.up && !self.links.has_listeners(*port))
                .then_some((ability.ifindex, state.mtu.min(ability.largest)))
        };
        let Some(outputs) = sets.outputs.iter().map(output).collect::<Option<Vec<_>>>() else {
            kernel.disable(fanout);
            return Ok(());
        };
        // Only a worker tells peers apart, or delivers to this machine's programs.
        let accept = sets
            .accept
            .iter()
            .filter(|port| ability(port).is_some() && !needs_worker(&self.links, **port));
        let mtu = outputs.iter().map(|(_, mtu)| *mtu).min().unwrap_or(0);
        let devices = outputs.iter().map(|(ifindex, _)| *ifindex);
        kernel
            .enable(fanout, accept.map(|port| port.0), devices, mtu)
            .inspect_err(|_| kernel.disable(fanout))
    }
}

fn needs_worker(links: &Links, port: PortId) -> bool {
    links.has_peers(port) || links.has_listeners(port)
}

#[derive(Default)]
pub struct Fanouts {
    conditions: Conditions,
    /// Whoever uses a fanout holds a clone of its key.
    shared: HashMap<Arc<Sets>, Fanout>,
}

impl Fanouts {
    /// Begins to use the fanout for `sets`, which is made if it is new.
    pub fn hold(&mut self, kernel: &mut Offload, sets: Sets) -> Result<Arc<Sets>, Error> {
        if let Some((known, _)) = self.shared.get_key_value(&sets) {
            return Ok(Arc::clone(known));
        }
        let (mut fanout, sets) = (kernel.create(sets.outputs.len())?, Arc::new(sets));
        if let Err(error) = self.conditions.program(kernel, &sets, &mut fanout) {
            kernel.destroy(fanout);
            return Err(error);
        }
        self.shared.insert(Arc::clone(&sets), fanout);
        Ok(sets)
    }

    pub fn get(&self, sets: &Sets) -> Option<&Fanout> {
        self.shared.get(sets)
    }

    /// Ends one use of a fanout. After the last, it is freed.
    pub fn release(&mut self, kernel: &mut Offload, sets: Arc<Sets>) {
        if Arc::strong_count(&sets) == 2
            && let Some(fanout) = self.shared.remove(&sets)
        {
            kernel.destroy(fanout);
        }
    }

    pub fn set_abilities(
        &mut self,
        kernel: &mut Offload,
        abilities: Vec<Option<Ability>>,
    ) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.conditions.abilities, abilities);
        if old == self.conditions.abilities { Ok(()) } else { self.program_all(kernel) }
    }

    pub fn set_links(&mut self, kernel: &mut Offload, new: &Arc<Links>) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.conditions.links, Arc::clone(new));
        let same = |id| {
            let state = |links: &Links| (links.has_peers(id), links.has_listeners(id));
            (old.port(id), state(&old)) == (new.port(id), state(new))
        };
        let mut ports = (0..self.conditions.abilities.len() as u16).map(PortId);
        if ports.all(same) { Ok(()) } else { self.program_all(kernel) }
    }

    /// Brings every fanout up to date, whichever of them fail.
    fn program_all(&mut self, kernel: &mut Offload) -> Result<(), Error> {
        let mut outcome = Ok(());
        for (sets, fanout) in &mut self.shared {
            outcome = outcome.and(self.conditions.program(kernel, sets, fanout));
        }
        outcome
    }
}
