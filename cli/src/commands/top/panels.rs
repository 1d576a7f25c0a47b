//! From two samples to tables of rates. The columns that matter least come last, and go first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use pith_controlplane::status::Interface;
use pith_ipc::PortId;
use pith_ipc::activity::Dropped;
use pith_ipc::counters::Counter;

use super::sample::{Readings, Sample};
use crate::commands::show::table::{list, optional};
use crate::planes;
use crate::terminal::short;

const MOST_GROUPS: usize = 200;
/// A worker that has not reported for this long is stuck.
const SILENCE: Duration = Duration::from_millis(900);
const FULL_LOAD: f64 = 0.9;

pub struct View {
    /// The parts of the first line, each with whether it is bad news.
    pub status: Vec<(String, bool)>,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub title: &'static str,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// What to say in place of no rows.
    pub none: &'static str,
}

pub struct Column {
    pub heading: &'static str,
    pub is_number: bool,
}

pub struct Row {
    pub cells: Vec<String>,
    pub is_alarm: bool,
}

impl Panel {
    /// A heading that begins with `#` is that of a column of numbers.
    pub fn new(
        title: &'static str,
        headings: &'static str,
        none: &'static str,
        rows: Vec<Row>,
    ) -> Self {
        let column = |word: &'static str| Column {
            heading: word.trim_start_matches('#'),
            is_number: word.starts_with('#'),
        };
        Self { title, columns: headings.split(' ').map(column).collect(), rows, none }
    }
}

impl View {
    pub fn between(earlier: &Sample, later: &Sample) -> Self {
        let control = match &later.interfaces {
            Ok(_) => ("control plane up".into(), false),
            Err(error) => (error.to_string(), true),
        };
        let now = match &later.dataplane {
            Ok(now) => now,
            Err(error) => {
                return Self {
                    status: vec![(error.to_string(), true), control],
                    panels: Vec::new(),
                };
            }
        };
        let then = earlier.dataplane.as_ref().ok();
        let then = then.filter(|then| then.description.pid == now.description.pid).unwrap_or(now);
        let span = Span { then, now };
        let data = (
            format!(
                "data plane up, {} in the cache",
                match now.description.entries {
                    1 => "1 entry".into(),
                    entries => format!("{entries} entries"),
                }
            ),
            false,
        );
        let interfaces = later.interfaces.as_deref().unwrap_or_default();
        let panels = vec![span.ports(interfaces), span.workers(), span.groups(), span.drops()];
        Self { status: vec![data, control], panels }
    }
}

/// Two readings of one data plane, or one reading twice.
struct Span<'a> {
    then: &'a Readings,
    now: &'a Readings,
}

