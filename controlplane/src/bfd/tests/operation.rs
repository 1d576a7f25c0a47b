//! Restarts, reloads and the policy.

use pith_ipc::Allowed;

use super::*;
use crate::policy::{Policy, PortPolicy};

impl Pair {
    fn journaling() -> Self {
        let mut pair = Self::new(Settings::default(), Settings::default());
        pair.a.bfd.recover(Time::ZERO, Vec::new());
        pair.at(10.0);
        pair
    }

    /// Kills A, which is away `until` then.
    fn restart(&mut self, until: f64) -> &mut Self {
        let memories = Vec::from_iter(std::iter::from_fn(|| self.a.bfd.poll_memory()?.1));
        self.a = End::new(A.address, Settings::default(), 3);
        self.a.bfd.set_device(PORT, None);
        self.at(until).a = End::new(A.address, Settings::default(), 4);
        self.a.bfd.watch(self.now, B);
        self.a.bfd.recover(self.now, memories);
        self
    }

    fn reload(&mut self, bfd: Option<Settings>, policy: PortPolicy) -> &mut Self {
        let mut settings = fixtures::settings();
        settings.interfaces[0].bfd = bfd;
        let policy = Policy { ports: vec![policy], ..Policy::default() };
        self.a.bfd.reconfigure(self.now, &settings, &policy);
        self
    }

    fn happenings(&self) -> [Vec<Event>; 2] {
        [self.a.happenings(), self.b.happenings()]
    }
}

fn every(milliseconds: u64) -> Option<Settings> {
    Some(Settings { interval: Duration::from_millis(milliseconds), multiplier: 3 })
}

#[test]
fn a_quick_restart_keeps_the_session_up_and_a_refresh_writes_nothing() {
    let mut pair = Pair::journaling();
    assert!(pair.restart(10.15).a.bfd.poll_memory().is_some());
    assert_eq!(pair.at(20.0).happenings(), [[], []]);
    assert!(pair.a.sent.iter().all(|(_, control)| control.state == State::Up));
    assert_eq!((pair.a.gaps(11.0).1 <= 100, pair.a.bfd.poll_memory()), (true, None));
}

#[test]
fn after_a_slow_restart_only_the_peer_has_seen_a_failure() {
    let mut pair = Pair::journaling();
    assert_eq!(pair.restart(15.0).at(15.001).states(), [State::Up; 2]);
    assert_eq!(pair.happenings(), [vec![], vec![Event::Failed(A), Event::Cleared(A)]]);
}

#[test]
fn a_peer_that_died_meanwhile_fails_and_stays_failed_over_a_restart() {
    let mut pair = Pair::journaling();
    pair.b.mute = true;
    assert_eq!(pair.restart(11.0).at(20.0).a.events, [(at(14.0), Event::Failed(B))]);
    assert_eq!(pair.restart(21.0).at(22.0).a.events, [(at(21.0), Event::Failed(B))]);
    pair.b.mute = false;
    assert_eq!(pair.at(25.0).a.happenings(), [Event::Failed(B), Event::Cleared(B)]);
}

#[test]
fn the_interval_changes_in_either_direction_without_a_failure() {
    let mut pair = Pair::up();
    for (start, milliseconds) in [(10.0, 2000), (30.0, 100)] {
        // The first answer to the poll is lost.
        pair.b.mute = true;
        pair.reload(every(milliseconds), PortPolicy::OPEN).at(start + 0.01).b.mute = false;
        let (least, most) = pair.at(start + 20.0).a.gaps(start + 5.0);
        assert!(least >= (milliseconds * 3 / 4).into() && most <= milliseconds.into());
    }
    assert_eq!(pair.happenings(), [[], []]);
}

#[test]
fn a_session_that_is_switched_off_or_forbidden_ends_without_a_failure() {
    let forbidding = PortPolicy { neighbors: Allowed::Only(Vec::new()), ..PortPolicy::OPEN };
    for (bfd, policy) in [(None, PortPolicy::OPEN), (every(100), forbidding)] {
        let mut pair = Pair::up();
        pair.reload(bfd, policy).a.bfd.watch(at(10.0), B);
        assert_eq!(pair.at(20.0).states(), [State::Down]);
        assert_eq!(pair.reload(every(100), PortPolicy::OPEN).at(25.0).states(), [State::Up; 2]);
        assert_eq!(pair.happenings(), [[], []]);
    }
}

#[test]
fn a_port_that_retires_is_no_failure() {
    let mut pair = Pair::up();
    pair.a.bfd.retire(pair.now, PORT);
    pair.a.bfd.set_device(PORT, None);
    assert_eq!((pair.at(20.0).states(), pair.happenings()), (vec![State::Down], [vec![], vec![]]));
}

#[test]
fn a_full_port_keeps_its_session_and_starts_no_other() {
    let (mut pair, mut policy) = (Pair::up(), PortPolicy::OPEN);
    policy.limits.neighbors = 1;
    pair.reload(every(100), policy).a.bfd.watch(at(10.0), Neighbor { address: lan(3), ..B });
    assert_eq!(pair.at(20.0).states(), [State::Up; 2]);
    assert_eq!(pair.a.bfd.counters().get(Counter::SessionLimit), 1);
}
