//! How many lines one call site may write.
//!
//! A site's first line opens a window. Lines beyond the window's share are only counted, and the
//! count is told when the window ends. Whoever asks for `debug` or `trace` gets all of those.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use log::{Level, Record};

/// How long a window is open.
pub const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u64 = 20;

/// The open windows, by file and line.
#[derive(Default)]
pub struct Limits(BTreeMap<(Option<&'static str>, Option<u32>), Window>);

struct Window {
    end: Instant,
    lines: u64,
    held: Option<Held>,
}

/// The lines that one window held back.
pub struct Held {
    pub level: Level,
    pub target: String,
    first: String,
    count: u64,
}

impl fmt::Display for Held {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = if self.count == 1 { "line" } else { "lines" };
        write!(out, "held back {} {lines} like this: {}", self.count, self.first)
    }
}

impl Limits {
    /// Counts a line, and says how many its site has held back with it: 0 lets it through.
    pub fn hold(&mut self, now: Instant, record: &Record<'_>) -> u64 {
        let (level, site) = (record.level(), (record.file_static(), record.line()));
        if level > Level::Info {
            return 0;
        }
        let window =
            self.0.entry(site).or_insert(Window { end: now + WINDOW, lines: 0, held: None });
        window.lines += 1;
        if window.lines <= LINES_PER_WINDOW {
            return 0;
        }
        let held = window.held.get_or_insert_with(|| Held {
            level,
            target: record.target().into(),
            first: record.args().to_string(),
            count: 0,
        });
        held.count += 1;
        held.count
    }

    /// Closes the windows that have ended.
    pub fn expire(&mut self, now: Instant) -> Vec<Held> {
        let ended = self.0.extract_if(.., |_, window| window.end <= now);
        ended.filter_map(|(_, window)| window.held).collect()
    }

    /// When the first window ends that has something to tell.
    pub fn next_expiry(&self) -> Option<Instant> {
        self.0.values().filter(|window| window.held.is_some()).map(|window| window.end).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed(limits: &mut Limits, now: Instant, level: Level, line: u32) -> usize {
        let mut record = Record::builder();
        let record = record.level(level).line(Some(line)).args(format_args!("no")).build();
        (0..100).filter(|_| limits.hold(now, &record) == 0).count()
    }

    #[test]
    fn each_site_has_its_share_and_tells_what_it_held_back() {
        let (mut limits, start) = (Limits::default(), Instant::now());
        let sites = [(Level::Warn, 1), (Level::Warn, 1), (Level::Warn, 2), (Level::Debug, 3)];
        let counts = sites.map(|(level, line)| passed(&mut limits, start, level, line));
        assert_eq!((counts, limits.next_expiry()), ([20, 0, 20, 100], Some(start + WINDOW)));
        assert!(limits.expire(start + WINDOW / 2).is_empty());
        let told = Vec::from_iter(limits.expire(start + WINDOW).iter().map(Held::to_string));
        assert_eq!(told, ["held back 180 lines like this: no", "held back 80 lines like this: no"]);
        assert_eq!(passed(&mut limits, start + WINDOW, Level::Warn, 1), 20);
    }
}
