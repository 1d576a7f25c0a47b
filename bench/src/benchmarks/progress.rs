//! What a run is doing now, on standard error.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr};
use std::time::Instant;

/// On a terminal, one line that is rewritten. Elsewhere, a line for each step.
#[derive(Debug)]
pub struct Progress {
    start: Instant,
    terminal: bool,
}

impl Progress {
    /// Starts the clock.
    pub fn start() -> Self {
        Self { start: Instant::now(), terminal: stderr().is_terminal() }
    }

    /// Says what is about to be measured.
    pub fn step(&self, what: impl Display) {
        let seconds = self.start.elapsed().as_secs();
        let line = format!("[{}:{:02}] {what}", seconds / 60, seconds % 60);
        // Wrapping is turned off for the line, or a narrow terminal could not rewrite it.
        let _ = match self.terminal {
            true => write!(stderr(), "\r\x1b[K\x1b[?7l{line}\x1b[?7h"),
            false => writeln!(stderr(), "{line}"),
        };
    }

    /// Makes way for other output.
    pub fn clear(&self) {
        if self.terminal {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }
}
