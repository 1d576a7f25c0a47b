//! What to measure, and for how long.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedU64ValueParser as Within;
use clap::{Args, ValueEnum};
use humantime::parse_duration;
use nix::sched::sched_getaffinity;
use nix::unistd::Pid;

/// The suites that need only one router, and so can run on real NICs.
const NIC_SUITES: [Suite; 2] = [Suite::Forwarding, Suite::Lossless];

/// A family of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Suite {
    /// Copies a second through one CPU, beside the Linux bridge and bare AF_XDP and XDP.
    Forwarding,
    /// Copies a second to 4 and 64 VXLAN peers, beside the kernel's vxlan device.
    Vxlan,
    /// The worker alone, on rings in memory.
    Worker,
    /// The highest rate with no loss, and the latency at half of it.
    Lossless,
    /// Join and leave delay across three routers.
    Join,
    /// Join time, memory and loss with many groups across three routers.
    Scale,
    /// Three routers under twice the load that they can carry.
    Overload,
}

impl fmt::Display for Suite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| out.write_str(value.get_name()))
    }
}

/// Something that replicates multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    /// pith on its AF_XDP path.
    Pith,
    /// pith with `offload = true`.
    Offload,
    /// The Linux bridge.
    Bridge,
    /// An AF_XDP loop that puts each frame, untouched, on every transmit ring.
    Bare,
    /// An XDP program that broadcasts each frame, untouched, through a devmap.
    Devmap,
}

impl Contender {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pith => "pith",
            Self::Offload => "pith, offload",
            Self::Bridge => "Linux bridge",
            Self::Bare => "bare AF_XDP loop",
            Self::Devmap => "bare XDP devmap",
        }
    }
}

/// Two ports of this machine with a cable between them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cable {
    /// The port that generates or counts.
    pub tester: String,
    /// The contenders' port.
    pub router: String,
}

impl FromStr for Cable {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |name: &str| !name.is_empty() && !name.contains([':', '/', ' ']);
        match text.split_once(':') {
            Some((tester, router)) if named(tester) && named(router) && tester != router => {
                Ok(Self { tester: tester.into(), router: router.into() })
            }
            _ => Err("expected two different interfaces, as in eth2:eth4"),
        }
    }
}

/// The settings of a run.
#[derive(Clone, Debug, Args)]
pub struct Options {
    /// The suites to run [default: all, or with --nic, forwarding and lossless]
    #[arg(long = "suite", value_name = "SUITE", value_delimiter = ',')]
    pub suites: Vec<Suite>,
    /// The contenders to compare
    #[arg(long = "contender", value_name = "NAME", value_delimiter = ',')]
    #[arg(default_value = "pith,offload,bridge,bare,devmap")]
    pub contenders: Vec<Contender>,
    /// The numbers of output ports [default: 1,4,16, as far as there are NICs]
    #[arg(long = "fanout", value_name = "PORTS", value_delimiter = ',')]
    #[arg(value_parser = Within::<usize>::new().range(1..=64))]
    pub fanouts: Vec<usize>,
    /// The frame sizes, without the frame check sequence
    #[arg(long = "size", value_name = "BYTES", value_delimiter = ',', default_value = "64,1400")]
    #[arg(value_parser = Within::<usize>::new().range(64..=1514))]
    pub sizes: Vec<usize>,
    /// How often each contender takes its turn
    #[arg(long, default_value_t = 5, value_parser = Within::<usize>::new().range(1..=1000))]
    pub rounds: usize,
    /// The length of one measurement
    #[arg(long, default_value = "300ms", value_parser = parse_span)]
    pub duration: Duration,
    /// The CPU on which the contenders work
    #[arg(long, default_value_t = 1)]
    pub cpu: usize,
    /// The CPU on which the load is generated
    #[arg(long, value_name = "CPU", default_value_t = 0)]
    pub generator_cpu: usize,
    /// A line for pith's worker file, such as 'batch = 32'
    #[arg(long = "worker", value_name = "TOML")]
    pub worker_keys: Vec<String>,
    /// Use two cabled ports in place of a veth pair. The first --nic carries the load in, and each
    /// other is an output. The ports must have no addresses
    #[arg(long = "nic", value_name = "TESTER:ROUTER")]
    pub nics: Vec<Cable>,
    /// The numbers of groups in the scale suite
    #[arg(long, value_name = "COUNT", value_delimiter = ',', default_value = "10000,100000")]
    #[arg(value_parser = Within::<u32>::new().range(1..=1_000_000))]
    pub groups: Vec<u32>,
    /// CBT's echo interval in the scale and overload suites
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_span)]
    pub echo_interval: Duration,
    /// How long the overload lasts
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_span)]
    pub overload: Duration,
}

impl Options {
    /// Refuses options that cannot work together, or on this machine.
    pub fn check(&self) -> Result<()> {
        ensure!(self.cpu != self.generator_cpu, "--cpu and --generator-cpu must differ");
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        for cpu in [self.cpu, self.generator_cpu] {
            ensure!(
                allowed.is_set(cpu) == Ok(true),
                "the benchmarks need CPU {cpu}, which is not available"
            );
        }
        self.worker_file().parse::<toml::Table>().context("in --worker")?;
        if let Some(outputs) = self.nics.len().checked_sub(1) {
            let widest = self.fanouts().into_iter().max().unwrap_or(1);
            ensure!(widest <= outputs, "fan-out {widest} needs --nic {} times", widest + 1);
            let on_nics = self.suites.iter().all(|suite| NIC_SUITES.contains(suite));
            ensure!(on_nics, "only the forwarding and lossless suites run on --nic");
        }
        Ok(())
    }

    /// The suites to run.
    pub fn suites(&self) -> &[Suite] {
        match (&self.suites[..], &self.nics[..]) {
            ([], []) => Suite::value_variants(),
            ([], _) => &NIC_SUITES,
            (chosen, _) => chosen,
        }
    }

    /// The fan-outs to measure.
    pub fn fanouts(&self) -> Vec<usize> {
        if !self.fanouts.is_empty() {
            return self.fanouts.clone();
        }
        let most = self.nics.len().checked_sub(1).unwrap_or(usize::MAX).max(1);
        let mut fanouts = [1, 4, 16].map(|fanout| most.min(fanout)).to_vec();
        fanouts.dedup();
        fanouts
    }

    /// The file of pith's one worker.
    pub(super) fn worker_file(&self) -> String {
        format!("cpu = {}\n{}", self.cpu, self.worker_keys.join("\n"))
    }

    /// A note on the rounds, and on pith's settings if they are not its defaults.
    pub(super) fn describe_rounds(&self) -> String {
        let Self { rounds, duration, worker_keys, .. } = self;
        let mut note =
            format!("Median (least–most) of {rounds} interleaved rounds of {duration:?}.");
        if !worker_keys.is_empty() {
            note += &format!(" pith's worker has {}.", worker_keys.join(", "));
        }
        note
    }
}

fn parse_span(text: &str) -> Result<Duration, String> {
    let span = parse_duration(text).map_err(|error| error.to_string())?;
    let sensible = Duration::from_millis(10)..=Duration::from_secs(3600);
    if sensible.contains(&span) { Ok(span) } else { Err("expected from 10ms to 1h".into()) }
}
