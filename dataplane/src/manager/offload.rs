//! Decides what the XDP program may replicate, by following the same changes as the workers.
//!
//! A group is offloaded while its (*,G) entry is the best match for every source, and all of that
//! entry's outputs are ports that are up and take redirected frames. The workers hold every entry
//! regardless, so whatever fails here only costs speed.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use pith_ebpf::{Fanout, Offload};
use pith_ipc::{Entry, PortId};

use super::ports::Ports;
use super::redirect::RedirectTargets;
use crate::cache::{Change, FlowKey, Links, RuleId, Side, is_plain};

struct Rule {
    entry: Arc<Entry>,
    /// Made for the first group that could use it.
    fanout: Option<Fanout>,
}

/// What the kernel can do with one open port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Ability {
    ifindex: u32,
    /// The largest IP packet that fits the workers' frames.
    largest: u32,
    takes_redirects: bool,
}

pub struct Offloader {
    kernel: Offload,
    pub targets: RedirectTargets,
    abilities: Vec<Option<Ability>>,
    links: Arc<Links>,
    rules: HashMap<RuleId, Rule>,
    /// The rule of each (*,G).
    groups: HashMap<Ipv4Addr, RuleId>,
    /// For a group, the keys that name sources too, and so outrank its (*,G).
    exceptions: HashMap<Ipv4Addr, HashSet<FlowKey>>,
    warned: bool,
}

impl Offloader {
    pub fn new(kernel: Offload, targets: RedirectTargets) -> Self {
        Self {
            kernel,
            targets,
            abilities: Vec::new(),
            links: Arc::default(),
            rules: HashMap::new(),
            groups: HashMap::new(),
            exceptions: HashMap::new(),
            warned: false,
        }
    }

    /// Asks again what each port can do.
    pub fn survey(&mut self, ports: &Ports) {
        let ability = |index: usize| {
            let ifindex = ports.serving(index)?.ifindex;
            ports.all[index].attached.as_ref().filter(|on| on.attachment.generic.is_none())?;
            let takes_redirects = self.targets.includes(ifindex);
            Some(Ability { ifindex, largest: ports.largest_packet(), takes_redirects })
        };
        let abilities: Vec<_> = (0..ports.all.len()).map(ability).collect();
        if abilities != self.abilities {
            self.abilities = abilities;
            self.program_all();
        }
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Links(links) => {
                let old = std::mem::replace(&mut self.links, Arc::clone(links));
                let differs =
                    |id| (old.port(id), old.has_peers(id)) != (links.port(id), links.has_peers(id));
                if (0..self.abilities.len() as u16).map(PortId).any(differs) {
                    self.program_all();
                }
            }
            Change::Rule(id, Some(entry)) => {
                self.rules.insert(*id, Rule { entry: Arc::clone(entry), fanout: None });
            }
            Change::Rule(id, None) => {
                if let Some(fanout) = self.rules.remove(id).and_then(|rule| rule.fanout) {
                    self.kernel.destroy(fanout);
                }
            }
            Change::Flow(key, rule) => self.set_flow(*key, *rule),
        }
    }

    fn set_flow(&mut self, key: FlowKey, rule: Option<RuleId>) {
        let Some((Side::Plain, sources, group)) = key.single_group() else { return };
        match (sources.prefix_len() == 0, rule) {
            (true, Some(rule)) => _ = self.groups.insert(group, rule),
            (true, None) => _ = self.groups.remove(&group),
            (false, Some(_)) => _ = self.exceptions.entry(group).or_default().insert(key),
            (false, None) => {
                let keys = self.exceptions.entry(group).or_default();
                if keys.remove(&key) && keys.is_empty() {
                    self.exceptions.remove(&group);
                }
            }
        }
        let rule = self.groups.get(&group).filter(|_| !self.exceptions.contains_key(&group));
        let offloaded = rule.copied().map_or(Ok(false), |rule| self.offload(group, rule));
        if !offloaded.unwrap_or_else(|error| self.complain(&error)) {
            self.kernel.remove_group(group);
        }
    }

    /// Gives a group to its rule's fanout, if the rule can have one.
    fn offload(&mut self, group: Ipv4Addr, id: RuleId) -> Result<bool, pith_ebpf::Error> {
        if let Some(Rule { entry, fanout: fanout @ None }) = self.rules.get_mut(&id)
            && is_plain(entry)
            && entry.meter.is_none()
            && !entry.outputs.is_empty()
            && entry.outputs.iter().all(|link| link.port().is_some())
        {
            *fanout = Some(self.kernel.create(entry.outputs.len())?);
            self.program(id)?;
        }
        let Some(Rule { fanout: Some(fanout), .. }) = self.rules.get(&id) else { return Ok(false) };
        self.kernel.set_group(group, fanout).map(|()| true)
    }

    fn program_all(&mut self) {
        for id in self.rules.keys().copied().collect::<Vec<_>>() {
            if let Err(error) = self.program(id) {
                self.complain(&error);
            }
        }
    }

    /// Brings a rule's fanout up to date with the ports.
    fn program(&mut self, id: RuleId) -> Result<(), pith_ebpf::Error> {
        let Some(Rule { entry, fanout: Some(fanout) }) = self.rules.get_mut(&id) else {
            return Ok(());
        };
        let ability = |port: PortId| *self.abilities.get(port.index())?;
        let output = |port| {
            let (ability, state) = (ability(port)?, self.links.port(port)?);
            (ability.takes_redirects && state.up)
                .then_some((ability.ifindex, state.mtu.min(ability.largest)))
        };
        let outputs: Option<Vec<_>> =
            entry.outputs.iter().map(|link| output(link.port()?)).collect();
        let Some(outputs) = outputs else {
            self.kernel.disable(fanout);
            return Ok(());
        };
        // A worker tells peers apart, and counts a datagram that has nowhere to go.
        let accept = entry.accept.iter().filter(|link| entry.outputs != [**link]);
        let accept = accept.filter_map(|link| link.port());
        let accept = accept.filter(|port| ability(*port).is_some() && !self.links.has_peers(*port));
        let accept = accept.filter(|port| self.links.side_of(*port) == Side::Plain);
        let mtu = outputs.iter().map(|(_, mtu)| *mtu).min().unwrap_or(0);
        let devices = outputs.iter().map(|(ifindex, _)| *ifindex);
        let enabled = self.kernel.enable(fanout, accept.map(|port| port.0), devices, mtu);
        enabled.inspect_err(|_| self.kernel.disable(fanout))
    }

    /// Logs the first failure, and returns that nothing was offloaded.
    fn complain(&mut self, error: &pith_ebpf::Error) -> bool {
        if !std::mem::replace(&mut self.warned, true) {
            log::warn!("some groups are not offloaded, and stay with the workers: {error}");
        }
        false
    }
}
