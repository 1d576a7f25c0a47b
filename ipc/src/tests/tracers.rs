//! Tracers that meet, die and stall.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use crate::session::Shared;
use crate::trace::{self, Audience, Feed, Filter, Record, TraceError, Tracer};

#[test]
fn records_of_all_workers_come_in_order_of_time_up_to_the_count() {
    let shared = Shared::create(1, 2).unwrap();
    let mut feeds = Feed::all(&shared.region);
    let mut tracer = Tracer::arm(&shared, Filter { count: 3, ..Filter::default() }).unwrap();
    assert!(feeds[0].is_stale());
    feeds.iter_mut().for_each(Feed::refresh);
    for (second, worker) in (0..).zip([1, 0, 1, 0]) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        feeds[worker].send(Audience::Matching, &Record { time, worker, ..Record::default() }, None);
    }
    let read = std::iter::from_fn(|| tracer.poll().unwrap()).map(|record| record.worker);
    assert_eq!(Vec::from_iter(read), [1, 0, 1]);
    drop(tracer);
    assert_eq!(Tracer::arm(&shared, Filter::default()).unwrap().poll(), Ok(None));
}

#[test]
fn a_living_tracer_keeps_its_place_and_a_stalled_one_is_forgotten() {
    let (shared, filter) = (Shared::create(1, 1).unwrap(), Filter::default());
    let (mut first, refused) = (Tracer::arm(&shared, filter).unwrap(), AtomicBool::new(false));
    let mut glance = Tracer::glance(&shared, filter).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !refused.load(Relaxed) {
                assert_eq!(first.wait(Duration::from_millis(5)), Ok(None));
            }
        });
        let second = Tracer::arm(&shared, filter).err();
        refused.store(true, Relaxed);
        assert_eq!(second, Some(TraceError::Busy));
    });

    let (mut feed, start) = (Feed::all(&shared.region).remove(0), Instant::now());
    feed.refresh();
    assert!(feed.is_armed());
    while feed.is_armed() {
        assert!(start.elapsed() < Duration::from_secs(30));
        std::thread::sleep(Duration::from_millis(50));
        feed.refresh();
    }
    assert_eq!(trace::filters(&shared.region), []);
    let mut second = Tracer::arm(&shared, filter).unwrap();
    assert_eq!(first.poll(), Err(TraceError::Displaced));
    drop(first);
    assert_eq!((second.poll(), glance.poll(), glance.has_lapsed()), (Ok(None), Ok(None), true));
    assert_eq!(trace::filters(&shared.region).len(), 2);
}
