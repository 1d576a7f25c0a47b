//! Whatever the other side writes, reading it neither panics nor yields nonsense.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::activity::{self, Load, Recorder, Traffic};
use crate::channel::{FrameReceiver, SignalReceiver, UpdateReceiver};
use crate::counters::Counter;
use crate::memory::Words;
use crate::session::Shared;
use crate::trace::{self, Feed};
use crate::*;

const PORTS: usize = 4;

fn samples() -> Vec<Update> {
    let (groups, address) = ("239.1.0.0/16".parse().unwrap(), Ipv4Addr::new(192, 0, 2, 1));
    let (port, link) = (PortId(3), LinkId(2000));
    let entry = Entry {
        accept: vec![LinkId(0), link],
        outputs: vec![LinkId(1), LinkId(3), LinkId::REGISTER],
        senders: Senders::Tunnel(link),
        carried: vec![port],
        meter: Some(Meter(9)),
        switch: Some((LinkId(0), vec![LinkId(2)])),
        ..Entry::default()
    };
    let send = Allowed::Only(vec![groups]);
    vec![
        Update::Entry(Key::Pim { group: groups, source: address.into() }, Some(entry)),
        Update::Adjacency(link, Some(Adjacency::Peer { port, mac: Mac([2; 6]) })),
        Update::Rendezvous(groups, Some(Rendezvous { cores: vec![address], hash_mask_len: 30 })),
        Update::Homes(vec![(address.into(), Home::Inside)]),
        Update::Listeners(vec![(port, groups.addr())]),
        Update::Guard(port, Some(Guard { send, boundary: vec![groups] })),
        Update::StaleTime(Some(Duration::from_secs(60))),
    ]
}

#[test]
fn a_damaged_update_is_refused_or_is_one_that_could_have_been_sent() {
    let (mut random, mut bytes, mut taken) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
    for sample in samples().iter().cycle().take(50_000) {
        sample.encode(&mut bytes).unwrap();
        assert_eq!(Update::decode(&bytes, PORTS).as_ref(), Ok(sample));
        let at = random.usize(..bytes.len());
        match random.u8(..4) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            _ => bytes[at] = random.u8(..),
        }
        let Ok(update) = Update::decode(&bytes, PORTS) else { continue };
        if let Update::Entry(_, Some(entry)) = &update {
            assert!(entry.ports().all(|port| port.index() < PORTS) && entry.outputs.is_sorted());
        }
        update.encode(&mut bytes).unwrap();
        assert_eq!(Update::decode(&bytes, PORTS), Ok(update));
        taken += 1;
    }
    assert!((5000..45_000).contains(&taken), "{taken}");
}

#[test]
fn memory_full_of_junk_is_read_to_an_end() {
    let (shared, mut random) = (Shared::create(PORTS, 1).unwrap(), fastrand::Rng::with_seed(2));
    let (region, words) = (&shared.region, Words::map(shared.region.file()).unwrap());
    // Small numbers pass for indices and lengths, and large ones overflow.
    for most in [1 << 6, 1 << 15, u64::MAX] {
        words.iter().for_each(|word| word.store(random.u64(..=most), Relaxed));
        let mut updates = UpdateReceiver::new(region);
        assert!((0..1 << 15).any(|_| updates.receive() == Ok(None)));
        let (frames, signals) =
            (&mut FrameReceiver::all(region)[0], &mut SignalReceiver::all(region)[0]);
        assert!((0..1 << 15).any(|_| frames.receive() == Ok(None)));
        assert!((0..1 << 15).any(|_| signals.receive() == Ok(None)));

        let (flow, earlier) = ((Ipv4Addr::LOCALHOST, Ipv4Addr::BROADCAST), Traffic::read(region));
        Recorder::all(region)[0].dropped(flow, PortId(1), Counter::NoEntry, (1, 1));
        assert!(activity::drops(region).iter().any(|it| (it.source, it.group) == flow));
        assert_eq!(Traffic::read(region).since(&earlier), []);
        assert_eq!(Load::all(region)[0].since(Load::all(region)[0]), None);

        let mut feed = Feed::all(region).remove(0);
        feed.refresh();
        let answered = std::iter::from_fn(|| {
            feed.question().map(|(asker, ..)| feed.send(asker, &trace::Record::default(), None))
        });
        assert!(answered.take(5).count() < 5);
        let mut tracer = trace::Tracer::arm(&shared, trace::Filter::default()).unwrap();
        assert_eq!((tracer.poll(), tracer.lost()), (Ok(None), 0));
    }
}
