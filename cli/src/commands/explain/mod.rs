//! `pith explain`: why a group's traffic does or does not flow here.
//!
//! `case` gathers what both planes know. The rest are pure functions of that: `walk` lays it out
//! step by step, and `diagnosis` ranks the causes that `drops`, `demand` and `routing` find.

mod case;
mod demand;
mod diagnosis;
mod drops;
mod routing;
#[cfg(test)]
mod tests;
mod walk;

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::ConfigFile;
use crate::config::Config;
use crate::terminal::plain;
use case::Case;
use diagnosis::Finding;
use walk::Step;

/// The traffic to explain.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The group's address
    #[arg(value_parser = group)]
    group: Ipv4Addr,
    /// Only what this sender sends
    #[arg(short, long, value_name = "ADDRESS", value_parser = source)]
    source: Option<Ipv4Addr>,
    /// How long to wait for the group's datagrams; 0s looks at state and past drops alone
    #[arg(short, long, value_name = "DURATION", default_value = "1s")]
    #[arg(value_parser = humantime::parse_duration)]
    watch: Duration,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: ConfigFile,
}

fn group(text: &str) -> Result<Ipv4Addr, &'static str> {
    let group = text.parse().ok().filter(Ipv4Addr::is_multicast);
    group.ok_or("expected one multicast address, from 224.0.0.0 to 239.255.255.255")
}

fn source(text: &str) -> Result<Ipv4Addr, &'static str> {
    let source = text.parse::<Ipv4Addr>().ok().filter(|it| (1..224).contains(&it.octets()[0]));
    source.ok_or("expected a sender's unicast address")
}

/// Prints the walk, and then the cause and its remedy.
pub fn run(arguments: &Arguments) -> Result<()> {
    let &Arguments { group, source, watch, json, ref file } = arguments;
    let case = Case::gather(&Config::run_dir(&file.path)?, group, source, watch)?;
    let (steps, (verdict, also)) = (walk::steps(&case), diagnosis::diagnose(&case));
    let report = if json {
        let Finding { cause, summary, remedy } = verdict;
        let traffic = case.traffic.as_ref();
        let report = json!({
            "group": group, "source": source, "steps": steps, "also": also,
            "flows": traffic.map(|it| &it.flows), "drops": traffic.map(|it| &it.drops),
            "cause": cause, "summary": summary, "remedy": remedy,
        });
        format!("{report:#}")
    } else {
        text(&case, &steps, &verdict, &also)
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}

fn text(case: &Case, steps: &[Step], verdict: &Finding, also: &[Finding]) -> String {
    let mut lines = vec![case.subject()];
    for Step { step, lines: facts } in steps {
        let labels = [*step].into_iter().chain(std::iter::repeat(""));
        lines.extend(labels.zip(facts).map(|(label, fact)| format!("  {label:<9} {fact}")));
    }
    lines.push(String::new());
    if !also.is_empty() {
        lines.extend(also.iter().map(|finding| format!("Note: {}", finding.summary)));
        lines.push(String::new());
    }
    lines.extend([verdict.summary.clone(), verdict.remedy.clone()]);
    lines.iter().map(|line| plain(line)).collect::<Vec<_>>().join("\n")
}
