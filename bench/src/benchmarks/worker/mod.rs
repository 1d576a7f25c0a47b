//! The production worker on rings in memory, which is what a zero-copy NIC would expose.

mod bare;
mod device;

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use ipnet::Ipv4Net;
use nix::unistd::Pid;
use pith_dataplane::WorkerSettings;
use pith_dataplane::cache::Compiler;
use pith_dataplane::frames::Frames;
use pith_dataplane::rings::memory::MemoryRings;
use pith_dataplane::worker::{InMemory, Mailbox, Worker};
use pith_ipc::{Entry, Key, LinkId, PortId, Update};

use self::bare::BareLoop;
use self::device::{Forwarder, Offer, Pace, drive};
use super::{GROUP, Options, Progress, Sample, Section, interleave, pin};

const MILLION: u32 = 1_000_000;
const UPDATES_PER_SECOND: f64 = 100_000.0;
/// The groups that the updates add and remove in turn.
const CHURNING_GROUPS: u32 = 50_000;
const MIXED_GROUPS: u32 = 1000;
/// More than a worker remembers lookups for.
const MANY_GROUPS: u32 = 50_000;
const COLUMNS: [(&str, usize); 5] =
    [("Mpps", 1), ("ratio", 2), ("own cycles/packet", 1), ("own cycles/copy", 1), ("own ratio", 2)];

impl Forwarder for Worker<MemoryRings> {
    fn device(&mut self, port: u16) -> Option<(&mut MemoryRings, &mut Frames)> {
        self.device(PortId(port))
    }

    fn step(&mut self) -> usize {
        self.step()
    }
}

/// What can be measured. Each is a row.
#[derive(Clone, Copy, Debug)]
enum Subject {
    Bare,
    Worker,
    MillionGroups,
    Updated,
    TwoWorkers,
    /// The group's own entry, among (S,G) and prefix entries.
    Mixed,
    /// The same without its own entry, so that a prefix matches.
    ByPrefix,
    /// Those keys, and traffic to many groups.
    MixedMany,
}

impl Subject {
    fn name(self) -> &'static str {
        match self {
            Self::Bare => "descriptor loop",
            Self::Worker => "pith worker",
            Self::MillionGroups => "pith worker, a million groups",
            Self::Updated => "pith worker, 100,000 updates/s",
            Self::TwoWorkers => "pith, two workers",
            Self::Mixed => "pith worker, (S,G) and prefixes present",
            Self::ByPrefix => "pith worker, matched by a prefix",
            Self::MixedMany => "pith worker, mixed keys, 50,000 groups",
        }
    }

    fn measure(self, offer: Offer, options: &Options) -> Result<Pace> {
        let span = options.duration;
        let warm_drive = |worker: &mut Worker<_>, offer| {
            drive(worker, offer, span / 10).and_then(|_| drive(worker, offer, span))
        };
        thread::scope(|scope| match self {
            Self::Bare => finish(on_cpu(scope, options.cpu, move || {
                let mut bare = BareLoop::new(offer.fanout, &WorkerSettings::new(0))?;
                drive(&mut bare, offer, span / 10).and_then(|_| drive(&mut bare, offer, span))
            })),
            Self::Worker | Self::MillionGroups => {
                let groups = if matches!(self, Self::Worker) { 1 } else { MILLION };
                let offer = Offer { groups, ..offer };
                finish(on_cpu(scope, options.cpu, move || {
                    warm_drive(&mut build(offer)?.worker, offer)
                }))
            }
            Self::Mixed | Self::ByPrefix | Self::MixedMany => {
                finish(on_cpu(scope, options.cpu, move || {
                    let groups = if matches!(self, Self::MixedMany) { MANY_GROUPS } else { 1 };
                    let offer = Offer { groups, ..offer };
                    let mut built = build(offer)?;
                    add_other_keys(&mut built, offer)?;
                    if matches!(self, Self::ByPrefix) {
                        built.apply(&route(0, None))?;
                    }
                    warm_drive(&mut built.worker, offer)
                }))
            }
            Self::Updated => {
                let InMemory { mut worker, mut compiler, mailbox, .. } = build(offer)?;
                let stop = AtomicBool::new(false);
                thread::scope(|scope| {
                    let manager = on_cpu(scope, options.generator_cpu, || {
                        churn(&mut compiler, &mailbox, offer, &stop)
                    });
                    let pace =
                        finish(on_cpu(scope, options.cpu, || warm_drive(&mut worker, offer)));
                    stop.store(true, Relaxed);
                    finish(manager).and(pace)
                })
            }
            Self::TwoWorkers => {
                let [first, second] = [options.cpu, options.generator_cpu].map(|cpu| {
                    finish(on_cpu(scope, cpu, move || build(offer)))
                        .map(|built| (cpu, built.worker))
                });
                let [first, second] = [first?, second?].map(|(cpu, mut worker)| {
                    on_cpu(scope, cpu, move || warm_drive(&mut worker, offer))
                });
                let (first, second) = (finish(first)?, finish(second)?);
                // Like the rate, the time is that of the pair.
                let own_time = (first.own_time.recip() + second.own_time.recip()).recip();
                Ok(Pace { rate: first.rate + second.rate, own_time })
            }
        })
    }
}

