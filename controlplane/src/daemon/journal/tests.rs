use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Instant;

use tempfile::TempDir;

use super::format::{Contents, Fault};
use super::*;

const MINUTE: Option<Duration> = Some(Duration::from_mins(1));

fn numbering(version: u8) -> Numbering {
    Numbering { version, ports: vec![("a".into(), "cbt".into())] }
}

struct Rig {
    dir: TempDir,
    path: PathBuf,
    tally: Tally<Event>,
    now: Time,
}

impl Rig {
    /// A journal whose one value is 7, and whose writer has been killed.
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(FILE);
        let mut rig = Self { dir, path, tally: Tally::default(), now: Time::ZERO };
        let (mut journal, nothing) = rig.open();
        assert_eq!(nothing, None);
        rig.write(&mut journal, &[(1, Some(5)), (2, Some(6))]);
        rig.write(&mut journal, &[(1, None), (2, Some(7))]);
        rig
    }

    fn open(&self) -> (Journal, Option<Vec<u8>>) {
        let (journal, found) =
            Journal::open(self.now, self.dir.path(), numbering(2), MINUTE).unwrap();
        (journal, found.map(|found| found.values.iter().map(|value| value[0]).collect()))
    }

    fn write(&mut self, journal: &mut Journal, records: &[(u8, Option<u8>)]) {
        let mut records = records.iter().map(|(key, value)| Record {
            key: vec![*key],
            value: value.map(|value| vec![value; 1000]),
        });
        self.now = self.now + BEAT;
        journal.write(self.now, || records.next(), &mut self.tally);
        assert!(!journal.is_late || journal.hear(Duration::from_secs(30), &mut self.tally));
    }

    fn write_until(&mut self, journal: &mut Journal, event: Event, count: u64) {
        let start = Instant::now();
        while self.tally.get(event) < count {
            assert!(start.elapsed() < Duration::from_secs(30), "no {event:?}");
            self.write(journal, &[]);
            thread::sleep(LATE_POLL);
        }
    }

    fn edit(&self, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(&self.path).unwrap();
        change(&mut bytes);
        fs::write(&self.path, bytes).unwrap();
    }

    fn edit_header(&self, change: impl FnOnce(&mut Header)) {
        self.edit(|bytes| {
            let mut header = Header::parse(bytes).unwrap();
            change(&mut header);
            bytes[..Header::SIZE].copy_from_slice(&header.emit());
        });
    }
}

#[test]
fn a_successor_gets_the_last_values_unless_the_stop_was_clean() {
    let rig = Rig::new();
    assert_eq!(fs::metadata(&rig.path).unwrap().permissions().mode() & 0o777, 0o600);
    let (journal, values) = rig.open();
    assert_eq!(values, Some(vec![7]));
    journal.remove();
    assert_eq!(fs::read_dir(&rig.dir).unwrap().count(), 0);
}

#[test]
fn a_torn_turn_is_left_out_whole_and_written_over() {
    let mut rig = Rig::new();
    rig.edit(|bytes| bytes.truncate(bytes.len() - 1));
    let (mut journal, values) = rig.open();
    assert_eq!(values, Some(vec![5, 6]));
    rig.write(&mut journal, &[(3, Some(8))]);
    assert_eq!(rig.open().1, Some(vec![5, 6, 8]));
}

#[test]
fn any_cut_is_a_torn_tail_and_any_changed_bit_is_damage() {
    let first = Frame { numbering: Some(numbering(2)), records: Vec::new() }.emit();
    let frames =
        [first.clone(), Frame { numbering: None, records: vec![(b"k", Some(b"v"))] }.emit()]
            .concat();
    for cut in first.len()..frames.len() {
        assert_eq!(Contents::parse(&frames[..cut]).unwrap().length, first.len());
    }
    for bit in 0..frames.len() * 8 {
        let mut changed = frames.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Contents::parse(&changed), Err(Fault::Damaged));
    }
}

