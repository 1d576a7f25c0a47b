//! The VXLAN peers, and the devices that lead to them.
//!
//! An underlay that is no configured interface is opened as a helper when the kernel's routes first
//! lead a peer over it. It stays until its room is needed, since its route may come back.

use pith_ipc::Peer;

use super::DataPlane;
use super::kernel::link::device_name;
use super::roster::{Difference, Kind, Member};
use crate::Error;

impl DataPlane {
    /// Tells the program who the peers are, and finds a port for each device that leads to one.
    pub(super) fn follow_peers(&mut self) -> Result<(), Error> {
        let on_subnet = |peer: &Peer| {
            let port = &self.ports.all[peer.port.index()];
            (port.member.kind == Kind::Subnet).then_some((*peer, port.pim))
        };
        let mut peers: Vec<_> = self.compiler.links().vxlan_peers().filter_map(on_subnet).collect();
        peers.sort_unstable_by_key(|(peer, _)| (peer.vni, peer.remote));
        if peers != self.ports.peers {
            let role = |(it, _): &(Peer, _)| (it.vni, it.remote, self.ports.role(it.port.index()));
            let roles: Vec<_> = peers.iter().map(role).collect();
            if let Err(error) = self.ports.steering.set_peers(roles.into_iter()) {
                log::error!("cannot steer {} VXLAN peers: {error}", peers.len());
            }
            self.ports.peers = peers;
        }
        let wanted = self.underlays(|_| true);
        wanted.iter().try_for_each(|name| self.adopt(name, &wanted))
    }

    /// The devices that lead to the peers of some subnets.
    fn underlays(&self, of: impl Fn(&Member) -> bool) -> Vec<String> {
        let peers = self.ports.peers.iter().map(|(peer, _)| peer);
        let peers = peers.filter(|peer| of(&self.ports.all[peer.port.index()].member));
        let mut devices: Vec<_> = peers.filter_map(|peer| peer.underlay).collect();
        devices.sort_unstable();
        devices.dedup();
        devices.into_iter().filter_map(device_name).collect()
    }

    /// The open wires that `wanted` lacks, and that must stay as helpers for subnets that it keeps.
    pub(super) fn lasting_underlays(&self, wanted: &[Member]) -> Vec<Member> {
        let names = self.underlays(|subnet| wanted.contains(subnet));
        let lasts = |it: &Member| {
            wanted.iter().all(|other| other.name != it.name)
                && self.ports.in_use().any(|port| port.member.is_same_port(it))
        };
        names.iter().map(|name| Member::helper(name)).filter(lasts).collect()
    }

    /// Makes a device a helper unless it is a port, in the place of one that is not `wanted` if
    /// there are too many.
    fn adopt(&mut self, name: &str, wanted: &[String]) -> Result<(), Error> {
        if self.ports.in_use().any(|port| port.member.name == name) {
            return Ok(());
        }
        let open: Vec<_> = self.ports.open_underlays().collect();
        let idle = open.iter().filter(|port| !wanted.contains(&port.member.name));
        let excess = (open.len() + 1).saturating_sub(self.ports.underlays);
        let removed: Vec<_> = idle.map(|port| port.id.index()).take(excess).collect();
        let difference =
            Difference { removed, recast: Vec::new(), added: vec![Member::helper(name)] };

        let workers: Vec<_> = self.ports.workers.iter().map(|it| it.settings.clone()).collect();
        let place = self.vacancies().next().filter(|_| difference.removed.len() == excess);
        let others = self.ports.underlays_to_come(self.ports.underlays).saturating_sub(1);
        let Some((place, grants)) = place.zip(self.grants(&workers, &difference, others).ok())
        else {
            log::error!(
                "{name} leads to a VXLAN peer, as do too many others: make it an [[interface]]"
            );
            return Ok(());
        };
        difference.removed.into_iter().try_for_each(|place| self.remove_port(place))?;
        self.add_port(place, Member::helper(name), &grants)
    }
}
