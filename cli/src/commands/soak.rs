//! `pith soak`: a ring of six routers under traffic and faults.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use pith_bench::lab::Lab;
use pith_bench::soak::{Options, Soak, Violation};

/// The arguments of `pith soak`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    options: Options,
    /// Where to write each router's log and state at the end
    #[arg(long, value_name = "DIRECTORY")]
    keep: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// Plays rounds until the time is up or a check fails. Each round has a line on standard error.
pub fn run(Arguments { options, keep, json }: &Arguments) -> Result<()> {
    let lab = Lab::new(std::env::current_exe()?)?;
    let mut soak = Soak::start(&lab, options)?;
    let start = Instant::now();
    eprintln!("seed {}", soak.report().seed);
    let outcome = loop {
        let (events, began) = (soak.draw(), start.elapsed().as_secs_f64());
        let story = match &events[..] {
            [] => "the routers start".into(),
            events => Vec::from_iter(events.iter().map(ToString::to_string)).join(", "),
        };
        match soak.round(&events) {
            Ok(settling) => {
                eprintln!("{began:6.0} s  {story}; settled in {:.1} s", settling.as_secs_f64())
            }
            Err(error) => break Err(error).context(format!("after {story}")),
        }
        if start.elapsed() >= options.duration {
            break Ok(());
        }
    };
    let mut report = soak.report();
    report.violation =
        outcome.as_ref().err().and_then(|it| it.downcast_ref::<Violation>()).cloned();
    match json {
        true => writeln!(stdout(), "{}", serde_json::to_string_pretty(&report)?)?,
        false => writeln!(stdout(), "{report}")?,
    }
    let saved = keep.as_ref().map_or(Ok(()), |directory| {
        soak.save(directory).with_context(|| format!("cannot write {}", directory.display()))
    });
    outcome.and(saved)
}