#[test]
fn a_journal_that_is_old_foreign_or_exposed_is_not_believed() {
    let spoilers: [fn(&Rig); 5] = [
        |rig| rig.edit_header(|header| header.boot[0] ^= 1),
        |rig| rig.edit(|bytes| bytes[8] += 1),
        |rig| rig.edit(|bytes| bytes[50] ^= 1),
        |rig| rig.edit(Vec::clear),
        |rig| fs::set_permissions(&rig.path, fs::Permissions::from_mode(0o666)).unwrap(),
    ];
    for spoil in spoilers {
        let rig = Rig::new();
        spoil(&rig);
        assert_eq!(rig.open().1, None);
    }
    let is_used = |version, stale_time| {
        let rig = Rig::new();
        rig.edit_header(|header| header.alive = Duration::ZERO);
        Journal::open(Time::ZERO, rig.dir.path(), numbering(version), stale_time)
            .unwrap()
            .1
            .is_some()
    };
    let cases = [is_used(2, None), is_used(3, None), is_used(2, Some(Duration::from_millis(1)))];
    assert_eq!(cases, [true, false, false]);
}

#[test]
fn deaths_in_recovery_and_panics_count_against_a_journal_but_kills_do_not() {
    let mut rig = Rig::new();
    for _ in 0..10 {
        let (mut journal, values) = rig.open();
        assert_eq!(values, Some(vec![7]));
        rig.write(&mut journal, &[]);
    }
    let (mut journal, _) = rig.open();
    rig.write(&mut journal, &[]);
    let died = thread::spawn(move || {
        let _journal = journal;
        panic!("of what it recovered");
    });
    assert!(died.join().is_err());
    assert_eq!([(); 3].map(|()| rig.open().1.is_some()), [true, true, false]);
    assert!(rig.path.with_extension("bad").exists());
}

#[test]
fn churn_does_not_make_it_grow() {
    let mut rig = Rig::new();
    let (mut journal, _) = rig.open();
    for round in 1..=5 {
        (0..=255).for_each(|value| rig.write(&mut journal, &[(1, Some(value)), (3, Some(value))]));
        rig.write_until(&mut journal, Event::JournalCompactions, round);
    }
    assert!(fs::metadata(&rig.path).unwrap().len() < 1 << 20);
    assert_eq!(rig.open().1, Some(vec![255, 7, 255]));
}

#[test]
fn a_journal_that_missed_a_write_is_withdrawn_until_it_is_whole_again() {
    let mut rig = Rig::new();
    let header = Header { boot: boot(), alive: uptime(), strikes: 0 };
    let frames = fs::read(&rig.path).unwrap().split_off(Header::SIZE);
    let unwritable = fs::File::open(&rig.path).unwrap();
    let mut scribe = Scribe::new(rig.path.clone(), header, frames, Some(unwritable));
    let mut journal = Journal::start(rig.now, 0, move |order| scribe.obey(order)).unwrap();
    rig.write(&mut journal, &[(3, Some(8))]);
    assert!(rig.tally.get(Event::JournalFailed) == 1 && !rig.path.exists());
    rig.write_until(&mut journal, Event::JournalCompactions, 1);
    assert_eq!(rig.open().1, Some(vec![7, 8]));
}

#[test]
fn a_hung_disk_is_waited_for_once_and_given_nothing_more() {
    let (release, hung) = mpsc::channel::<()>();
    let mut journal =
        Journal::start(Time::ZERO, 0, move |_| hung.iter().map(|()| Event::Sent).collect())
            .unwrap();
    let mut tally = Tally::default();
    journal.write(Time::ZERO, || None, &mut tally);
    journal.write(Time::ZERO + BEAT, || panic!("a record was taken"), &mut tally);
    assert_eq!(tally.get(Event::JournalLate), 1);
    drop(release);
    assert!(journal.hear(Duration::from_secs(30), &mut tally));
}