fn on_cpu<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    cpu: usize,
    work: impl FnOnce() -> Result<T> + Send + 'scope,
) -> ScopedJoinHandle<'scope, Result<T>> {
    scope.spawn(move || pin(Pid::from_raw(0), cpu).and_then(|()| work()))
}

fn finish<T>(thread: ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a measuring thread panicked"))?
}

fn entry(offer: Offer) -> Entry {
    Entry {
        accept: vec![LinkId(0)],
        outputs: (1..=offer.fanout).map(LinkId).collect(),
        ..Entry::default()
    }
}

fn group(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(GROUP.to_bits() + number)
}

fn route(number: u32, offer: Option<Offer>) -> Update {
    Update::Entry(Key::any_source(group(number)), offer.map(entry))
}

/// Gives the measured group and its neighbours entries for a source and a source prefix that do
/// not send, and covers them with two group prefixes.
fn add_other_keys(built: &mut InMemory, offer: Offer) -> Result<()> {
    let prefix = |address, length| Ipv4Net::new_assert(address, length).trunc();
    let sources = [32, 24].map(|length| prefix(Ipv4Addr::new(203, 0, 113, 7), length));
    let specific = (0..MIXED_GROUPS)
        .flat_map(|number| sources.map(|source| Key::Flow { group: group(number).into(), source }));
    let wide = [24, 16]
        .map(|length| Key::Flow { group: prefix(GROUP, length), source: Ipv4Net::default() });
    for key in specific.chain(wide) {
        built.apply(&Update::Entry(key, Some(entry(offer))))?;
    }
    Ok(())
}

/// A worker with default settings, and an entry for each group offered.
fn build(offer: Offer) -> Result<InMemory> {
    let room = pith_dataplane::Settings::default().max_groups.max(offer.groups as usize);
    let mut built = InMemory::new(offer.fanout + 1, room, &WorkerSettings::new(0))?;
    (0..offer.groups).try_for_each(|number| built.apply(&route(number, Some(offer))))?;
    Ok(built)
}

/// Plays the manager, adding and removing entries at a steady rate until told to stop.
fn churn(
    compiler: &mut Compiler,
    mailbox: &Mailbox,
    offer: Offer,
    stop: &AtomicBool,
) -> Result<()> {
    let (start, mut sent) = (Instant::now(), 0);
    let due = || (start.elapsed().as_secs_f64() * UPDATES_PER_SECOND) as u32;
    while !stop.load(Relaxed) {
        for _ in (sent..due()).take(mailbox.room()) {
            let adding = (sent / CHURNING_GROUPS).is_multiple_of(2);
            compiler
                .compile(&route(offer.groups + sent % CHURNING_GROUPS, adding.then_some(offer)))?;
            while let Some(change) = compiler.next_change() {
                ensure!(mailbox.send_change(change).is_ok(), "the worker's mailbox overflowed");
            }
            sent += 1;
        }
        mailbox.wake();
        thread::sleep(Duration::from_micros(200));
    }
    ensure!(mailbox.room() > 0, "the worker fell behind the updates");
    Ok(())
}

