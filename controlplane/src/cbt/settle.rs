//! From facts to consequences: the order of the steps, and the choice of core and parent.

use std::net::Ipv4Addr;

use super::lineage::Lineage;
use super::tree::{Child, Origin, Tree, Uplink, Wish};
use super::{Cbt, Context, Counter, Event, Subject, Timer};
use crate::Time;
use crate::network::{Link, Neighbor};
use crate::scope::{Groups, Scope};

/// The most trees settled in one call: a few milliseconds, so that BFD stays on time.
const TREES_PER_CALL: usize = 1024;

/// The way to a core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Local,
    Via(Neighbor),
    Unreachable,
}

impl Cbt {
    pub(super) fn settle(&mut self, cx: Context) {
        for _ in 0..TREES_PER_CALL {
            let Some(groups) = self.forest.next_unsettled(cx.now) else { break };
            let tree = self.forest.check_out(groups);
            self.settle_tree(cx, groups, tree);
        }
    }

    /// Changes a tree with the rest of our state at hand. It is settled later.
    pub(super) fn amend(&mut self, groups: Groups, change: impl FnOnce(&mut Self, &mut Tree)) {
        let mut tree = self.forest.check_out(groups);
        change(self, &mut tree);
        self.forest.put_back(groups, tree);
    }

    /// Settles a tree that is checked out, and checks it in.
    pub(super) fn settle_tree(&mut self, cx: Context, groups: Groups, mut tree: Box<Tree>) {
        // What no longer holds goes first, so that a lost anchor is flushed before any rejoin.
        self.expire_children(cx.now, groups, &mut tree);
        self.age_carriers(cx.now, groups, &mut tree);
        self.abandon_overrides(cx.now, groups, &mut tree);
        self.check_core(cx, groups, &mut tree);
        self.check_parent(cx, groups, &mut tree);
        self.shed_children(cx.now, groups, &mut tree);

        self.choose_parent(cx, groups, &mut tree);
        self.place_children(cx, groups, &mut tree);
        self.state_wishes(cx.now, groups, &mut tree);
        self.release_parent(groups, &mut tree);
        self.run_exchanges(cx, groups, &mut tree);
        self.admit_children(cx.now, groups, &mut tree);
        self.drop_idle_prunes(groups, &mut tree);

        let children = tree.children.iter().map(|child| self.child_deadline(child));
        let uplinks = tree.uplinks.iter().map(|uplink| self.uplink_deadline(cx.now, uplink));
        let carriers = tree.carriers.iter().map(|carrier| carrier.deadline);
        let deadline = children.chain(uplinks).chain(carriers).min().unwrap_or(Time::NEVER);
        let core = tree.core.filter(|_| tree.is_empty());
        for link in self.forest.check_in(groups, tree, deadline) {
            self.keepalives.remove(&link);
            self.deadlines.cancel(Timer::Echo(link));
        }
        if let Some(core) = core.filter(|core| !self.forest.has_core(*core)) {
            self.routes.remove(&core);
        }
        self.changed.mark(Subject::Tree(groups));
        if self.events.back() != Some(&Event::Forwarding(groups)) {
            self.events.push_back(Event::Forwarding(groups));
        }
    }

    /// The way to `core`, remembered so that a change can be noticed.
    pub(super) fn route(&mut self, cx: Context, core: Option<Ipv4Addr>) -> Route {
        let Some(core) = core else { return Route::Unreachable };
        if let Some(route) = self.routes.get(&core) {
            return *route;
        }
        let route = self.find_route(cx, core);
        self.routes.insert(core, route);
        route
    }

    /// The way that `groups` may take to `core`: none across a scope boundary.
    pub(super) fn route_of(
        &mut self,
        cx: Context,
        groups: Groups,
        core: Option<Ipv4Addr>,
    ) -> Route {
        match self.route(cx, core) {
            Route::Via(hop) if self.is_boundary(hop.port, groups) => Route::Unreachable,
            route => route,
        }
    }