impl Span<'_> {
    fn per_second(&self, then: u64, now: u64) -> f64 {
        now.saturating_sub(then) as f64 / (self.now.taken - self.then.taken).as_secs_f64().max(1e-6)
    }

    fn rate(&self, port: (PortId, &str), counter: Counter) -> f64 {
        let counts = self.then.count(port, counter).zip(self.now.count(port, counter));
        counts.map_or(0.0, |(then, now)| self.per_second(then, now))
    }

    fn ports(&self, interfaces: &[Interface]) -> Panel {
        let description = &self.now.description;
        let rows = planes::ports(description).map(|(id, port)| {
            let rate = |counter| self.rate((id, &port.name), counter);
            let interface = interfaces.iter().find(|it| it.name == port.name);
            let state = match interface.map(|it| &*it.state) {
                None | Some("up") if port.problem.is_some() => "closed",
                state => state.unwrap_or("open"),
            };
            let sockets = description.workers.iter().flat_map(|worker| &worker.sockets);
            let mode =
                sockets.filter(|it| it.port == id).map(|it| it.mode).max_by_key(|it| *it as u8);
            let drops: f64 = planes::drop_counters().map(rate).sum();
            let (rx, tx) = (rate(Counter::RxPackets), rate(Counter::TxPackets));
            let rates = [rx, tx, drops, rate(Counter::RxBytes) * 8.0, rate(Counter::TxBytes) * 8.0];
            let note = port.problem.as_ref().or(interface.and_then(|it| it.description.as_ref()));
            let cells = [port.name.clone(), state.into()].into_iter().chain(rates.map(short));
            Row {
                cells: cells.chain([optional(mode), optional(note)]).collect(),
                is_alarm: !["up", "open"].contains(&state),
            }
        });
        let headings = "INTERFACE STATE #RX-PPS #TX-PPS #DROPS/S #RX-BIT/S #TX-BIT/S MODE NOTE";
        Panel::new("Ports", headings, "No ports.", rows.collect())
    }

    fn workers(&self) -> Panel {
        let (then, now) = (self.then, self.now);
        let rows = now.description.workers.iter().enumerate().filter_map(|(index, worker)| {
            let load = now.loads.get(index)?.since(*then.loads.get(index)?);
            let (before, after) = (then.workers.get(index)?, now.workers.get(index)?);
            let [rx, tx] = [0, 1].map(|at| short(self.per_second(before[at], after[at])));
            let is_stuck = load.is_none() && now.taken - then.taken >= SILENCE;
            let percent = load.map(|load| format!("{:.0}%", load * 100.0));
            let bar =
                load.map(|load| format!("{:·<10}", "█".repeat((load * 10.0).round() as usize)));
            let cells = vec![
                worker.cpu.to_string(),
                if is_stuck { "stuck".into() } else { optional(percent) },
                optional(bar),
                rx,
                tx,
                worker.frames.saturating_sub(worker.idle_frames).to_string(),
                worker.sockets.len().to_string(),
                worker.poll.clone(),
            ];
            Some(Row { cells, is_alarm: is_stuck || load.is_some_and(|load| load >= FULL_LOAD) })
        });
        let headings = "#CPU #BUSY LOAD #RX-PPS #TX-PPS #IN-FLIGHT #SOCKETS POLL";
        Panel::new("Workers", headings, "No workers.", rows.collect())
    }

    fn groups(&self) -> Panel {
        let mut rates = self.now.traffic.since(&self.then.traffic);
        rates.truncate(MOST_GROUPS);
        // Groups of about one rate keep their places from one sample to the next.
        rates.sort_by_key(|it| (Reverse((it.packets.log2() * 8.0).round() as i32), it.group));
        let rows = rates.into_iter().map(|it| {
            let port = optional(planes::name(&self.now.description, it.port));
            let cells = vec![it.group.to_string(), short(it.packets), short(it.bytes * 8.0), port];
            Row { cells, is_alarm: false }
        });
        let none = "No group's data reaches a worker.";
        Panel::new("Busiest groups", "GROUP #PPS #BIT/S ARRIVES-ON", none, rows.collect())
    }

    fn drops(&self) -> Panel {
        // The drops are latest first, and the first of each kind stays.
        let (mut latest, mut flows) = (BTreeMap::<_, &Dropped>::new(), BTreeMap::<_, u64>::new());
        for drop in
            self.now.drops.iter().filter(|drop| drop.age <= self.now.taken - self.then.taken)
        {
            latest.entry((drop.port, drop.reason as usize)).or_insert(drop);
            *flows.entry((drop.port, drop.reason as usize)).or_default() += 1;
        }
        let mut rows = Vec::new();
        for (id, port) in planes::ports(&self.now.description) {
            for counter in planes::drop_counters() {
                let total = self.now.count((id, &port.name), counter).unwrap_or(0);
                if total == 0 {
                    continue;
                }
                let (rate, key) = (self.rate((id, &port.name), counter), (id, counter as usize));
                let flow = latest.get(&key).map(|it| format!("{}>{}", it.source, it.group));
                let others = flows.get(&key).filter(|it| **it > 1).map(|it| format!("+{}", it - 1));
                let (name, flow) = (port.name.clone(), list(flow.into_iter().chain(others)));
                let cells =
                    vec![counter.name().into(), name, short(rate), short(total as f64), flow];
                rows.push((Reverse((rate as u64, total)), Row { cells, is_alarm: rate > 0.0 }));
            }
        }
        rows.sort_by_key(|(rank, row)| (!row.is_alarm, *rank));
        let rows = rows.into_iter().map(|(_, row)| row).collect();
        Panel::new("Drops", "REASON INTERFACE #PPS #TOTAL FLOWS", "Nothing has been dropped.", rows)
    }
}
