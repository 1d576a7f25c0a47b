//! Starting, killing and reloading a control plane, as the daemon does, while its cache forwards.

use pith_controlplane::Router;
use pith_controlplane::network::{Change, Neighbor, Table};
use pith_controlplane::policy::{Policy, PortPolicy};

use crate::sim::Sim;
use crate::topology::{RouterId, mac};

impl Sim {
    /// Kills a router's control plane without warning. Its packets wait for the next.
    pub fn kill_control_plane(&mut self, id: RouterId) {
        self.narrate(|| format!("== r{id}'s control plane is killed"));
        if let Some(node) = &mut self.nodes[id] {
            node.unread.get_or_insert_default();
            self.lose_flushes_of(id);
        }
    }

    /// Starts a control plane that was killed, from its journal.
    pub fn restart_control_plane(&mut self, id: RouterId) {
        let Some(node) = &mut self.nodes[id] else { return };
        let Some(unread) = node.unread.take() else { return };
        let route = |(prefix, path): (&_, &_)| Change::Route(Table::Unicast, *prefix, vec![*path]);
        let resolved = |hop: Neighbor| Change::Mac(hop, Some(mac(hop.address)));
        let known =
            node.routes.iter().map(route).chain(node.router.next_hops().into_iter().map(resolved));
        let (known, journal) = (known.collect(), node.journal.values().cloned().collect());
        self.narrate(|| format!("== r{id}'s control plane starts"));
        let router = self.new_router(id, journal);
        if let Some(node) = &mut self.nodes[id] {
            (node.router, node.wake) = (router, None);
        }
        self.introduce_kernel(id, known);
        unread.into_iter().for_each(|packet| self.deliver(id, packet));
    }

    /// Has a router apply its settings in [`Self::topology`].
    pub fn reload(&mut self, id: RouterId) {
        self.narrate(|| format!("== r{id} reloads"));
        let (settings, policy) = (self.topology.settings[id].clone(), self.policies[id].clone());
        self.drive(id, |router, now| router.reconfigure(now, &settings, &policy));
    }

    /// Changes a router's policy, and reloads it.
    pub fn edit_policy(&mut self, id: RouterId, edit: impl FnOnce(&mut Policy)) {
        let (policy, ports) = (&mut self.policies[id], self.topology.settings[id].interfaces.len());
        policy.ports.resize(ports, PortPolicy::OPEN);
        edit(policy);
        self.reload(id);
    }

    /// The records in a router's journal.
    pub fn records(&self, id: RouterId) -> usize {
        self.nodes[id].as_ref().map_or(0, |node| node.journal.len())
    }

    pub(crate) fn new_router(&mut self, id: RouterId, journal: Vec<Vec<u8>>) -> Router {
        let settings = &self.topology.settings[id];
        let mut router = Router::new(settings, self.rng.u64(..));
        router.reconfigure(self.now, settings, &self.policies[id]);
        router.recover(journal);
        router
    }

    /// Gives a new control plane the kernel's state: its devices and addresses, and what is `known`.
    pub(crate) fn introduce_kernel(&mut self, id: RouterId, known: Vec<Change>) {
        let devices = self.topology.ends_of(id).map(|end| self.device_change(end));
        let addresses = Change::LocalAddresses(self.topology.addresses(id).collect());
        let changes: Vec<Change> = devices.chain([addresses]).chain(known).collect();
        self.drive(id, |router, now| {
            router.handle_changes(now, changes);
            router.resynchronise();
        });
    }
}
