//! Which RP serves which groups (RFC 7761, 4.7): configured, or learned from the bootstrap router.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;

use super::wire::Message;
use super::{Context, Counter, Event, Pim};
use crate::bootstrap::wire::Fragment;
use crate::bootstrap::{Bootstrap, Transmit};
use crate::cores::CoreMap;
use crate::network::Neighbor;
use crate::settings::Core;

/// The mapping, in which the source-specific range has no RP.
pub fn map(configured: &[Core], learned: BTreeMap<Ipv4Net, Rendezvous>, ssm: Ipv4Net) -> CoreMap {
    let mut map = CoreMap::new(configured, learned);
    map.ranges.retain(|range, _| !ssm.contains(range));
    map.ranges.insert(ssm, Rendezvous { cores: Vec::new(), hash_mask_len: 0 });
    map
}

impl Pim {
    /// RP(G).
    pub fn rp_of(&self, group: Ipv4Addr) -> Option<Ipv4Addr> {
        self.rps.core_of(group.into())
    }

    /// Whether a group can only be joined by source.
    pub fn is_ssm(&self, group: Ipv4Addr) -> bool {
        self.ssm_range.contains(&group)
    }

    /// The ranges of groups and their RPs, configured and learned.
    pub fn rendezvous(&self) -> &BTreeMap<Ipv4Net, Rendezvous> {
        &self.rps.ranges
    }

    /// The bootstrap mechanism, if this router takes part.
    pub fn bootstrap(&self) -> Option<&Bootstrap> {
        self.bootstrap.as_ref()
    }

    /// Follows a change in this machine's ports or addresses.
    pub fn handle_addresses(&mut self, cx: Context) {
        let ports = self.ports();
        self.bootstrap.iter_mut().for_each(|it| it.set_ports(cx.now, cx.network, &ports));
        self.handle_routes(cx, Ipv4Net::default());
    }

    /// A message that `primes` is meant for a new neighbour, and is never flooded.
    pub(super) fn handle_bootstrap(
        &mut self,
        cx: Context,
        from: Neighbor,
        primes: bool,
        body: &[u8],
    ) -> Result<(), Counter> {
        // The route to the bootstrap router may name the sender by a secondary address.
        let hops = Fragment::decode(body).map(|it| cx.network.tree_hops(it.bsr.address));
        let is_sender = |hop: &Neighbor| {
            let port = self.ports.get(&hop.port).filter(|_| hop.port == from.port);
            port.and_then(|port| port.primary_of(hop.address)) == Some(from.address)
        };
        let from = hops.into_iter().flatten().find(is_sender).unwrap_or(from);
        let bootstrap = self.bootstrap.as_mut().ok_or(Counter::Unsupported)?;
        bootstrap.handle_bootstrap(cx.now, cx.network, from, false, primes, body);
        // The joins that follow in the same burst are judged by the new RPs.
        self.run_bootstrap(cx);
        Ok(())
    }

    pub(super) fn run_bootstrap(&mut self, cx: Context) {
        let Some(bootstrap) = &mut self.bootstrap else { return };
        bootstrap.handle_timeout(cx.now);
        let learned = bootstrap.poll_event().is_some();
        for transmit in std::iter::from_fn(|| bootstrap.poll_transmit()).collect::<Vec<_>>() {
            let (port, no_forward, body) = match transmit {
                Transmit::Flood { port, body } => (port, false, body),
                Transmit::Prime { to, body } => (to.port, true, body),
                Transmit::Advertise { from, bsr, body } => {
                    self.unicast(from, bsr, &Message::Advertisement(body));
                    continue;
                }
            };
            if self.ports.get(&port).is_some_and(|port| !port.neighbors.is_empty()) {
                self.multicast(port, &Message::Bootstrap { no_forward, body });
            }
        }
        if learned {
            self.map_rps();
        }
    }

    /// Follows a change, if there is one, in what the RPs are configured or learned to be.
    pub(super) fn map_rps(&mut self) {
        let learned = self.bootstrap.as_ref().map(Bootstrap::rendezvous).unwrap_or_default();
        let new = map(&self.configured_rps, learned, self.ssm_range);
        if new != self.rps {
            self.rps = new;
            let moved = self.tib.iter(None).filter(|(it, state)| state.rp != self.rp_of(it.group));
            self.tib.mark_dirty(moved.map(|(channel, _)| channel).collect());
            self.events.push_back(Event::Rps);
        }
    }
}