    pub(super) fn find_route(&self, cx: Context, core: Ipv4Addr) -> Route {
        if cx.network.is_local(core) {
            return self.deputies.get(&core).map_or(Route::Local, |deputy| Route::Via(*deputy));
        }
        let speaks_cbt =
            |hop: &Neighbor| self.ports.get(&hop.port).is_some_and(|port| port.speaks_cbt);
        cx.network
            .tree_hops(core)
            .into_iter()
            .find(speaks_cbt)
            .map_or(Route::Unreachable, Route::Via)
    }

    /// Follows a change in the kernel's routes or addresses.
    pub fn handle_routes(&mut self, cx: Context) {
        let ports = self.ports.iter().filter(|(_, port)| self.needs_introduction(port));
        for id in Vec::from_iter(ports.map(|(id, _)| *id)) {
            self.deadlines.set_earlier(Timer::Introduce(id), cx.now + self.timers.holdtime / 3);
        }
        for (core, old) in std::mem::take(&mut self.routes) {
            if self.forest.has_core(core) && self.route(cx, Some(core)) != old {
                self.forest.mark_dirty(self.forest.of_core(core));
                // A branch that still works is left alone, but this is a reason to ask if it does.
                if let Route::Via(hop) = old {
                    self.ask_now(cx.now, self.link_to(hop));
                }
            }
        }
    }

    /// The next hops towards every core that is known or in use.
    pub fn upstream_neighbors(&self, cx: Context) -> impl Iterator<Item = Neighbor> {
        let routes = self
            .cores
            .cores()
            .chain(self.forest.cores())
            .map(move |core| self.find_route(cx, core));
        routes.filter_map(|route| if let Route::Via(hop) = route { Some(hop) } else { None })
    }

    /// Leaves the old core's tree, and flushes the children: wider state might anchor them to the new
    /// core's tree unawares.
    pub(super) fn move_to_core(
        &mut self,
        cx: Context,
        groups: Groups,
        tree: &mut Tree,
        core: Ipv4Addr,
    ) {
        if tree.core.replace(core).is_some_and(|old| old != core) {
            self.quit_uplinks(cx.now, groups, tree, |_| true);
            for child in
                tree.children.drain_filter(|child| child.is_router()).filter(Child::is_branch)
            {
                self.outbox.flush(cx.now, child.link, Scope { groups, source: child.source });
            }
            (tree.parent, tree.root) = (None, false);
            // A LAN that the new core's (*,Core) state has given to one router cannot keep another.
            if let Some(whole) = self.forest.get(Groups::Core(core)) {
                tree.carriers.retain(|own| {
                    !whole.has_routers(own.link)
                        && whole
                            .carriers
                            .iter()
                            .all(|it| it.link != own.link || it.router == own.router)
                });
            }
        }
    }

    /// Routers' joins name the core, also those that we have only passed on. Our own members follow
    /// our own mapping, and so does what routers have left behind, which the old core's tree would
    /// refuse for ever.
    fn check_core(&mut self, cx: Context, groups: Groups, tree: &mut Tree) {
        let has_routers = tree.children.iter().any(|child| child.is_router())
            || tree.carriers.iter().any(|it| !it.confirmed && cx.now < self.fruitless(it));
        let unused = tree.uplinks.is_empty() && !has_routers;
        let locals =
            || tree.children.iter().filter(|c| !c.is_router() && self.is_designated(c.link.port));
        let follows = self.learns_cores() && (!has_routers || locals().next().is_some());
        if !(tree.core.is_none() || unused || follows) {
            return;
        }
        match self.core_of(groups) {
            Some(core) => self.move_to_core(cx, groups, tree, core),
            None if tree.core.is_none()
                && locals().any(|child| child.origin == Origin::Members && !child.is_ours()) =>
            {
                self.counters.count(Counter::NoCore);
            }
            None => {}
        }
    }

    /// The parent and rootship that a wider tree imposes.
    fn inherited(&self, groups: Groups, tree: &Tree) -> Option<(Option<Link>, bool)> {
        let mut wider =
            self.forest.wider(groups, tree.core).map(|(_, wide)| (wide.parent, wide.root));
        wider.find(|(parent, root)| parent.is_some() || *root)
    }

