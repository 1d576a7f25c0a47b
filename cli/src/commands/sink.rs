//! `pith sink`: joins groups and checks what `pith gen` sends to them.

use std::io::{IsTerminal, Write, stderr, stdout};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};
use pith_bench::traffic::{FlowSummary, Received, Sink};
use serde::Serialize;

use super::generate::{Traffic, stop_on_signal};

const TICK: Duration = Duration::from_millis(20);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that it goes on reading what had arrived before it was stopped.
const DRAIN: Duration = Duration::from_millis(500);

/// The arguments of `pith sink`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    traffic: Traffic,
    /// Stop once traffic has begun and then paused for this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    idle: Option<Duration>,
    /// List each flow too
    #[arg(long)]
    flows: bool,
    /// Fail unless every group was heard, and every flow whole, in order and without duplicates
    #[arg(long)]
    strict: bool,
}

#[derive(Serialize)]
struct Output {
    #[serde(flatten)]
    received: Received,
    #[serde(skip_serializing_if = "Option::is_none")]
    each_flow: Option<Vec<FlowSummary>>,
}

/// Receives until told to stop, and prints the account.
pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { traffic, .. } = arguments;
    let (groups, stop) = (traffic.groups()?, stop_on_signal()?);
    let mut sink = Sink::join(&traffic.interface, groups, traffic.port)?;
    eprintln!("Joined {groups} on {}.", traffic.interface);

    let (start, mut pause, mut ticker) = (Instant::now(), None, Ticker::start());
    let past = |since: Option<Instant>, limit: Option<Duration>| {
        since.zip(limit).is_some_and(|(since, limit)| since.elapsed() >= limit)
    };
    while !(stop.load(Ordering::Relaxed) || past(Some(start), traffic.duration)) {
        if sink.receive(TICK)? > 0 {
            pause = sink.tally().last_arrival().map(|_| Instant::now());
        } else if past(pause, arguments.idle) {
            break;
        }
        ticker.tick(&sink);
    }
    let stopped = Instant::now();
    while stopped.elapsed() < DRAIN && sink.receive(Duration::ZERO)? > 0 {}

    let each_flow = arguments.flows.then(|| sink.tally().flows());
    let output = Output { received: sink.received()?, each_flow };
    let text = if traffic.json { serde_json::to_string_pretty(&output)? } else { tables(&output) };
    writeln!(stdout(), "{text}")?;
    ensure!(
        !arguments.strict || output.received.summary.is_flawless(),
        "the traffic was not flawless"
    );
    Ok(())
}

/// Prints a line a second, if someone is watching.
struct Ticker {
    since: Option<Instant>,
    received: u64,
}

impl Ticker {
    fn start() -> Self {
        Self { since: stderr().is_terminal().then(Instant::now), received: 0 }
    }

    fn tick(&mut self, sink: &Sink) {
        let elapsed = self.since.map(|since| since.elapsed());
        let Some(elapsed) = elapsed.filter(|elapsed| *elapsed >= REPORT_INTERVAL) else { return };
        let counts = sink.tally().counts();
        let rate = (counts.received - self.received) as f64 / elapsed.as_secs_f64();
        // What has yet to be sent is not lost.
        let (received, lost) = (counts.received, counts.lost.saturating_sub(counts.lost_at_tail));
        let (duplicates, reordered) = (counts.duplicates, counts.reordered);
        eprintln!(
            "{rate:>9.0}/s  received {received}, lost {lost}, duplicates {duplicates}, reordered {reordered}"
        );
        *self = Self { since: Some(Instant::now()), received };
    }
}

fn tables(output: &Output) -> String {
    let Received { summary, socket_drops } = &output.received;
    let counts = summary.counts;
    let share = counts.lost as f64 / counts.received.saturating_add(counts.lost).max(1) as f64;
    let megabits = summary.bits_per_second / 1e6;
    let mut rows = vec![
        ("received", format!("{} in {:.3} s", counts.received, summary.seconds)),
        ("flows", summary.flows.to_string()),
        ("rate", format!("{:.0}/s, {megabits:.1} Mbit/s", summary.packets_per_second)),
        ("lost", format!("{} ({:.4}%)", counts.lost, share * 100.0)),
    ];
    let if_any = |(name, count, meaning): (&'static str, u64, &str)| {
        (count > 0).then(|| (name, format!("{count} ({meaning})")))
    };
    let losses = [
        ("  at the head", counts.lost_at_head, "before the first that arrived"),
        ("  at the tail", counts.lost_at_tail, "after the last that arrived"),
        ("  in this host", *socket_drops, "the sink's own socket dropped them"),
    ];
    rows.extend(losses.into_iter().filter_map(if_any));
    rows.push(("duplicates", counts.duplicates.to_string()));
    rows.push(("reordered", counts.reordered.to_string()));
    if let Some(latency) = summary.latency_us {
        rows.push(("latency, µs", latency.to_string()));
    }
    let doubts = [
        (
            "silent groups",
            summary.silent_groups.into(),
            "nothing arrived, so their loss is unknown",
        ),
        ("open flows", counts.open_flows, "no end was seen, so loss at their tail is unknown"),
        ("stale", counts.stale, "too late to tell from duplicates"),
        ("early", summary.early, "arrived before they were sent: the clocks differ"),
        ("foreign", summary.foreign, "not from pith gen"),
    ];
    rows.extend(doubts.into_iter().filter_map(if_any));
    let lines: Vec<_> = rows.iter().map(|(name, value)| format!("{name:<16}{value}")).collect();
    let flows = output.each_flow.as_deref().map(flow_table).unwrap_or_default();
    flows + &lines.join("\n")
}

fn flow_table(flows: &[FlowSummary]) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.set_header(["GROUP", "SOURCE", "RECEIVED", "LOST", "DUPLICATES", "REORDERED"]);
    for FlowSummary { group, source, counts, .. } in flows {
        let addresses = [group, source].map(ToString::to_string);
        let numbers = [counts.received, counts.lost, counts.duplicates, counts.reordered];
        table.add_row(addresses.into_iter().chain(numbers.map(|number| number.to_string())));
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n\n"
}
