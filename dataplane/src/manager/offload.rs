//! Decides what the XDP program may replicate, by following the same changes as the workers.
//!
//! The program makes one exact lookup, so it gets only keys that are sure to be the best match: on
//! the PIM side an (S,G), and on the other a (*,G) whose group has no key that names sources. The
//! workers hold every entry regardless, so whatever fails here only costs speed.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use pith_ebpf::{Error, Flow, Offload};
use pith_ipc::{Entry, Meter, Meters};

use super::fanouts::{Ability, Fanouts, Sets};
use super::ports::Ports;
use super::redirect::RedirectTargets;
use crate::cache::{Change, FlowKey, RuleId, Side};

struct Rule {
    entry: Arc<Entry>,
    /// Its hold on a fanout, taken for the first flow that could use one.
    sets: Option<Arc<Sets>>,
}

pub struct Offloader {
    kernel: Offload,
    pub targets: RedirectTargets,
    fanouts: Fanouts,
    rules: HashMap<RuleId, Rule>,
    /// The meters of the rules that hold a fanout.
    metered: HashMap<RuleId, Meter>,
    /// Where the program's counts are copied to.
    meters: Meters,
    /// The rule of each (*,G).
    groups: HashMap<Ipv4Addr, RuleId>,
    /// For a group, the keys that name sources too, and so outrank its (*,G).
    exceptions: HashMap<Ipv4Addr, HashSet<FlowKey>>,
    warned: bool,
}

impl Offloader {
    pub fn new(kernel: Offload, targets: RedirectTargets, meters: Meters) -> Self {
        let (fanouts, rules, metered, groups, exceptions, warned) = Default::default();
        Self { kernel, targets, fanouts, rules, metered, meters, groups, exceptions, warned }
    }

    /// Asks again what each port can do.
    pub fn survey(&mut self, ports: &Ports) {
        let ability = |index: usize| {
            let ifindex = ports.serving(index)?.ifindex;
            ports.all[index].attached.as_ref().filter(|on| on.attachment.generic.is_none())?;
            let takes_redirects = self.targets.includes(ifindex);
            Some(Ability { ifindex, largest: ports.largest_packet(), takes_redirects })
        };
        let abilities = (0..ports.all.len()).map(ability).collect();
        let outcome = self.fanouts.set_abilities(&mut self.kernel, abilities);
        self.note(outcome);
    }

    pub fn apply(&mut self, change: &Change) {
        let outcome = match change {
            Change::Links(links) => self.fanouts.set_links(&mut self.kernel, links),
            Change::Flow(key, rule) => self.set_flow(*key, *rule),
            Change::Rule(id, entry) => return self.set_rule(*id, entry.clone()),
        };
        self.note(outcome);
    }

    /// Copies what the program has metered into the shared memory.
    pub fn publish_meters(&self) {
        self.metered.values().for_each(|meter| self.publish(*meter));
    }

    fn publish(&self, meter: Meter) {
        self.meters.add(meter, self.kernel.meter(meter.0).wrapping_sub(self.meters.get(meter)));
    }

    fn set_rule(&mut self, id: RuleId, entry: Option<Arc<Entry>>) {
        if let Some(sets) = self.rules.remove(&id).and_then(|rule| rule.sets) {
            self.fanouts.release(&mut self.kernel, sets);
        }
        if let Some(meter) = self.metered.remove(&id) {
            self.publish(meter);
        }
        self.rules.extend(entry.map(|entry| (id, Rule { entry, sets: None })));
    }

    fn set_flow(&mut self, key: FlowKey, rule: Option<RuleId>) -> Result<(), Error> {
        let Some((side, sources, group)) = key.single_group() else { return Ok(()) };
        match (side, sources.prefix_len(), rule) {
            (Side::Pim, 32, _) if !sources.addr().is_unspecified() => {
                return self.route(Flow { source: Some(sources.addr()), group }, rule);
            }
            (Side::Pim, ..) => return Ok(()),
            (Side::Plain, 0, Some(rule)) => _ = self.groups.insert(group, rule),
            (Side::Plain, 0, None) => _ = self.groups.remove(&group),
            (Side::Plain, _, Some(_)) => _ = self.exceptions.entry(group).or_default().insert(key),
            (Side::Plain, _, None) => {
                let keys = self.exceptions.entry(group).or_default();
                keys.remove(&key);
                if keys.is_empty() {
                    self.exceptions.remove(&group);
                }
            }
        }
        let rule = self.groups.get(&group).filter(|_| !self.exceptions.contains_key(&group));
        self.route(Flow { source: None, group }, rule.copied())
    }

    /// Gives a flow to its rule's fanout if that can be done, and otherwise to the workers.
    fn route(&mut self, flow: Flow, rule: Option<RuleId>) -> Result<(), Error> {
        let offloaded = rule.map_or(Ok(false), |rule| self.offload(flow, rule));
        if !matches!(offloaded, Ok(true)) {
            self.kernel.remove_flow(flow);
        }
        offloaded.map(drop)
    }

    fn offload(&mut self, flow: Flow, id: RuleId) -> Result<bool, Error> {
        let Some(Rule { entry, sets }) = self.rules.get_mut(&id) else { return Ok(false) };
        if sets.is_none()
            && let Some(wanted) = Sets::of(entry)
        {
            *sets = Some(self.fanouts.hold(&mut self.kernel, wanted)?);
            self.metered.extend(entry.meter.map(|meter| (id, meter)));
        }
        let Some(fanout) = sets.as_ref().and_then(|sets| self.fanouts.get(sets)) else {
            return Ok(false);
        };
        self.kernel.set_flow(flow, fanout, entry.meter.map(|meter| meter.0)).map(|()| true)
    }

    /// Logs the first failure.
    fn note(&mut self, outcome: Result<(), Error>) {
        if let Err(error) = outcome
            && !std::mem::replace(&mut self.warned, true)
        {
            log::warn!("some flows are not offloaded, and stay with the workers: {error}");
        }
    }
}
