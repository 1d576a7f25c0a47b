//! The life of a session.

use super::*;
use crate::network::Address;

#[test]
fn the_handshake_ends_in_a_poll_for_the_fast_rate() {
    let pair = Pair::up();
    let story = |end: &End| {
        let at_once = end.sent.iter().take_while(|(time, _)| *time == Time::ZERO);
        Vec::from_iter(
            at_once.map(|(_, c)| (c.state, c.poll, c.is_final, c.desired_min_tx.as_millis())),
        )
    };
    let (poll, answer) = ((State::Up, true, false, 100), (State::Up, false, true, 100));
    assert_eq!(story(&pair.a), [(State::Down, false, false, 1000), poll, answer]);
    assert_eq!(story(&pair.b), [(State::Init, false, false, 1000), answer, poll]);
    assert!(pair.a.sent.iter().all(|(time, control)| *time == Time::ZERO || !control.poll));
    assert_eq!(pair.a.happenings(), []);
}

#[test]
fn the_slower_end_sets_the_rate_and_every_gap_is_jittered() {
    let slow = Settings { interval: Duration::from_millis(200), multiplier: 1 };
    let mut pair = Pair::new(Settings::default(), slow);
    assert_eq!(pair.at(100.0).states(), [State::Up; 2]);
    assert_eq!([pair.a.gaps(0.0), pair.b.gaps(0.0)], [(150, 200), (150, 180)]);
}

#[test]
fn silence_is_a_failure_after_exactly_the_detection_time() {
    let mut pair = Pair::up();
    pair.b.mute = true;
    let deadline = pair.b.sent.last().unwrap().0 + Duration::from_millis(300);
    pair.at(2000.0);
    // B still hears A, and so learns at once that it is not heard.
    assert_eq!(pair.a.events, [(deadline, Event::Failed(B))]);
    assert_eq!(pair.b.events, [(deadline, Event::Failed(A))]);
    let last = pair.a.sent.last().unwrap().1;
    assert_eq!((last.diagnostic, last.your_discriminator), (Diagnostic::DETECTION_TIME_EXPIRED, 0));
    assert_eq!(pair.a.gaps(11.0), (750, 1000));

    pair.b.mute = false;
    assert_eq!(pair.at(2001.0).states(), [State::Up; 2]);
    assert_eq!(pair.a.happenings(), [Event::Failed(B), Event::Cleared(B)]);
}

#[test]
fn a_shutdown_is_no_failure_and_ends_one() {
    let mut pair = Pair::up();
    pair.b.bfd.shutdown(pair.now);
    assert_eq!(pair.at(20.0).states(), [State::Down, State::AdminDown]);
    assert_eq!((pair.a.happenings(), pair.b.happenings()), (vec![], vec![]));
    assert_eq!(pair.b.sent.last().unwrap().1.diagnostic, Diagnostic::ADMINISTRATIVELY_DOWN);

    let mut pair = Pair::up();
    pair.b.mute = true;
    pair.at(20.0).b.mute = false;
    pair.b.bfd.shutdown(pair.now);
    assert_eq!(pair.at(20.0).a.happenings(), [Event::Failed(B), Event::Cleared(B)]);
}

#[test]
fn a_restarted_peer_comes_back_under_a_new_discriminator() {
    let mut pair = Pair::up();
    pair.b = End::new(B.address, Settings::default(), 3);
    assert_eq!(pair.at(11.0).states(), [State::Up; 2]);
    assert_eq!(pair.a.happenings(), [Event::Failed(B), Event::Cleared(B)]);
    assert!(pair.b.bfd.counters().get(Counter::UnknownSession) > 0);
}

#[test]
fn a_neighbour_without_bfd_never_fails_and_is_forgotten() {
    let mut pair = Pair::new(Settings::default(), Settings::default());
    pair.b.bfd.set_device(PORT, None);
    pair.at(500.0).a.bfd.watch(at(500.0), B);
    assert_eq!(pair.at(1099.0).states(), [State::Down]);
    assert_eq!(pair.at(1100.0).states(), []);
    assert_eq!((pair.a.happenings(), pair.a.bfd.poll_timeout()), (vec![], None));
}

#[test]
fn a_port_that_goes_down_clears_its_failures() {
    let mut pair = Pair::up();
    pair.a.bfd.set_device(PORT, Some(&device(A.address)));
    assert_eq!(pair.states(), [State::Up; 2]);
    pair.b.mute = true;
    pair.at(20.0).a.bfd.set_device(PORT, None);
    pair.a.bfd.watch(pair.now, B);
    assert_eq!(pair.at(21.0).a.happenings(), [Event::Failed(B), Event::Cleared(B)]);
    assert_eq!((pair.a.states(), pair.a.bfd.poll_timeout()), (vec![], None));
}

#[test]
fn a_peer_watched_under_two_addresses_does_not_flap() {
    let mut pair = Pair::up();
    let mut twice = device(B.address);
    twice.addresses.push(Address { local: lan(3), ..twice.addresses[0] });
    pair.b.bfd.set_device(PORT, Some(&twice));
    pair.a.bfd.watch(pair.now, Neighbor { address: lan(3), ..B });
    assert_eq!(pair.at(30.0).states(), [State::Up, State::Down, State::Up]);
    assert_eq!((pair.a.happenings(), pair.b.happenings()), (vec![], vec![]));
}

#[test]
fn a_peer_can_ask_for_no_periodic_packets_and_is_still_watched() {
    for quiet in
        [Control { demand: true, ..HELLO }, Control { required_min_rx: Duration::ZERO, ..HELLO }]
    {
        let mut pair = Pair::new(Settings::default(), Settings::default());
        pair.b.mute = true;
        let your_discriminator = pair.at(0.0).a.sent[0].1.my_discriminator;
        let up = Control { state: State::Up, your_discriminator, ..quiet };
        let script = [Control { state: State::Init, ..up }, Control { is_final: true, ..up }];
        script
            .iter()
            .for_each(|control| pair.a.bfd.handle_packet(at(0.0), &from_b(control.encode())));
        pair.at(0.0).a.sent.clear();

        pair.at(2.0).a.bfd.handle_packet(at(2.0), &from_b(Control { poll: true, ..up }.encode()));
        let sent =
            pair.at(5.0).a.sent.iter().map(|(time, c)| (seconds(*time), c.state, c.is_final));
        assert_eq!(Vec::from_iter(sent), [(2.0, State::Up, true), (5.0, State::Down, false)]);
    }
}

#[test]
fn sessions_recover_from_any_spell_of_loss() {
    for seed in 0..50 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pair = Pair::up();
        for _ in 0..100 {
            (pair.a.mute, pair.b.mute) = (rng.bool(), rng.bool());
            pair.at(seconds(pair.now) + rng.f64());
        }
        (pair.a.mute, pair.b.mute) = (false, false);
        assert_eq!(pair.at(seconds(pair.now) + 5.0).states(), [State::Up; 2], "seed {seed}");
        let events = pair.a.happenings();
        assert!(!events.is_empty(), "seed {seed}");
        assert!(
            events.chunks(2).all(|it| it == [Event::Failed(B), Event::Cleared(B)]),
            "seed {seed}"
        );
    }
}
