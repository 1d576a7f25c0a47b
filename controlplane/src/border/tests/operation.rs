//! One border router, which owns `CORE`: restarts, reloads, the policy and damage.

use pith_ipc::Allowed;

use super::*;
use crate::fixtures::{damage, device, seal, settings, write};
use crate::network::{Change, Network};
use crate::policy::PortPolicy;

const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
const PEER: Neighbor = Neighbor { port: PORT, address: lan(9) };

struct Rig {
    border: Border,
    network: Network,
    now: Time,
    journal: BTreeMap<Subject, Memory>,
}

impl Rig {
    fn new() -> Self {
        let (mut network, now, journal) = <(Network, _, _)>::default();
        network.apply(Change::LocalAddresses([CORE, lan(5)].into()));
        network.apply(Change::Device(PORT, Some(device(lan(5)))));
        let mut rig = Self { border: Border::new(&settings()), network, now, journal };
        rig.restart();
        rig
    }

    fn restart(&mut self) -> Vec<Message> {
        self.border = Border::new(&settings());
        let footing = Footing { cores: [CORE].into(), ports: [(PORT, Some(lan(5)))].into() };
        self.border.set_footing(self.now, footing);
        self.border.recover(self.now, self.journal.values().cloned().collect());
        self.pass(0.0);
        self.sent()
    }

    /// Lets time go by, and says how many records were written.
    fn pass(&mut self, seconds: f64) -> usize {
        self.now = self.now + Duration::from_secs_f64(seconds);
        self.border.handle_timeout(Context { now: self.now, network: &self.network }, false);
        write(&mut self.journal, || self.border.poll_memory())
    }

    fn sent(&mut self) -> Vec<Message> {
        let packets = std::iter::from_fn(|| self.border.poll_transmit());
        packets.map(|it| Message::decode(Version::V2, &it.payload).unwrap().unwrap()).collect()
    }

    fn receive(&mut self, from: Ipv4Addr, to: Ipv4Addr, payload: Vec<u8>) -> usize {
        let packet = Packet::on_link(Protocol::Cbt, PORT, from, to, payload);
        self.border.handle_packet(Context { now: self.now, network: &self.network }, &packet);
        self.pass(0.0)
    }

    fn hear(&mut self, from: Ipv4Addr, message: &Message) -> usize {
        let to = if let Message::Report(_) = message { CORE } else { ALL_CBT_ROUTERS };
        self.receive(from, to, message.encode(Version::V2))
    }

    fn reload(&mut self, edit: impl FnOnce(&mut Settings, &mut PortPolicy)) {
        let (mut settings, mut port) = (settings(), PortPolicy::OPEN);
        edit(&mut settings, &mut port);
        self.border.reconfigure(
            self.now,
            &settings,
            &Policy { ports: vec![port], ..Policy::default() },
        );
        self.pass(0.0);
    }

    fn state(&self) -> (Option<Role>, usize) {
        (self.border.role(CORE), self.border.reported(GROUP).count())
    }
}

fn hello(rank: Rank, identity: Ipv4Addr) -> Message {
    Message::Hello { core: CORE, claim: (rank, identity) }
}

fn report(count: u8) -> Message {
    Message::Report(Report { group: GROUP, holdtime: 210, sources: (1..=count).map(lan).collect() })
}

#[test]
fn a_designated_router_stays_in_office_over_a_restart() {
    let mut rig = Rig::new();
    rig.pass(2.0);
    rig.hear(lan(1), &hello(Rank::Candidate, lan(1)));
    rig.hear(lan(1), &report(2));
    assert_eq!(rig.restart(), [hello(Rank::Designated, lan(5))]);
    assert_eq!(
        (rig.state(), rig.border.poll_reported()),
        ((Some(Role::Designated), 2), Some(GROUP))
    );
    rig.pass(420.0);
    assert_eq!((rig.state().1, rig.journal.len()), (0, 1));
}

#[test]
fn a_standby_stays_one_until_its_deputy_is_silent() {
    let mut rig = Rig::new();
    rig.hear(PEER.address, &hello(Rank::Designated, PEER.address));
    assert_eq!(rig.restart(), [hello(Rank::Candidate, lan(5))]);
    let roles = [5.9, 0.1].map(|seconds| (rig.pass(seconds), rig.state().0).1);
    assert_eq!(roles, [Some(Role::Standby(PEER)), Some(Role::Designated)]);
}

