//! Whether a process keeps gaining memory or descriptors.
//!
//! Its samples so far are cut into quarters, and the first is left to warming up. It grows if the
//! least of each later quarter exceeds that of the one before. So a passing peak is not growth, and
//! neither is a single step, such as a table's doubling. However slowly it gains, its total since the
//! first sample is bounded too.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};
use serde::Serialize;

use super::{Check, Violation};

/// With fewer samples than this, a process is not judged.
const LEAST_SAMPLES: usize = 12;
/// What a process may gain from quarter to quarter, as its allocator warms up and clients come by.
const SLACK_KIB: u64 = 256;
const SLACK_DESCRIPTORS: u64 = 1;
/// With offload, each set of outputs that is in use holds a descriptor.
const SLACK_FANOUTS: u64 = 4;
/// How many times that it may gain in its whole life.
const TOTAL_SLACKS: u64 = 4;

/// The most that any process has gained between the second quarter of its samples and the last.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Summary {
    /// The processes that lived long enough.
    pub processes_judged: usize,
    /// Anonymous resident memory.
    pub most_kib: u64,
    /// Open descriptors.
    pub most_descriptors: u64,
}

#[derive(Debug, Default)]
struct Samples(Vec<u64>);

impl Samples {
    /// The least of each quarter but the first.
    fn floors(&self) -> Option<[u64; 3]> {
        let quarters = self.0.rchunks_exact((self.0.len() / 4).max(1));
        let mut floors = quarters.filter_map(|quarter| quarter.iter().copied().min());
        let [fourth, third, second] = [floors.next()?, floors.next()?, floors.next()?];
        (self.0.len() >= LEAST_SAMPLES).then_some([second, third, fourth])
    }

    fn gain(&self) -> Option<u64> {
        self.floors().map(|[second, _, fourth]| fourth.saturating_sub(second))
    }

    fn add(&mut self, sample: u64, slack: u64, check: Check, what: &str) -> Result<(), Violation> {
        self.0.push(sample);
        let Some([a, b, c]) = self.floors() else { return Ok(()) };
        let first = self.0[0];
        let grows = (a + slack < b && b + slack < c) || first + TOTAL_SLACKS * slack < c;
        check.require(!grows, || format!("{what} rose from {first} by {a} and {b} to {c}"))
    }
}

/// The memory and the descriptors of each process that there has been.
#[derive(Debug, Default)]
pub struct Growth {
    processes: BTreeMap<(String, u32), [Samples; 2]>,
    offload: bool,
}

impl Growth {
    pub fn new(offload: bool) -> Self {
        Self { offload, ..Self::default() }
    }

    /// Measures some named processes, none of which may be growing.
    pub fn sample(&mut self, processes: Vec<(String, u32)>) -> Result<()> {
        let slack = if self.offload { SLACK_FANOUTS } else { SLACK_DESCRIPTORS };
        for (name, pid) in processes {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let kib = status.split_whitespace().skip_while(|word| *word != "RssAnon:").nth(1);
            let kib = kib.with_context(|| format!("{name} has no memory"))?.parse()?;
            let open = fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64;
            let [memory, descriptors] = self.processes.entry((name.clone(), pid)).or_default();
            memory.add(kib, SLACK_KIB, Check::Memory, &format!("the KiB of {name}"))?;
            descriptors.add(
                open,
                slack,
                Check::Descriptors,
                &format!("the descriptors of {name}"),
            )?;
        }
        Ok(())
    }

    /// Every sample of every process.
    pub fn table(&self) -> String {
        let lines = self.processes.iter().map(|((name, pid), [memory, descriptors])| {
            format!("{name} ({pid})\n  KiB {:?}\n  descriptors {:?}\n", memory.0, descriptors.0)
        });
        lines.collect()
    }

    pub fn summary(&self) -> Summary {
        let gains = |index: usize| self.processes.values().filter_map(move |it| it[index].gain());
        Summary {
            processes_judged: gains(0).count(),
            most_kib: gains(0).max().unwrap_or(0),
            most_descriptors: gains(1).max().unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::process::{Command, Stdio};

    use super::*;

    /// What is caught of a shell that runs `step` before each sample.
    fn verdict(step: impl Fn(usize) -> &'static str) -> Option<Check> {
        let mut bash = Command::new("bash");
        let mut shell = bash.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut replies, mut growth) =
            (BufReader::new(shell.stdout.take().unwrap()).lines(), Growth::default());
        let outcome = (0..4 * LEAST_SAMPLES).try_for_each(|round| {
            writeln!(shell.stdin.as_ref().unwrap(), "{}; echo", step(round))?;
            replies.next();
            growth.sample(vec![("the shell".into(), shell.id())])
        });
        shell.wait().unwrap();
        outcome.err().map(|error| error.downcast::<Violation>().unwrap().check)
    }

    #[test]
    fn a_process_that_leaks_is_caught_and_one_that_takes_a_step_is_not() {
        let (memory, descriptor) = ("printf -v 'kept[n++]' %100000s", "exec {fd}</dev/null");
        assert_eq!(verdict(|_| memory), Some(Check::Memory));
        assert_eq!(verdict(|_| descriptor), Some(Check::Descriptors));
        assert_eq!(verdict(|round| if round == 9 { "exec 5<&0 6<&0 7<&0" } else { ":" }), None);
        let slowly = |round: usize| if round.is_multiple_of(6) { descriptor } else { ":" };
        assert_eq!(verdict(slowly), Some(Check::Descriptors));
    }
}
