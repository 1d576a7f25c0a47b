//! Every contender at every fan-out and size, in interleaved rounds.
//!
//! A contender is started afresh for each turn, so no luck in where its memory lies lasts longer.

use std::path::Path;

use anyhow::Result;

use super::{Priority, Rig};
use crate::benchmarks::{Contender, Options, Progress, Section, Suite, interleave};

/// One measurement, and how to make it.
pub struct Comparison<T> {
    /// The suite, for the progress line.
    pub suite: Suite,
    /// The priority of a contender's driver.
    pub priority: fn(Contender) -> Priority,
    /// Measures the running contender with frames of one size.
    pub measure: fn(&mut Rig<'_>, usize) -> Result<T>,
}

/// The results at one fan-out and size.
pub struct Case<T> {
    /// Its name in reports.
    pub name: String,
    /// The outputs.
    pub fanout: usize,
    /// Each contender's rounds.
    pub results: Vec<(Contender, Vec<T>)>,
}

impl<T: Copy> Comparison<T> {
    /// Measures every case that the options name, and notes the conditions in `section`.
    pub fn run(
        &self,
        pith: &Path,
        options: &Options,
        progress: &Progress,
        section: &mut Section,
    ) -> Result<Vec<Case<T>>> {
        let (Self { suite, priority, measure }, rounds) = (self, options.rounds);
        let mut cases = Vec::new();
        for fanout in options.fanouts() {
            let mut rig = Rig::new(pith, options, fanout)?;
            if cases.is_empty() {
                section.note(rig.describe());
                section.note(options.describe_rounds());
            }
            let turns = interleave(rounds, &options.contenders, |contender, round| {
                let name = contender.name();
                progress.step(format!("{suite}: fan-out {fanout}, round {round}/{rounds}, {name}"));
                let _running = rig.start(*contender, priority(*contender))?;
                options
                    .sizes
                    .iter()
                    .map(|size| measure(&mut rig, *size))
                    .collect::<Result<Vec<_>>>()
            })?;
            for (index, size) in options.sizes.iter().enumerate() {
                let of_size =
                    |turns: &Vec<Vec<T>>| turns.iter().map(|sizes| sizes[index]).collect();
                let results = options.contenders.iter().copied().zip(turns.iter().map(of_size));
                let name = format!("fan-out {fanout}, {size} B");
                cases.push(Case { name, fanout, results: results.collect() });
            }
        }
        Ok(cases)
    }
}