#[test]
fn a_refresh_writes_nothing() {
    let mut rig = Rig::new();
    for round in 0..10 {
        let written = rig.hear(PEER.address, &hello(Rank::Designated, PEER.address));
        assert_eq!(
            written + rig.hear(lan(1), &report(2)) + rig.pass(1.0),
            if round == 0 { 3 } else { 0 }
        );
    }
}

#[test]
fn limits_refuse_what_is_new_and_the_policy_ends_what_is_old() {
    let mut rig = Rig::new();
    rig.hear(PEER.address, &hello(Rank::Designated, PEER.address));
    rig.hear(lan(1), &report(2));
    rig.reload(|_, policy| (policy.limits.sources, policy.limits.neighbors) = (Some(1), 1));
    rig.hear(lan(1), &report(3));
    rig.hear(lan(1), &hello(Rank::Designated, lan(1)));
    assert_eq!(rig.state(), (Some(Role::Standby(PEER)), 2));
    rig.reload(|_, it| (it.join, it.neighbors) = (Allowed::Only(vec![]), Allowed::Only(vec![])));
    rig.hear(lan(1), &report(1));
    assert_eq!(rig.state(), (Some(Role::Electing), 0));
    for counter in [Counter::TooManyChannels, Counter::TooManyNeighbors, Counter::JoinRefused] {
        assert_eq!(rig.border.counters().get(counter), 1, "{counter:?}");
    }
}

#[test]
fn shorter_timers_apply_to_what_is_held() {
    let mut rig = Rig::new();
    rig.hear(PEER.address, &hello(Rank::Designated, PEER.address));
    rig.hear(lan(1), &report(2));
    rig.reload(|settings, _| {
        let timers = &mut settings.cbt.timers;
        (timers.holdtime, timers.echo_interval) = (HOLDTIME / 10, HOLDTIME / 30);
    });
    rig.pass(1.0);
    assert_eq!(rig.state(), (Some(Role::Designated), 0));
}

#[test]
fn a_port_that_retires_leaves_the_election() {
    let mut rig = Rig::new();
    rig.border.retire(PORT);
    assert_eq!(rig.sent(), [hello(Rank::Leaving, lan(5))]);
}

#[test]
fn a_hello_from_off_the_link_or_by_unicast_changes_nothing() {
    let (mut rig, payload) = (Rig::new(), hello(Rank::Designated, lan(1)).encode(Version::V2));
    rig.receive(Ipv4Addr::new(10, 9, 9, 9), ALL_CBT_ROUTERS, payload.clone());
    rig.receive(lan(1), lan(5), payload);
    assert_eq!(
        (rig.state().0, rig.border.counters().get(Counter::Misdirected)),
        (Some(Role::Electing), 2)
    );
}

#[test]
fn damaged_messages_leave_state_bounded_and_mortal() {
    let (mut rng, mut rig) = (fastrand::Rng::with_seed(1), Rig::new());
    rig.reload(|_, policy| (policy.limits.sources, policy.limits.neighbors) = (Some(20), 4));
    for _ in 0..10_000 {
        let (message, to) = match rng.bool() {
            true => (report(rng.u8(..5)), CORE),
            false => {
                (hello(Rank::from_repr(rng.u8(..5)).unwrap(), lan(rng.u8(..))), ALL_CBT_ROUTERS)
            }
        };
        let mut bytes = message.encode(Version::V2);
        damage(&mut rng, &mut bytes);
        seal(&mut bytes);
        if let Some(Ok(message)) = Message::decode(Version::V2, &bytes) {
            assert_eq!(
                Message::decode(Version::V2, &message.encode(Version::V2)),
                Some(Ok(message))
            );
        }
        rig.receive(lan(rng.u8(..)), to, bytes);
        rig.pass(rng.f64());
        assert!(rig.journal.len() <= 1 + 20 && rig.border.status()[0].peers.len() <= 4);
    }
    rig.pass(420.0);
    assert_eq!((rig.state(), rig.journal.len()), ((Some(Role::Designated), 0), 1));
}
