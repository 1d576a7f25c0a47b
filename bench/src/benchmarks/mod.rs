//! The benchmarks behind `pith bench`. docs/performance.md gives their method.
//!
//! A suite is a function from [`Options`] to [`Section`]s. Those that compare contenders do so in
//! [`interleave`]d rounds.

mod options;
mod progress;
mod report;
mod rounds;

pub use options::{Cable, Contender, Options, Suite};
pub use progress::Progress;
pub use report::{Column, Machine, Report, Row, Section, Style, Target};
pub use rounds::{Sample, interleave};
