//! The thread that writes the journal, so that a disk can hold up nothing else.
//!
//! It keeps a copy of the frames. From that, a second thread makes a shorter file whenever the
//! journal has doubled, or has been lost. The file under the journal's name is always complete up
//! to its last frame: one that misses a write is removed at once.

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

/// What the loop asks for.
pub enum Order {
    /// Append these bytes, if any. With a number of strikes, also say that the writer is alive.
    Write(Vec<u8>, Option<u32>),
    Remove,
}

pub struct Scribe {
    path: PathBuf,
    header: Header,
    frames: Vec<u8>,
    /// Positioned at its end.
    file: Option<File>,
    /// The length of `frames` at which they are to be compacted.
    limit: usize,
    compaction: Option<Compaction>,
    /// When to try again, after a failure.
    retry: Option<Instant>,
    events: Vec<Event>,
}

struct Compaction {
    /// How much of `frames` it stands for.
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
            frames,
            file: None,
            limit,
            compaction: None,
            retry: None,
            events: Vec::new(),
        };
        match file {
            Ok(file) => scribe.file = Some(file),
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
                self.withdraw();
                drop(self.compaction.take().map(|compaction| compaction.thread.join()));
                let _ = fs::remove_file(draft(&self.path));
            }
        }
        std::mem::take(&mut self.events)
    }

    fn write(&mut self, frame: &[u8], strikes: Option<u32>) -> io::Result<()> {
        self.frames.extend(frame);
        if let Some(strikes) = strikes {
            self.header = Header { alive: uptime(), strikes, ..self.header };
        }
        let Some(file) = &mut self.file else { return Ok(()) };
        file.write_all(frame)?;
        if strikes.is_some() {
            file.write_all_at(&self.header.emit(), 0)?;
            if file.metadata()?.nlink() == 0 {
                return Err(io::Error::other("it has been deleted"));
            }
        }
        Ok(())
    }

    /// Begins a compaction that is due, or puts the result of one in place.
    fn compact(&mut self) -> io::Result<()> {
        if let Some(done) = self.compaction.take_if(|it| it.thread.is_finished()) {
            let (frames, file) = done.thread.join().or(Err(io::Error::other("a thread failed")))?;
            let tail = self.frames.split_off(done.length);
            self.limit = 2 * frames.len() + SLACK;
            self.frames = [&frames[..], &tail].concat();
            return self.install(file?, &tail);
        }
        let is_due =
            self.frames.len() > self.limit || self.retry.is_some_and(|at| at <= Instant::now());
        if is_due && self.compaction.is_none() {
            let (path, header, frames) = (draft(&self.path), self.header, self.frames.clone());
            let thread = thread::Builder::new().name("pith-compact".into()).spawn(move || {
                let frames = Contents::parse(&frames).map(Contents::emit).unwrap_or(frames);
                let file = create(&path, header, &frames);
                (frames, file)
            })?;
            self.compaction = Some(Compaction { length: self.frames.len(), thread });
        }
        Ok(())
    }

    fn install(&mut self, mut file: File, tail: &[u8]) -> io::Result<()> {
        file.write_all(tail)?;
        file.write_all_at(&self.header.emit(), 0)?;
        fs::rename(draft(&self.path), &self.path)?;
        self.file = Some(file);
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
        self.withdraw();
        if self.compaction.is_none() {
            let _ = fs::remove_file(draft(&self.path));
        }
    }

    /// Where neither step works, a successor cannot claim the journal either.
    fn withdraw(&mut self) {
        let _ = self.file.take().map(|file| file.set_len(0));
        let _ = fs::remove_file(&self.path);
    }
}

fn draft(path: &Path) -> PathBuf {
    path.with_extension("new")
}

fn create(path: &Path, header: Header, frames: &[u8]) -> io::Result<File> {
    let _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(&header.emit())?;
    file.write_all(frames)?;
    Ok(file)
}
