//! Cutting links and crashing routers. None of these changes unicast routes: call
//! [`Sim::reroute`] for that.

use pith_controlplane::network::Change;

use crate::sim::Sim;
use crate::topology::{End, Kind, RouterId};

/// How an interface is cut off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// It loses carrier; on a point-to-point link, so does the other end.
    Carrier,
    /// Nothing passes, and nothing says so.
    Silent,
}

impl Sim {
    /// Cuts an interface off from its segment, or with `None` repairs it.
    pub fn cut(&mut self, end: End, cut: Option<Cut>) {
        let segment = self.topology.segment(end);
        self.narrate(|| format!("== r{} on s{segment}: {cut:?}", end.router));
        let both = self.topology.segments[segment].kind == Kind::PointToPoint;
        let ends: Vec<End> = self
            .topology
            .ends(segment)
            .iter()
            .copied()
            .filter(|other| both || *other == end)
            .collect();
        for &end in &ends {
            if self.cuts.remove(&end) == Some(Cut::Silent) {
                self.watch.merge_lan(self.now, segment);
            }
            self.cuts.extend(cut.map(|cut| (end, cut)));
        }
        // The routers that hang from it cannot be flushed, and unless they lose carrier do not know.
        if cut == Some(Cut::Silent) || (cut.is_some() && !both) {
            self.watch.lose_flush(self.now, segment);
        }
        for end in ends {
            let change = self.device_change(end);
            self.drive(end.router, |router, now| router.handle_changes(now, [change]));
        }
        self.look_for_loops_at(end.router);
    }

    /// Kills a router, caches and all. Its links keep their carrier.
    pub fn crash(&mut self, router: RouterId) {
        self.narrate(|| format!("== r{router} crashes"));
        self.nodes[router] = None;
        self.lose_flushes_of(router);
        self.look_for_loops_at(router);
    }

    /// The flushes that a router owes its children will never be sent.
    pub(crate) fn lose_flushes_of(&mut self, router: RouterId) {
        for end in self.topology.ends_of(router) {
            self.watch.lose_flush(self.now, self.topology.segment(end));
        }
    }

    /// Stops a router cleanly.
    pub fn stop(&mut self, router: RouterId) {
        self.narrate(|| format!("== r{router} stops"));
        self.drive(router, |router, now| router.shutdown(now));
        self.nodes[router] = None;
        self.look_for_loops_at(router);
    }

    /// Starts a router that is not running.
    pub fn start(&mut self, router: RouterId) {
        if self.nodes[router].is_none() {
            self.narrate(|| format!("== r{router} starts"));
            self.boot(router);
        }
    }

    pub(crate) fn is_connected(&self, end: End) -> bool {
        self.nodes[end.router].is_some() && !self.cuts.contains_key(&end)
    }

    pub(crate) fn has_carrier(&self, end: End) -> bool {
        self.cuts.get(&end) != Some(&Cut::Carrier)
    }

    pub(crate) fn device_change(&self, end: End) -> Change {
        Change::Device(end.port, Some(self.topology.device(end, self.has_carrier(end))))
    }
}
