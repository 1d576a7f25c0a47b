//! Restarts and reloads in a line of three: a bootstrap router, a plain router and a core.

use super::*;

fn line() -> Net {
    let mut net = Net::new(&[(1, 2), (2, 3)], &[1], &[3]).start();
    for Node { bootstrap, network, .. } in net.nodes.values_mut() {
        bootstrap.recover(Time::ZERO, network, Vec::new());
    }
    assert_eq!(net.at(100.0).view(), (Some(1), vec![3]));
    net
}

impl Net {
    /// Puts a successor in a router's place, which its neighbours do not notice.
    fn restart(&mut self, router: u8) -> &mut Self {
        let (now, successor) = (self.now, Bootstrap::new(&self.settings[&router], 7));
        let mut old = std::mem::replace(&mut self.node(router).bootstrap, successor);
        self.reroute();
        let Node { bootstrap, network, .. } = self.node(router);
        bootstrap.recover(now, network, Vec::from_iter(old.poll_memory().and_then(|it| it.1)));
        bootstrap.handle_timeout(now);
        self
    }

    fn reload(&mut self, router: u8, edit: impl FnOnce(&mut Settings)) -> &mut Self {
        let settings = self.settings.get_mut(&router).unwrap();
        edit(settings);
        let Node { bootstrap, network, .. } = self.nodes.get_mut(&router).unwrap();
        bootstrap.reconfigure(self.now, network, settings);
        self
    }

    fn never_lost_the_core(&self) -> bool {
        self.nodes.values().flat_map(|node| &node.history).all(|(_, cores)| *cores == [3])
    }
}

#[test]
fn a_successor_in_any_role_has_the_cores_at_once_and_keeps_them() {
    for router in 1..=3 {
        let mut net = line();
        assert_eq!(net.restart(router).view(), (Some(1), vec![3]));
        assert!(net.at(1000.0).never_lost_the_core());
    }
}

#[test]
fn a_core_that_died_meanwhile_is_dropped() {
    let mut net = line();
    net.kill(3);
    assert_eq!(net.restart(1).at(131.0).view(), (Some(1), vec![]));
}

#[test]
fn a_successor_that_is_no_candidate_follows_nobody() {
    let mut net = line().configure(1, |settings| settings.candidate_bsr = None);
    assert_eq!(net.restart(1).view_of(&[1]), (None, vec![3]));
}

#[test]
fn a_refresh_writes_nothing() {
    let mut net = line();
    let written =
        |net: &mut Net| net.nodes.values_mut().filter_map(|it| it.bootstrap.poll_memory()).count();
    assert_eq!([written(&mut net), written(net.at(1000.0))], [3, 0]);
}

#[test]
fn candidacies_come_and_go() {
    let mut net = line();
    net.reload(2, |it| (it.candidate_bsr, it.candidate_core) = (Some(own(2)), Some(own(2))));
    assert_eq!(net.at(120.0).view(), (Some(2), vec![2, 3]));
    net.reload(3, |settings| settings.groups = vec![prefix("239.0.0.0/8")]);
    assert_eq!(net.at(131.0).view(), (Some(2), vec![2]));
    assert_eq!(net.node(1).bootstrap.rendezvous().len(), 2);
    net.reload(3, |settings| settings.candidate_core = None);
    net.reload(1, |settings| settings.bsr_priority = 65);
    assert_eq!(net.at(190.0).view(), (Some(1), vec![2]));
    assert_eq!(net.node(1).bootstrap.rendezvous().len(), 1);
}

#[test]
fn a_shorter_interval_applies_at_once_and_moves_no_group() {
    let mut net = line();
    let before = net.count(1, Counter::MessagesOriginated);
    for router in 1..=3 {
        net.reload(router, |settings| settings.interval = Duration::from_secs(1));
    }
    assert!(net.at(110.0).count(1, Counter::MessagesOriginated) >= before + 10);
    assert!(net.never_lost_the_core());
}