/// The clock rate that the kernel reports for a CPU, in hertz.
fn clock_rate(cpu: usize) -> Option<f64> {
    let text = std::fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = text.lines().filter(|line| line.starts_with("cpu MHz")).nth(cpu)?;
    line.split_once(':')?.1.trim().parse().ok().map(|megahertz: f64| megahertz * 1e6)
}

/// Measures every case.
pub fn run(options: &Options, progress: &Progress) -> Result<Vec<Section>> {
    use Subject::{Bare, ByPrefix, MillionGroups, Mixed, MixedMany, TwoWorkers, Updated, Worker};
    let hertz = clock_rate(options.cpu);
    let mut section = Section::new("The worker on rings in memory", &COLUMNS);
    // Each subject comes with the place of the one that it is compared with, and its target.
    let pair = |floor| vec![(Bare, None), (Worker, Some((0, floor)))];
    let stresses = [(MillionGroups, 0.5), (Updated, 0.9), (TwoWorkers, 1.8)];
    let stresses = stresses.map(|(subject, floor)| (subject, Some((1, Some(floor)))));
    let keys = [Mixed, ByPrefix, MixedMany].map(|subject| (subject, Some((1, None)))).to_vec();
    let full = [pair(Some(0.6)), stresses.to_vec(), keys.clone()].concat();
    let four = [pair(Some(0.6)), keys].concat();
    for (fanout, size, subjects) in [(1, 64, full), (4, 64, four), (4, 1400, pair(None))] {
        let (case, offer) =
            (format!("fan-out {fanout}, {size} B"), Offer { fanout, size, groups: 1 });
        let paces = interleave(options.rounds, &subjects, |(subject, _), round| {
            progress.step(format_args!("worker, {case}, round {round}: {}", subject.name()));
            subject.measure(offer, options)
        })?;
        let sample = |place: usize, field: fn(&Pace) -> f64| {
            Sample::from_iter(paces[place].iter().map(field))
        };
        let (rate, time) = (
            |place| sample(place, |pace| pace.rate / 1e6),
            |place| sample(place, |pace| pace.own_time),
        );
        for (place, (subject, comparison)) in subjects.iter().enumerate() {
            let ratios = comparison
                .map(|(base, _)| (rate(place).over(&rate(base)), time(base).over(&time(place))));
            let (ratio, own_ratio) = ratios.unwrap_or_default();
            if let Some((base, Some(floor))) = *comparison {
                let what = format!("{} over {}, {case}", subject.name(), subjects[base].0.name());
                section.at_least(what, &ratio, floor);
            }
            let cycles =
                hertz.map(|hertz| time(place).map(|time| time * hertz)).unwrap_or_default();
            let per_copy = cycles.map(|cycles| cycles / f64::from(fanout));
            section.row(&case, subject.name(), [rate(place), ratio, cycles, per_copy, own_ratio]);
        }
    }
    section.note(
        "The measuring thread also plays the NICs, which write 64 bytes of each packet. Mpps, its \
         ratio and the targets include that work; the columns marked own do not.",
    );
    section.note(
        "The worker is compared with the descriptor loop, which reads no header, and the other \
         rows with the worker on one group.",
    );
    if let Some(hertz) = hertz {
        section.note(format!("A cycle is one of the nominal {:.2} GHz.", hertz / 1e9));
    }
    Ok(vec![section])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forwarders_copy_every_packet_and_a_loss_is_noticed() -> Result<()> {
        let (offer, span) =
            (Offer { fanout: 3, size: 100, groups: 1000 }, Duration::from_millis(5));
        let mut built = build(offer)?;
        assert!(drive(&mut built.worker, offer, span)?.rate > 0.0);
        assert!(drive(&mut BareLoop::new(3, &WorkerSettings::new(0))?, offer, span)?.rate > 0.0);
        assert!(drive(&mut built.worker, Offer { groups: 2000, ..offer }, span).is_err());
        Ok(())
    }
}
