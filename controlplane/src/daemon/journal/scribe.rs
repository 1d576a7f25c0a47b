//! The thread that writes the journal, so that a disk can hold up nothing else.
//!
//! A second thread makes a shorter file whenever the journal has doubled, or has been lost. The file
//! under the journal's name is always complete up to its last frame: one that misses a write is
//! removed at once, and the frames are then kept in memory until another can be made.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::{error, info};

use super::format::{Contents, Header};
use super::uptime;
use crate::daemon::event::Event;

/// How much a journal may grow beyond twice its shortest form.
const SLACK: usize = 256 << 10;
/// Between attempts to replace a journal that was lost.
const RETRY: Duration = Duration::from_secs(2);

/// The compaction's stack, which stays allocated when it has ended.
const STACK: usize = 128 << 10;

/// What the loop asks for.
pub enum Order {
    /// Append these bytes, if any. With a number of strikes, also say that the writer is alive.
    Write(Vec<u8>, Option<u32>),
    Remove,
}

pub struct Scribe {
    path: PathBuf,
    header: Header,
    /// How many bytes of frames there are.
    length: usize,
    store: Store,
    /// The length at which the frames are to be compacted.
    limit: usize,
    compaction: Option<Compaction>,
    /// When to try again, after a failure.
    retry: Option<Instant>,
    events: Vec<Event>,
}

/// Where the frames are.
enum Store {
    /// Positioned at its end.
    File(File),
    Memory(Vec<u8>),
    /// The file failed, and they could not be read back from it.
    Lost,
}

struct Compaction {
    /// How many bytes of the frames it stands for.
    length: usize,
    thread: JoinHandle<(Vec<u8>, io::Result<File>)>,
}

impl Scribe {
    /// Carries on in a predecessor's file, which holds `frames`, or else makes one that does.
    pub fn new(path: PathBuf, header: Header, frames: Vec<u8>, file: Option<File>) -> Self {
        let (file, limit) = (file.map_or_else(|| create(&path, header, &frames), Ok), SLACK);
        let mut scribe = Self {
            path,
            header,
            length: frames.len(),
            store: Store::Memory(frames),
            limit,
            compaction: None,
            retry: None,
            events: Vec::new(),
        };
        match file {
            Ok(file) => scribe.store = Store::File(file),
            Err(error) => scribe.give_up(&error),
        }
        scribe
    }

    /// Carries out an order, and says what is to be counted.
    pub fn obey(&mut self, order: Order) -> Vec<Event> {
        match order {
            Order::Write(frame, strikes) => {
                self.write(&frame, strikes).unwrap_or_else(|error| self.give_up(&error));
                self.compact().unwrap_or_else(|error| self.give_up(&error));
            }
            Order::Remove => {
                self.withdraw(Store::Lost);
                drop(self.compaction.take().map(|compaction| compaction.thread.join()));
                let _ = fs::remove_file(draft(&self.path));
            }
        }
        std::mem::take(&mut self.events)
    }

    fn write(&mut self, frame: &[u8], strikes: Option<u32>) -> io::Result<()> {
        if let Some(strikes) = strikes {
            self.header = Header { alive: uptime(), strikes, ..self.header };
        }
        if let Store::File(file) = &mut self.store
            && let Err(error) = file.write_all(frame)
        {
            self.give_up(&error);
        }
        self.length += frame.len();
        match &mut self.store {
            Store::Memory(frames) => frames.extend(frame),
            Store::File(file) if strikes.is_some() => {
                file.write_all_at(&self.header.emit(), 0)?;
                if file.metadata()?.nlink() == 0 {
                    return Err(io::Error::other("it has been deleted"));
                }
            }
            Store::File(_) | Store::Lost => {}
        }
        Ok(())
    }

    /// Begins a compaction that is due, or puts the result of one in place.
    fn compact(&mut self) -> io::Result<()> {
        if let Some(done) = self.compaction.take_if(|it| it.thread.is_finished()) {
            let (frames, file) = done.thread.join().or(Err(io::Error::other("a thread failed")))?;
            let tail = self.frames_from(done.length)?;
            if let Err(error) = file.and_then(|file| self.install(file, &tail)) {
                self.give_up(&error);
                self.store = Store::Memory([&frames[..], &tail].concat());
            }
            (self.length, self.limit) = (frames.len() + tail.len(), 2 * frames.len() + SLACK);
            return Ok(());
        }
        let is_due = self.retry.map_or(self.length > self.limit, |at| at <= Instant::now());
        if is_due && self.compaction.is_none() {
            let (path, header, frames) = (draft(&self.path), self.header, self.frames_from(0)?);
            let thread = thread::Builder::new().name("pith-compact".into()).stack_size(STACK);
            let thread = thread.spawn(move || {
                let frames = Contents::parse(&frames).map(Contents::emit).unwrap_or(frames);
                let file = create(&path, header, &frames);
                (frames, file)
            })?;
            self.compaction = Some(Compaction { length: self.length, thread });
        }
        Ok(())
    }

    fn frames_from(&self, start: usize) -> io::Result<Vec<u8>> {
        let unreadable = || io::Error::other("it is unreadable");
        match &self.store {
            Store::File(file) => {
                let mut frames = vec![0; self.length - start];
                file.read_exact_at(&mut frames, (Header::SIZE + start) as u64)?;
                Ok(frames)
            }
            Store::Memory(frames) => frames.get(start..).map(<[u8]>::to_vec).ok_or_else(unreadable),
            Store::Lost => Err(unreadable()),
        }
    }

    fn install(&mut self, mut file: File, tail: &[u8]) -> io::Result<()> {
        file.write_all(tail)?;
        file.write_all_at(&self.header.emit(), 0)?;
        fs::rename(draft(&self.path), &self.path)?;
        self.store = Store::File(file);
        self.events.push(Event::JournalCompactions);
        if self.retry.take().is_some() {
            info!("{} is whole again", self.path.display());
        }
        Ok(())
    }

    fn give_up(&mut self, error: &io::Error) {
        if self.retry.replace(Instant::now() + RETRY).is_none() {
            let path = self.path.display();
            error!(
                "cannot write {path}: {error}; until that is mended, a restart rebuilds the trees"
            );
        }
        self.events.push(Event::JournalFailed);
        self.withdraw(self.frames_from(0).map_or(Store::Lost, Store::Memory));
        if self.compaction.is_none() {
            let _ = fs::remove_file(draft(&self.path));
        }
    }

    /// Empties and removes the file. Where neither step works, a successor cannot claim it either.
    fn withdraw(&mut self, instead: Store) {
        if let Store::File(file) = std::mem::replace(&mut self.store, instead) {
            let _ = file.set_len(0);
        }
        let _ = fs::remove_file(&self.path);
    }
}

fn draft(path: &Path) -> PathBuf {
    path.with_extension("new")
}

fn create(path: &Path, header: Header, frames: &[u8]) -> io::Result<File> {
    let _ = fs::remove_file(path);
    let mut file =
        File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(&header.emit())?;
    file.write_all(frames)?;
    Ok(file)
}
