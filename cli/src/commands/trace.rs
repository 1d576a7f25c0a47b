//! `pith trace`: what becomes of the next packets that match, and optionally a pcap of them.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use ipnet::Ipv4Net;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use pith_ipc::description::Description;
use pith_ipc::trace::{Fate, Filter, Outcome, Record, Tracer};
use serde_json::{Value, json};

use super::ConfigFile;
use super::generate::stop_on_signal;
use crate::config::Config;
use crate::planes;
use crate::terminal::{count, plain, series};

const TICK: Duration = Duration::from_millis(50);

/// The packets to trace, and for how long.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Only packets to this group or prefix, inside any tunnel
    #[arg(value_parser = prefix, conflicts_with = "named_group")]
    group: Option<Ipv4Net>,
    /// The same as GROUP
    #[arg(short = 'g', long = "group", value_name = "GROUP", value_parser = prefix)]
    named_group: Option<Ipv4Net>,
    /// Only those from this address or prefix
    #[arg(short, long, value_name = "ADDRESS", value_parser = prefix)]
    source: Option<Ipv4Net>,
    /// Only those that arrive on this interface
    #[arg(short, long, value_name = "NAME")]
    interface: Option<String>,
    /// Only those that are dropped, or of which a copy is
    #[arg(long)]
    drops: bool,
    /// Stop after this many
    #[arg(short = 'n', long, default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
    count: u64,
    /// Stop after this long, such as 10s [default: at Ctrl-C]
    #[arg(short, long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Write the frames, as they arrived, to this file
    #[arg(short = 'w', long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: ConfigFile,
}

fn prefix(text: &str) -> Result<Ipv4Net, &'static str> {
    let prefix = text.parse().or(text.parse::<Ipv4Addr>().map(Ipv4Net::from));
    prefix.map(|it| it.trunc()).map_err(|_| "expected an IPv4 address or prefix")
}

impl Arguments {
    fn filter(&self, description: &Description) -> Result<Filter> {
        let port = |name: &String| {
            let found = planes::ports(description).find(|(_, port)| port.name == *name);
            let known = || series(planes::ports(description).map(|(_, port)| &port.name));
            found
                .map(|it| it.0)
                .with_context(|| format!("the router has no {name}, only {}", known()))
        };
        Ok(Filter {
            group: self.group.or(self.named_group).unwrap_or_default(),
            source: self.source.unwrap_or_default(),
            port: self.interface.as_ref().map(port).transpose()?,
            drops_only: self.drops,
            count: self.count,
            snap: if self.pcap.is_some() { u16::MAX } else { 0 },
        })
    }
}

/// Prints a line for each packet, until there have been enough, time is up or it is interrupted.
pub fn run(arguments: &Arguments) -> Result<()> {
    let client = planes::dataplane(&Config::run_dir(&arguments.file.path)?)?;
    let (description, stop) = (&client.description, stop_on_signal()?);
    let mut tracer = Tracer::arm(&client.shared, arguments.filter(description)?)?;
    let mut pcap = arguments.pcap.as_deref().map(Pcap::create).transpose()?;
    eprintln!("Waiting for {}.", count(arguments.count, "packet"));

    let (start, mut traced) = (Instant::now(), 0);
    let is_late = || arguments.timeout.is_some_and(|limit| start.elapsed() >= limit);
    while !(tracer.is_finished() || stop.load(Relaxed) || is_late()) {
        let Some(record) = tracer.wait(TICK)? else {
            ensure!(client.is_connected(), "the data plane has stopped, or changed its ports");
            continue;
        };
        pcap.iter_mut().try_for_each(|pcap| pcap.write(&record))?;
        let line = match arguments.json {
            true => object(description, &record).to_string(),
            false => plain(&line(description, &record)),
        };
        writeln!(io::stdout(), "{line}")?;
        traced += 1;
    }
    let missed = match (tracer.has_lapsed(), tracer.lost()) {
        (true, _) => "; more were missed while the output was held up".into(),
        (false, 0) => String::new(),
        (false, lost) => format!("; {lost} more came too fast to be recorded"),
    };
    if traced == 0 && is_late() {
        bail!("no matching packet reached a worker in time{missed}");
    }
    eprintln!("Traced {}{missed}.", count(traced, "packet"));
    Ok(())
}

fn line(description: &Description, record: &Record) -> String {
    let Record { time, source, group, ttl, length, .. } = record;
    let time = humantime::format_rfc3339_micros(*time).to_string();
    let clock = time.split(['T', 'Z']).nth(1).unwrap_or_default();
    let port = planes::name(description, record.port).unwrap_or("?");
    let local = if record.originated { ":local" } else { "" };
    let by = record.entry.as_ref().map(|(key, _)| format!(" by {key}").replace("/32", ""));
    let (fate, by) = (planes::fate(description, record), by.unwrap_or_default());
    format!("{clock} {port}{local} {source} > {group} ttl {ttl} length {length}: {fate}{by}")
}

fn object(description: &Description, record: &Record) -> Value {
    let name = |port| planes::name(description, port);
    let copy = |copy: &Fate| {
        json!({
            "link": planes::link(description, copy), "interface": copy.port.and_then(name),
            "fragmented": copy.fragmented, "dropped": copy.dropped,
        })
    };
    let (outcome, reason) = match record.outcome {
        Outcome::Forwarded => ("forwarded", None),
        Outcome::Control => ("control", None),
        Outcome::Held => ("held", None),
        Outcome::Dropped(reason) => ("dropped", Some(reason)),
    };
    json!({
        "time": humantime::format_rfc3339_micros(record.time).to_string(),
        "cpu": description.workers.get(record.worker).map(|worker| worker.cpu),
        "interface": name(record.port), "device": name(record.wire),
        "originated": record.originated,
        "source": record.source, "group": record.group, "ttl": record.ttl, "length": record.length,
        "entry": record.entry.as_ref().map(|(key, _)| key.to_string().replace("/32", "")),
        "outcome": outcome, "reason": reason,
        "copies": Vec::from_iter(record.copies.iter().map(copy)),
    })
}

/// A capture. It is not buffered, so it is whole after every packet.
struct Pcap<'a>(PcapWriter<File>, &'a Path);

impl<'a> Pcap<'a> {
    fn create(path: &'a Path) -> Result<Self> {
        // It holds other people's payloads.
        let open = || -> Result<_> {
            let file = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(path)?;
            if file.metadata()?.is_file() {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            Ok(PcapWriter::new(file)?)
        };
        Ok(Self(open().with_context(|| format!("cannot write {}", path.display()))?, path))
    }

    fn write(&mut self, record: &Record) -> Result<()> {
        let time = record.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let length = record.length.max(record.frame.len()) as u32;
        let written = self.0.write_packet(&PcapPacket::new(time, length, &record.frame));
        written.map(drop).with_context(|| format!("cannot write {}", self.1.display()))
    }
}