    /// Gives up a parent that can no longer be ours. A route that merely changes is no reason to.
    fn check_parent(&mut self, cx: Context, groups: Groups, tree: &mut Tree) {
        let holds = match (self.inherited(groups, tree), self.route_of(cx, groups, tree.core)) {
            (Some(inherited), _) => inherited == (tree.parent, tree.root),
            (None, Route::Local) => tree.parent.is_none(),
            (None, Route::Via(_)) => {
                !tree.root && !tree.parent.is_some_and(|it| self.is_boundary(it.port, groups))
            }
            (None, Route::Unreachable) => false,
        };
        let parent = tree.parent;
        let on_parent = move |uplink: &Uplink| Some(uplink.link) == parent;
        let anchored = tree.uplinks.iter().any(|uplink| on_parent(uplink) && uplink.is_anchor());
        if !holds {
            if anchored {
                self.note_loss(cx.now, tree);
            }
            self.quit_uplinks(cx.now, groups, tree, on_parent);
            tree.root = false;
        }
        if !holds || !anchored {
            tree.parent = None;
        }
    }

    fn is_needed(&self, tree: &Tree) -> bool {
        tree.children.iter().any(|child| {
            child.wish != Wish::Prune && (child.is_router() || self.is_designated(child.link.port))
        })
    }

    /// Forgets a parent that has just been quit. An idle tree may never be settled again, and would
    /// hold the narrower ones to it whatever the routes become.
    fn release_parent(&self, groups: Groups, tree: &mut Tree) {
        let is_anchored =
            tree.uplinks.iter().any(|it| Some(it.link) == tree.parent && it.is_anchor());
        if !is_anchored && !self.is_needed(tree) && self.inherited(groups, tree).is_none() {
            tree.parent = None;
        }
    }

    fn choose_parent(&mut self, cx: Context, groups: Groups, tree: &mut Tree) {
        let needed = self.is_needed(tree);
        (tree.parent, tree.root) =
            match (self.inherited(groups, tree), self.route_of(cx, groups, tree.core)) {
                (Some(inherited), _) => inherited,
                _ if tree.parent.is_some() => (tree.parent, false),
                (None, Route::Local) => (None, needed),
                (None, Route::Via(hop)) if needed => (Some(self.link_to(hop)), false),
                _ => (None, false),
            };
    }

    /// The router to which a join for these groups would go from here.
    pub(super) fn way_up(&mut self, cx: Context, groups: Groups, tree: &Tree) -> Route {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let parent = lineage.parent();
        let anchor = (lineage.uplinks().filter(|(_, uplink)| Some(uplink.link) == parent))
            .find_map(|(_, up)| Some(Neighbor { port: up.link.port, address: up.router? }));
        let core = lineage.core();
        anchor.map_or_else(|| self.route_of(cx, groups, core), Route::Via)
    }

    /// Leaves every tree, and tells the neighbours.
    pub fn shutdown(&mut self, cx: Context) {
        for groups in self.forest.all() {
            let mut tree = self.forest.check_out(groups);
            self.quit_uplinks(cx.now, groups, &mut tree, |uplink| uplink.wish != Wish::Prune);
            let links: Vec<Link> =
                tree.children.iter().filter(|c| c.is_router()).map(|c| c.link).collect();
            for link in links.into_iter().filter(|link| link.peer.is_some()) {
                self.outbox.flush(cx.now, link, Scope::any_source(groups));
            }
            self.forest.check_in(groups, Box::default(), Time::NEVER);
            self.events.push_back(Event::Forwarding(groups));
        }
        for (id, _) in self.ports.iter().filter(|(_, port)| port.election.is_some()) {
            self.outbox.flush(cx.now, (*id).into(), Scope::WILDCARD);
        }
        self.encode_outbox();
        self.events.extend(std::mem::take(&mut self.ports).into_keys().map(Event::Designated));
    }
}
