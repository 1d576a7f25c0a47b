//! Decides what the XDP program may replicate, by following the same changes as the workers.
//!
//! The program makes one exact lookup, so it gets only keys that are sure to be the best match: on
//! the PIM side an (S,G), and on the other a (*,G) whose group has no key that names sources. It
//! knows nothing of guards or traces, so what they concern is kept from it. The workers hold every
//! entry regardless, so whatever fails here only costs speed.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use pith_ebpf::{Error, Flow, Offload};
use pith_ipc::trace::{self, Filter};
use pith_ipc::{Entry, Guard, Meter, Meters, PortId, Region};

use super::fanouts::{Ability, Fanouts, Sets};
use super::kernel::netdev::Announcements;
use super::modes;
use super::ports::Ports;
use crate::cache::{Change, FlowKey, Links, RuleId, Side};

/// A flow that the program could match.
struct Candidate {
    rule: RuleId,
    /// Its hold on a fanout, while the program has it.
    sets: Option<Arc<Sets>>,
}

pub struct Offloader {
    kernel: Offload,
    pub announcements: Announcements,
    fanouts: Fanouts,
    rules: HashMap<RuleId, Arc<Entry>>,
    candidates: HashMap<Flow, Candidate>,
    /// The meters of the rules that have had a flow offloaded.
    metered: HashMap<RuleId, Meter>,
    /// Where the program's counts are copied to.
    meters: Meters,
    /// The rule of each (*,G).
    groups: HashMap<Ipv4Addr, RuleId>,
    /// For a group, the keys that name sources too, and so outrank its (*,G).
    exceptions: HashMap<Ipv4Addr, HashSet<FlowKey>>,
    /// By port.
    guards: Vec<Option<Guard>>,
    traced: Vec<Filter>,
    warned: bool,
}

impl Offloader {
    pub fn new(kernel: Offload, announcements: Announcements, region: &Region) -> Self {
        Self {
            kernel,
            announcements,
            fanouts: Fanouts::default(),
            rules: HashMap::new(),
            candidates: HashMap::new(),
            metered: HashMap::new(),
            meters: region.kernel_meters().clone(),
            groups: HashMap::new(),
            exceptions: HashMap::new(),
            guards: vec![None; region.ports()],
            traced: Vec::new(),
            warned: false,
        }
    }

    /// Asks again what each port can do.
    pub fn survey(&mut self, ports: &Ports) {
        let workers = ports.worker_settings().into_iter();
        let largest = workers.map(|worker| modes::largest_packet(worker, false)).min().unwrap_or(0);
        let ability = |index: usize| {
            let ifindex = ports.serving(index)?.ifindex;
            ports.all[index].attached.as_ref().filter(|on| on.attachment.generic.is_none())?;
            let takes_redirects = ports.features(ifindex).is_some_and(|xdp| xdp.redirect_target);
            Some(Ability { ifindex, largest, takes_redirects })
        };
        let abilities = (0..ports.all.len()).map(ability).collect();
        let outcome = self.fanouts.set_abilities(&mut self.kernel, abilities);
        self.note(outcome);
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Links(links) => {
                self.follow_guards(links);
                let outcome = self.fanouts.set_links(&mut self.kernel, links);
                self.note(outcome);
            }
            Change::Flow(key, rule) => self.set_flow(*key, *rule),
            Change::Rule(id, Some(entry)) => _ = self.rules.insert(*id, Arc::clone(entry)),
            Change::Rule(id, None) => {
                self.rules.remove(id);
                self.metered.remove(id).inspect(|meter| self.publish(*meter));
            }
        }
    }

    /// Leaves to the workers what is being traced, and takes back what no longer is.
    pub fn follow_traces(&mut self, region: &Region) {
        let traced = trace::filters(region);
        if traced != self.traced {
            let old = std::mem::replace(&mut self.traced, traced.clone());
            self.reroute(|flow| is_traced(&old, flow) != is_traced(&traced, flow));
        }
    }

    fn follow_guards(&mut self, links: &Links) {
        let guards = (0..self.guards.len() as u16).map(|port| links.guard(PortId(port)));
        if guards.clone().ne(self.guards.iter().map(Option::as_ref)) {
            self.guards = guards.map(|guard| guard.cloned()).collect();
            self.reroute(|_| true);
        }
    }

    /// Copies what the program has metered into the shared memory.
    pub fn publish_meters(&self) {
        self.metered.values().for_each(|meter| self.publish(*meter));
    }

    fn publish(&self, meter: Meter) {
        self.meters.add(meter, self.kernel.meter(meter.0).wrapping_sub(self.meters.get(meter)));
    }

    fn set_flow(&mut self, key: FlowKey, rule: Option<RuleId>) {
        let Some((side, sources, group)) = key.single_group() else { return };
        match (side, sources.prefix_len(), rule) {
            (Side::Pim, 32, _) if !sources.addr().is_unspecified() => {
                return self.route(Flow { source: Some(sources.addr()), group }, rule);
            }
            (Side::Pim, ..) => return,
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
        self.route(Flow { source: None, group }, rule.copied());
    }

    fn reroute(&mut self, concerned: impl Fn(Flow) -> bool) {
        let all = self.candidates.iter().map(|(flow, candidate)| (*flow, candidate.rule));
        let flows: Vec<_> = all.filter(|(flow, _)| concerned(*flow)).collect();
        flows.into_iter().for_each(|(flow, rule)| self.route(flow, Some(rule)));
    }

    /// Gives a flow to a fanout if that can be done, and otherwise to the workers.
    fn route(&mut self, flow: Flow, rule: Option<RuleId>) {
        let offloaded = rule.map_or(Ok(None), |rule| self.offload(flow, rule));
        let sets = offloaded.unwrap_or_else(|error| {
            self.note(Err(error));
            None
        });
        let stays = sets.is_some();
        let old = match rule {
            Some(rule) => self.candidates.insert(flow, Candidate { rule, sets }),
            None => self.candidates.remove(&flow),
        };
        if let Some(sets) = old.and_then(|old| old.sets) {
            if !stays {
                self.kernel.remove_flow(flow);
            }
            self.fanouts.release(&mut self.kernel, sets);
        }
    }

    fn offload(&mut self, flow: Flow, id: RuleId) -> Result<Option<Arc<Sets>>, Error> {
        let Some(entry) = self.rules.get(&id).filter(|_| !is_traced(&self.traced, flow)) else {
            return Ok(None);
        };
        let Some(wanted) = Sets::of(entry, flow.group, &self.guards) else { return Ok(None) };
        let sets = self.fanouts.hold(&mut self.kernel, wanted)?;
        self.metered.extend(entry.meter.map(|meter| (id, meter)));
        let meter = entry.meter.map(|meter| meter.0);
        match self.fanouts.get(&sets).map(|fanout| self.kernel.set_flow(flow, fanout, meter)) {
            Some(Err(error)) => {
                self.fanouts.release(&mut self.kernel, sets);
                Err(error)
            }
            _ => Ok(Some(sets)),
        }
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

fn is_traced(filters: &[Filter], Flow { source, group }: Flow) -> bool {
    let covers = |filter: &Filter| source.is_none_or(|source| filter.source.contains(&source));
    filters.iter().any(|filter| filter.group.contains(&group) && covers(filter))
}
