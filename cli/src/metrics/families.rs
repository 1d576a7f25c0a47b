//! The metrics of one scrape. A counter of `pith show counters` keeps its name, after its plane's.
//!
//! Labels are interfaces, workers, queues and reasons. No label is a group, a source or a
//! neighbour, so nobody on the network can make the number of series grow.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use pith_controlplane::daemon::{Topic, counter_help, query};
use pith_controlplane::status::{Interface, Neighbor};
use pith_ipc::activity::Load;
use pith_ipc::counters::Counter;
use pith_ipc::description::SocketStatistics;
use pith_ipc::session::Client;
use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use strum::IntoEnumIterator;

use crate::planes;
use crate::terminal::plain_lines;

/// Asks both planes, and returns Prometheus's text. A plane that does not answer has only its `up`.
pub fn scrape(run_dir: &Path) -> Result<String> {
    let mut all = Families::default();
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    all.add("build_info", "The release, as a label.", &version, 1);
    let client = planes::dataplane(run_dir);
    all.add("dataplane_up", "Whether the data plane answers.", &[], client.is_ok().into());
    if let Ok(client) = &client {
        cache(client, &mut all);
        ports(client, &mut all);
        workers(client, &mut all);
    }
    let is_up = controlplane(run_dir, &mut all).is_ok();
    all.add("controlplane_up", "Whether the control plane answers.", &[], is_up.into());
    Ok(TextEncoder::new().encode_to_string(&Vec::from_iter(all.0.into_values()))?)
}

#[derive(Default)]
struct Families(BTreeMap<String, MetricFamily>);

impl Families {
    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: u64) {
        self.add_real(name, help, labels, value as f64);
    }

    /// Adds a sample: a counter's if the name ends in `_total`, and otherwise a gauge's.
    fn add_real(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let label = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(plain_lines(value));
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(label).collect());
        let kind = if name.ends_with("_total") {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            MetricType::COUNTER
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        };
        let family = self.0.entry(name.into()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("pith_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }
}

fn cache(client: &Client, all: &mut Families) {
    let description = &client.description;
    all.add("dataplane_entries", "Entries in the forwarding cache.", &[], description.entries);
    let help = "Updates that were invalid, or for which the cache had no room.";
    all.add("dataplane_refused_updates_total", help, &[], description.refused_updates);
    let help = "Entries removed because the control plane stayed away.";
    all.add("dataplane_expired_entries_total", help, &[], description.expired_entries);
}

fn ports(client: &Client, all: &mut Families) {
    for (id, port) in planes::ports(&client.description) {
        let interface = ("interface", &*port.name);
        let help = "Whether the data plane has opened the port, and so can forward on it.";
        all.add("dataplane_port_open", help, &[interface], port.problem.is_none().into());
        for counter in Counter::iter() {
            let (name, count) = (counter.name(), client.shared.region.total(id, counter));
            if counter.is_drop() {
                let help = "Packets and single copies that were lost, by reason.";
                all.add("dataplane_drops_total", help, &[interface, ("reason", name)], count);
            } else {
                let (name, help) = (format!("dataplane_{name}_total"), planes::meaning(counter));
                all.add(&name, &help, &[interface], count);
            }
        }
    }
}

fn workers(client: &Client, all: &mut Families) {
    let (description, region) = (&client.description, &client.shared.region);
    let workers = description.workers.iter().zip(region.worker_counters()).zip(Load::all(region));
    for ((worker, counters), load) in workers {
        let cpu = [("cpu", &*worker.cpu.to_string())];
        let help = "Time that the worker has spent on frames, rather than asleep or spinning.";
        all.add_real("worker_busy_seconds_total", help, &cpu, load.busy.as_secs_f64());
        let total = |counter| planes::worker_total(client, counters, counter);
        for (name, help, value) in [
            (
                "worker_rx_packets_total",
                "Frames that the worker received.",
                total(Counter::RxPackets),
            ),
            ("worker_tx_packets_total", "Frames that the worker sent.", total(Counter::TxPackets)),
            ("worker_frames", "Frames that the worker owns.", worker.frames.into()),
            (
                "worker_idle_frames",
                "The worker's frames that are not in flight.",
                worker.idle_frames.into(),
            ),
        ] {
            all.add(name, help, &cpu, value);
        }
        for socket in &worker.sockets {
            let Some(name) = planes::name(description, socket.port) else { continue };
            let labels = [("interface", name), ("queue", &socket.queue.to_string())];
            let mode = socket.mode.to_string();
            let about = [labels[0], labels[1], cpu[0], ("mode", &mode)];
            all.add("socket_info", "An AF_XDP socket's worker and mode, as labels.", &about, 1);
            for (name, help, count) in statistics(&socket.statistics) {
                let help = format!("{help} The kernel's own count, from XDP_STATISTICS.");
                all.add(&format!("socket_{name}_total"), &help, &labels, count);
            }
        }
    }
}

fn statistics(of: &SocketStatistics) -> [(&'static str, &'static str, u64); 6] {
    [
        (
            "rx_dropped",
            "Frames dropped for their size, or for want of a free frame.",
            of.rx_dropped,
        ),
        ("rx_ring_full", "Frames dropped because the receive ring was full.", of.rx_ring_full),
        ("rx_invalid_descs", "Invalid descriptors on the receive side.", of.rx_invalid_descs),
        (
            "tx_invalid_descs",
            "Frames not sent because their descriptor was invalid.",
            of.tx_invalid_descs,
        ),
        (
            "rx_fill_ring_empty_descs",
            "Times that the fill ring was empty.",
            of.rx_fill_ring_empty_descs,
        ),
        (
            "tx_ring_empty_descs",
            "Times that the transmit ring was empty, which is no loss.",
            of.tx_ring_empty_descs,
        ),
    ]
}

fn controlplane(run_dir: &Path, all: &mut Families) -> Result<()> {
    for (name, count) in query::<BTreeMap<String, u64>>(run_dir, Topic::Counters)? {
        let help = counter_help(&name);
        let suffix = if help.is_some_and(|help| help.is_gauge) { "" } else { "_total" };
        let (name, value) = match name.strip_suffix("_microseconds") {
            Some(stem) => (format!("{stem}_seconds"), count as f64 / 1e6),
            None => (name, count as f64),
        };
        let help = help.map_or("", |help| &help.text);
        all.add_real(&format!("controlplane_{name}{suffix}"), help, &[], value);
    }
    let neighbors: Vec<Neighbor> = query(run_dir, Topic::Neighbors)?;
    for row in query::<Vec<Interface>>(run_dir, Topic::Interfaces)? {
        let interface = ("interface", &*row.name);
        let description = ("description", row.description.as_deref().unwrap_or_default());
        let help = "An interface's protocol and description, as labels.";
        all.add("interface_info", help, &[interface, ("protocol", &row.protocol), description], 1);
        let routers = neighbors.iter().filter(|neighbor| neighbor.interface == row.name).count();
        for (name, help, value) in [
            (
                "interface_up",
                "Whether it is up, and has carrier and an address.",
                (row.state == "up").into(),
            ),
            ("interface_designated", "Whether this router is the DR on it.", row.is_dr.into()),
            ("interface_neighbors", "The other routers that are known on it.", routers as u64),
        ] {
            all.add(name, help, &[interface], value);
        }
    }
    Ok(())
}
