//! `pith gen`: sends numbered, timestamped multicast.

use std::io::{Write, stdout};
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use nix::sys::signal::{SigSet, Signal};
use pith_bench::traffic::{Addresses, Generator, Load, MIN_FRAME, PORT};

/// The arguments that `pith gen` and `pith sink` share.
#[derive(Debug, clap::Args)]
pub struct Traffic {
    /// The interface
    #[arg(short, long, value_name = "NAME")]
    pub interface: String,
    /// The first group
    group: Ipv4Addr,
    /// The number of consecutive groups
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    groups: u32,
    /// The UDP port
    #[arg(short, long, default_value_t = PORT, value_parser = value_parser!(u16).range(1..))]
    pub port: u16,
    /// Stop after this long, such as 10s [default: at Ctrl-C]
    #[arg(short, long, value_parser = humantime::parse_duration)]
    pub duration: Option<Duration>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Traffic {
    /// The groups that were named.
    pub fn groups(&self) -> Result<Addresses> {
        Addresses::groups(self.group, self.groups)
    }
}

/// The arguments of `pith gen`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    traffic: Traffic,
    /// Datagrams a second over all flows, such as 500, 20k or 1.5M, or max
    #[arg(short, long, default_value = "1k", value_parser = parse_rate)]
    rate: Rate,
    /// Stop after this many datagrams
    #[arg(short = 'n', long, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The bytes in each Ethernet frame, without its check sequence
    #[arg(short, long, value_name = "BYTES", default_value_t = MIN_FRAME)]
    size: usize,
    /// The first source [default: the interface's address, or with none, 198.18.0.2]
    #[arg(long, value_name = "ADDRESS")]
    source: Option<Ipv4Addr>,
    /// The number of consecutive sources, each of which sends to every group
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    sources: u32,
    /// The TTL
    #[arg(long, default_value_t = 64)]
    ttl: u8,
    /// The interface's transmit queue
    #[arg(long, default_value_t = 0)]
    queue: u32,
    /// Use zero-copy mode if the driver has it. This attaches an XDP program
    #[arg(long)]
    zero_copy: bool,
}

/// Datagrams a second, or no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rate(Option<u64>);

fn parse_rate(text: &str) -> Result<Rate, &'static str> {
    if text == "max" {
        return Ok(Rate(None));
    }
    let scaled = |suffix, scale: f64| Some(text.strip_suffix(suffix)?.parse::<f64>().ok()? * scale);
    let rate = scaled("k", 1e3).or(scaled("M", 1e6)).or(scaled("", 1.0));
    let rate = rate.filter(|rate| (1.0..=1e9).contains(rate));
    Ok(Rate(Some(rate.ok_or("expected a number from 1 to 1000M, or max")?.round() as u64)))
}

/// Sends, and says what was sent.
pub fn run(arguments: &Arguments) -> Result<()> {
    let &Arguments { ref traffic, rate: Rate(rate), count, size, ttl, .. } = arguments;
    let (groups, &Traffic { ref interface, port, duration, .. }) = (traffic.groups()?, traffic);
    let mut generator = Generator::open(interface, arguments.queue, arguments.zero_copy)?;
    let first_source = arguments.source.unwrap_or(generator.address());
    let sources = Some(Addresses::sources(first_source, arguments.sources)?);
    let load = Load { groups, sources, port, ttl, size, rate, count, duration };
    let stop = stop_on_signal()?;
    if count.is_none() && duration.is_none() {
        eprintln!("Sending to {groups} on {interface} until Ctrl-C.");
    }
    let sent = generator.run(&load, stop)?;

    let mut out = stdout();
    if traffic.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&sent)?)?);
    }
    let (achieved, mode) =
        (sent.packets_per_second, if generator.is_zero_copy() { "zero-copy" } else { "copy" });
    let megabits = achieved * size as f64 * 8e-6;
    writeln!(
        out,
        "Sent {} frames of {size} bytes to {groups} in {:.3} s.",
        sent.sent, sent.seconds
    )?;
    writeln!(out, "That is {achieved:.0} a second, or {megabits:.1} Mbit/s, in {mode} mode.")?;
    if let Some(rate) = rate.filter(|rate| sent.sent > 1 && achieved < *rate as f64 * 0.99) {
        writeln!(out, "The generator could not keep up with {rate} a second.")?;
    }
    if sent.refused > 0 {
        writeln!(
            out,
            "{interface} refused {} of them, which a sink will count as lost.",
            sent.refused
        )?;
    }
    Ok(())
}

/// A flag that SIGINT or SIGTERM sets. A second signal ends the process. No other thread may have
/// been started.
pub fn stop_on_signal() -> Result<&'static AtomicBool> {
    static STOP: AtomicBool = AtomicBool::new(false);
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    std::thread::spawn(move || {
        let _ = signals.wait();
        STOP.store(true, Ordering::Relaxed);
        let signal = signals.wait().unwrap_or(Signal::SIGINT);
        std::process::exit(128 + signal as i32);
    });
    Ok(&STOP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_take_suffixes() {
        assert_eq!(parse_rate("1.5M"), Ok(Rate(Some(1_500_000))));
        assert_eq!(parse_rate("20k"), Ok(Rate(Some(20_000))));
        assert_eq!(parse_rate("7"), Ok(Rate(Some(7))));
        assert_eq!(parse_rate("max"), Ok(Rate(None)));
        for bad in ["0", "-1", "NaN", "inf", "k", "5G", ""] {
            assert!(parse_rate(bad).is_err(), "{bad}");
        }
    }
}
