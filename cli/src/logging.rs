//! The log: one line of plain text per event, on standard error.
//!
//! `RUST_LOG` chooses the lines, or else the configuration's level does. Each call site has a
//! [`limit`], so protocol code may log whatever a peer causes. A router's processes [`detach`] the
//! log, and from then on never wait for its reader.

mod limit;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::sys::signal::{SigSet, SigmaskHow};

use self::limit::Limits;
use crate::terminal::plain;

/// The lines that may wait for a slow reader.
const BACKLOG: usize = 1024;
/// How long a process that ends waits for that reader.
const LAST_WORDS: Duration = Duration::from_millis(500);
/// From then until it is ended by force.
const EXIT_SECONDS: u32 = 2;

static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger {
    filter: (std::env::var("RUST_LOG").ok().filter(|filters| !filters.is_empty()))
        .map(|filters| env_logger::Builder::new().parse_filters(&filters).build()),
    is_journal: is_journal(),
    limits: Mutex::default(),
    queue: OnceLock::new(),
    lost: AtomicU64::new(0),
});

/// Starts logging at `info`, unless the environment says otherwise.
pub fn start() {
    if log::set_logger(&*LOGGER).is_ok() {
        set_level(LevelFilter::Info);
    }
}

/// Sets the level, unless the environment says otherwise.
pub fn set_level(level: LevelFilter) {
    log::set_max_level(LOGGER.filter.as_ref().map_or(level, env_logger::Logger::filter));
}

/// Leaves the writing to a thread, which takes no signal and calls `prepare` first.
pub fn detach(prepare: fn()) -> Result<Detached> {
    let (queue, lines) = mpsc::sync_channel(BACKLOG);
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let thread = std::thread::Builder::new().name("pith-log".into()).spawn(move || {
        prepare();
        LOGGER.write_from(&lines);
    });
    mask.thread_set_mask()?;
    thread.context("cannot start the log's thread")?;
    LOGGER.queue.get_or_init(|| queue);
    std::panic::set_hook(Box::new(|panic| {
        let trace =
            Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
        let report = format!("{panic}\n{}", trace.map(|it| it.to_string()).unwrap_or_default());
        for line in report.lines() {
            LOGGER.send(Job::Write(LOGGER.line(Level::Error, module_path!(), line)));
        }
    }));
    Ok(Detached)
}

/// To be dropped last, as the process ends. It flushes the log.
#[must_use]
pub struct Detached;

impl Drop for Detached {
    fn drop(&mut self) {
        LOGGER.flush();
        // An error may yet be printed. A plane that hung on that would never be restarted.
        nix::unistd::alarm::set(EXIT_SECONDS);
    }
}

/// Whether standard error is the stream that `JOURNAL_STREAM` names (systemd.exec(5)).
fn is_journal() -> bool {
    let ours = nix::sys::stat::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM") == Ok(ours))
}

struct Logger {
    filter: Option<env_logger::Logger>,
    is_journal: bool,
    limits: Mutex<Limits>,
    queue: OnceLock<SyncSender<Job>>,
    /// The lines for which the queue had no room.
    lost: AtomicU64,
}

enum Job {
    Write(String),
    /// A call site has begun to hold lines back, which must be told even if no more come.
    Watch,
    /// The sender is dropped once all before it is written.
    Flush(#[expect(dead_code, reason = "it is only dropped")] SyncSender<()>),
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.enabled(metadata))
    }

    fn log(&self, record: &Record<'_>) {
        if self.filter.as_ref().is_some_and(|filter| !filter.matches(record)) {
            return;
        }
        let now = Instant::now();
        self.summaries(now).for_each(|line| self.send(Job::Write(line)));
        let held = self.limits().hold(now, record);
        match held {
            0 => self.send(Job::Write(self.line(record.level(), record.target(), record.args()))),
            1 => self.send(Job::Watch),
            _ => {}
        }
    }

    fn flush(&self) {
        let summaries = self.summaries(Instant::now() + limit::WINDOW);
        summaries.for_each(|line| self.send(Job::Write(line)));
        let (done, waiting) = mpsc::sync_channel(0);
        self.send(Job::Flush(done));
        let _ = waiting.recv_timeout(LAST_WORDS);
    }
}

impl Logger {
    fn limits(&self) -> MutexGuard<'_, Limits> {
        self.limits.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn summaries(&self, now: Instant) -> impl Iterator<Item = String> {
        let ended = self.limits().expire(now);
        ended.into_iter().map(|held| self.line(held.level, &held.target, &held))
    }

    fn line(&self, level: Level, target: &str, message: impl Display) -> String {
        let part = target.split("::").next().unwrap_or_default().trim_start_matches("pith_");
        let message = plain(&message.to_string());
        if self.is_journal {
            // syslog's priorities. The journal adds the time.
            let priority = [3, 4, 6, 7, 7][level as usize - Level::Error as usize];
            return format!("<{priority}>{part}: {message}\n");
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        format!("{time} {level:<5} {part}: {message}\n")
    }

    fn send(&self, job: Job) {
        match self.queue.get() {
            Some(queue) => drop(self.lost.fetch_add(queue.try_send(job).is_err().into(), Relaxed)),
            None => write(job),
        }
    }

    fn write_from(&self, jobs: &Receiver<Job>) {
        loop {
            let due = self.limits().next_expiry();
            let wait = due.map_or(Duration::MAX, |due| due.duration_since(Instant::now()));
            match jobs.recv_timeout(wait) {
                Ok(job) => write(job),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.summaries(Instant::now()).map(Job::Write).for_each(write);
            if let lost @ 1.. = self.lost.swap(0, Relaxed) {
                let message = format!("{lost} lines were lost, because nothing read the log");
                write(Job::Write(self.line(Level::Warn, module_path!(), message)));
            }
        }
    }
}

fn write(job: Job) {
    if let Job::Write(line) = job {
        // There is nowhere else to say that the log has gone.
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_one_line_of_plain_text() {
        let logger = |is_journal| Logger {
            filter: None,
            is_journal,
            limits: Mutex::default(),
            queue: OnceLock::new(),
            lost: AtomicU64::new(0),
        };
        let line = |is_journal| {
            logger(is_journal).line(Level::Warn, "pith_ipc::ring", "é\u{1b}[2J\n\u{9b}\u{202e}")
        };
        assert_eq!(line(true), "<4>ipc: é\\u{1b}[2J\\n\\u{9b}\\u{202e}\n");
        assert!(line(false).ends_with("Z WARN  ipc: é\\u{1b}[2J\\n\\u{9b}\\u{202e}\n"));
    }
}
