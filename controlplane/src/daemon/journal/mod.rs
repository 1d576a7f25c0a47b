//! The file in which the router's [`Record`]s outlive the process.
//!
//! The loop hands each turn's records to the [`scribe`], and waits for them to be written before
//! anything of that turn leaves. Nothing is synchronised to the disk: the journal has only to
//! survive the process, not the machine. A scribe that is late is not waited for. Until it answers,
//! the changes stay in the router, where those to one subject coalesce.

mod format;
mod legacy;
mod scribe;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{fs, io, thread};

use log::warn;
use nix::time::{ClockId, clock_gettime};

use self::format::{Boot, Frame, Header};
use self::legacy::Legacy;
use self::scribe::{Order, Scribe};
use super::event::Event;
use super::numbering::Numbering;
use crate::journal::Record;
use crate::{Tally, Time};

const FILE: &str = "journal";
const UNKNOWN_BOOT: Boot = [0; 36];
/// The longest that a turn waits for the scribe: well within BFD's default detection time.
const PATIENCE: Duration = Duration::from_millis(50);
/// The same for the last order.
const LAST_PATIENCE: Duration = Duration::from_secs(1);
/// Between the looks for a late scribe's answer.
const LATE_POLL: Duration = Duration::from_millis(5);
/// Between the signs of life, and so the most by which a journal's age is overstated.
const BEAT: Duration = Duration::from_millis(250);
/// A journal with which a control plane has lived this long has no strike against it.
const ABSOLUTION: Duration = Duration::from_mins(5);

/// What a predecessor knew.
pub struct Recovered {
    pub numbering: Numbering,
    pub values: Vec<Vec<u8>>,
}

/// The loop's end.
pub struct Journal {
    orders: Sender<Order>,
    answers: Receiver<Vec<Event>>,
    is_late: bool,
    /// A numbering that has yet to be written.
    numbering: Option<Numbering>,
    strikes: u32,
    absolved: Time,
    next_beat: Time,
}

impl Journal {
    /// Takes over a predecessor's journal if that was alive within `stale_time`, or begins one.
    pub fn open(
        now: Time,
        run_dir: &Path,
        numbering: Numbering,
        stale_time: Option<Duration>,
    ) -> io::Result<(Self, Option<Recovered>)> {
        return_large_blocks();
        let (path, header) =
            (run_dir.join(FILE), Header { boot: boot(), alive: uptime(), strikes: 0 });
        let (mut scribe, strikes, recovered) =
            match Legacy::claim(&path, header, &numbering, stale_time) {
                Some(Legacy { file, frames, numbering, values, strikes }) => {
                    let scribe = Scribe::new(path, header, frames, Some(file));
                    (scribe, strikes, Some(Recovered { numbering, values }))
                }
                None => {
                    let first = Frame { numbering: Some(numbering), ..Frame::default() };
                    (Scribe::new(path, header, first.emit(), None), 0, None)
                }
            };
        Ok((Self::start(now, strikes, move |order| scribe.obey(order))?, recovered))
    }

    fn start(
        now: Time,
        strikes: u32,
        mut obey: impl FnMut(Order) -> Vec<Event> + Send + 'static,
    ) -> io::Result<Self> {
        let ((orders, taken), (given, answers)) = (mpsc::channel(), mpsc::channel());
        let work = move || taken.iter().try_for_each(|order| given.send(obey(order)));
        thread::Builder::new().name("pith-journal".into()).spawn(work)?;
        let absolved = now + ABSOLUTION;
        Ok(Self {
            orders,
            answers,
            is_late: false,
            numbering: None,
            strikes,
            absolved,
            next_beat: now,
        })
    }

    /// Has the next write say that the ports are now numbered so.
    pub fn renumber(&mut self, numbering: Numbering) {
        self.numbering = Some(numbering);
    }

    /// Writes a turn's records, and returns when to be called again at the latest. The first call
    /// says that the recovery has been survived.
    pub fn write(
        &mut self,
        now: Time,
        next: impl FnMut() -> Option<Record>,
        tally: &mut Tally<Event>,
    ) -> Time {
        if self.is_late && !self.hear(Duration::ZERO, tally) {
            return now + LATE_POLL;
        }
        let records = Vec::from_iter(std::iter::from_fn(next));
        let records = records.iter().map(|it| (&it.key[..], it.value.as_deref())).collect();
        let frame = Frame { numbering: self.numbering.take(), records };
        let is_news = frame.numbering.is_some() || !frame.records.is_empty();
        let beat = (now >= self.next_beat).then(|| {
            self.next_beat = now + BEAT;
            self.strikes *= u32::from(now < self.absolved);
            self.strikes
        });
        if is_news || beat.is_some() {
            let bytes = if is_news { frame.emit() } else { Vec::new() };
            let _ = self.orders.send(Order::Write(bytes, beat));
            if !self.hear(PATIENCE, tally) {
                tally.count(Event::JournalLate);
                warn!(
                    "the journal took more than {PATIENCE:?} to write; routing goes on ahead of it"
                );
                return now + LATE_POLL;
            }
        }
        self.next_beat
    }

    /// Says whether the scribe has answered.
    fn hear(&mut self, patience: Duration, tally: &mut Tally<Event>) -> bool {
        let answer = self.answers.recv_timeout(patience);
        self.is_late = answer.is_err();
        answer.into_iter().flatten().for_each(|event| tally.count(event));
        !self.is_late
    }

    /// Removes the journal, since the neighbours are about to be told to forget this router.
    pub fn remove(mut self) {
        self.finish(Order::Remove);
    }

    fn finish(&mut self, order: Order) {
        let _ = self.orders.send(order);
        for _ in 0..=u8::from(self.is_late) {
            let _ = self.answers.recv_timeout(LAST_PATIENCE);
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if thread::panicking() {
            self.finish(Order::Write(Vec::new(), Some(self.strikes + 1)));
        }
    }
}

/// Removes a predecessor's journal unread.
pub fn discard(run_dir: &Path) {
    let _ = fs::remove_file(run_dir.join(FILE));
}

/// Has glibc go on giving large blocks back to the kernel. By default it learns to keep those of a
/// compaction, which are as large as the journal.
#[allow(unsafe_code)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and changes only a threshold, under the allocator's own lock.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

fn boot() -> Boot {
    let text = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    text.first_chunk().copied().unwrap_or(UNKNOWN_BOOT)
}

/// Time asleep counts, as it does for the neighbours.
fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from)
}
