//! Seeded random hosts, and seeded random damage.

use fastrand::Rng;

use super::*;
use crate::fixtures::{damage, seal};

const SOURCES: [u8; 5] = [1, 2, 3, 4, 5];

/// A version 3 host (RFC 3376, section 5) that answers at once, or a version 2 host.
#[derive(Default)]
struct Host {
    old: bool,
    exclude: bool,
    list: Vec<u8>,
}

impl Host {
    fn wants(&self, source: u8) -> bool {
        self.list.contains(&source) != self.exclude
    }

    fn change(&mut self, rng: &mut Rng, router: &mut Router) {
        let list = SOURCES.into_iter().filter(|_| !self.old && rng.u8(..3) == 0).collect();
        let before = std::mem::replace(self, Self { old: self.old, exclude: rng.bool(), list });
        if self.old {
            router.hear(
                HOST,
                if self.exclude { Message::V2Report(GROUP) } else { Message::Leave(GROUP) },
            );
        } else if self.exclude != before.exclude {
            router.record(if self.exclude { ToExclude } else { ToInclude }, &self.list);
        } else {
            let changed = SOURCES.into_iter().filter(|s| self.wants(*s) != before.wants(*s));
            let (allowed, blocked): (Vec<_>, Vec<_>) = changed.partition(|s| self.wants(*s));
            router.record(Allow, &allowed).record(Block, &blocked);
        }
    }

    fn answer(&self, query: &Query, router: &mut Router) {
        if self.old && self.exclude {
            router.hear(HOST, Message::V2Report(GROUP));
        } else if query.sources.is_empty() {
            router.record(if self.exclude { IsExclude } else { IsInclude }, &self.list);
        } else {
            let mut wanted = numbers(&query.sources);
            wanted.retain(|source| self.wants(*source));
            router.record(IsInclude, &wanted);
        }
    }
}

/// For each source, and one that nobody names: whether it is wanted, and whether it is forwarded.
fn verdicts(hosts: &[Host], router: &Router) -> impl Iterator<Item = (bool, bool)> {
    let filter = router.igmp.filter(PORT, GROUP);
    SOURCES.into_iter().chain([6]).map(move |source| {
        let forwarded = filter.as_ref().is_some_and(|it| it.allows(sources(&[source])[0]));
        (hosts.iter().any(|host| host.wants(source)), forwarded)
    })
}

#[test]
fn hosts_always_get_what_they_want_and_in_the_end_no_more() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut hosts: [Host; 3] = Default::default();
        hosts[0].old = seed % 4 == 0;
        let mut router = Router::new();
        for second in 0..1200 {
            router.at(second.into());
            if second < 400 && rng.u8(..8) == 0 {
                hosts[rng.usize(..3)].change(&mut rng, &mut router);
            }
            let served = verdicts(&hosts, &router).all(|(wanted, forwarded)| forwarded || !wanted);
            assert!(served, "seed {seed} at {second} s");
            for (_, query) in std::mem::take(&mut router.sent) {
                hosts.iter().for_each(|host| host.answer(&query, &mut router));
            }
        }
        assert!(verdicts(&hosts, &router).all(|(wanted, sent)| wanted == sent), "seed {seed}");
    }
}

fn any_message(rng: &mut Rng) -> Message {
    let group = Ipv4Addr::new(239, 1, 1, rng.u8(..12));
    let named = sources(&Vec::from_iter((0..rng.u8(..8)).map(|_| rng.u8(..16))));
    let version = rng.choice([Version::V1, Version::V2, Version::V3]).unwrap();
    match rng.u8(..24) {
        0 => Message::V1Report(group),
        1 => Message::V2Report(group),
        2 => Message::Leave(group),
        3 => Message::Query(general(version)),
        4 => Message::Query(Query { group, sources: named, ..general(version) }),
        _ => report(RecordKind::from_repr(rng.u8(1..=6)).unwrap(), group, named),
    }
}

#[test]
fn what_is_read_is_written_and_read_alike() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..5000 {
        let mut bytes = any_message(&mut rng).encode();
        if rng.bool() {
            damage(&mut rng, &mut bytes);
        }
        seal(&mut bytes);
        if let Ok(message) = Message::decode(&bytes) {
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }
}

#[test]
fn damaged_messages_leave_state_bounded_announced_and_mortal() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut router = Router::with(|settings| {
            (settings.max_groups, settings.igmp.max_sources) = (8, 6);
            settings.interfaces[0].igmp.fast_leave = seed % 4 == 0;
        });
        let mut announced = std::collections::BTreeMap::new();
        for _ in 0..1000 {
            let mut bytes = any_message(&mut rng).encode();
            if rng.bool() {
                damage(&mut rng, &mut bytes);
            }
            // Most damage is to get past the checksum.
            if rng.u8(..8) > 0 {
                seal(&mut bytes);
            }
            let from = rng.choice([ANY, US, HIGHER, if seed % 2 == 0 { HOST } else { LOWER }]);
            router.run_until(router.now + Duration::from_millis(rng.u64(..3000)));
            router.receive(&Packet::on_link(Protocol::Igmp, PORT, from.unwrap(), GROUP, bytes));

            for event in router.events.drain(..) {
                if let Event::Membership(port, group) = event {
                    announced.insert(group, router.igmp.filter(port, group));
                }
            }
            announced.retain(|_, filter| filter.is_some());
            let held =
                router.igmp.groups(PORT).map(|group| (group, router.igmp.filter(PORT, group)));
            assert_eq!(announced, held.collect(), "seed {seed}");
            let members = router.igmp.members(router.now, PORT, "");
            assert!(members.len() <= 8 && members.iter().all(|member| member.sources.len() <= 6));
        }
        // Longer than any querier can make a report hold.
        router.run_until(router.now + Duration::from_secs(240_000));
        assert_eq!(router.igmp.groups(PORT).count(), 0, "seed {seed}");
    }
}
