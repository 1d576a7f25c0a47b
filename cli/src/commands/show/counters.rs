//! `pith show counters`: those of whichever planes are running.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use pith_controlplane::daemon::{Topic, query};

use pith_ipc::counters::Counter;
use pith_ipc::description::Description;
use pith_ipc::session::Client;
use serde::Serialize;
use strum::IntoEnumIterator;

use super::table::draw;
use crate::planes;

const TRAFFIC: [Counter; 4] =
    [Counter::RxPackets, Counter::RxBytes, Counter::TxPackets, Counter::TxBytes];

type Counts = BTreeMap<&'static str, u64>;

/// Every counter, zero or not. A plane that does not answer is null.
#[derive(Debug, Serialize)]
pub struct Counters {
    dataplane: Option<DataPlane>,
    controlplane: Option<BTreeMap<String, u64>>,
}

#[derive(Debug, Serialize)]
struct DataPlane {
    entries: u64,
    refused_updates: u64,
    expired_entries: u64,
    total: Counts,
    interfaces: BTreeMap<String, Counts>,
}

/// Asks both planes. It is an error only if neither answers.
pub fn read(run_dir: &Path) -> Result<Counters> {
    let controlplane = query(run_dir, Topic::Counters).map_err(anyhow::Error::from);
    match (planes::dataplane(run_dir), controlplane) {
        (Err(error), Err(_)) => Err(error),
        (dataplane, controlplane) => {
            let warn = |error: &anyhow::Error| eprintln!("warning: {error}");
            let dataplane = dataplane.inspect_err(warn).ok().map(|client| of_dataplane(&client));
            Ok(Counters { dataplane, controlplane: controlplane.inspect_err(warn).ok() })
        }
    }
}

fn of_dataplane(client: &Client) -> DataPlane {
    let Client { description, shared, .. } = client;
    let (mut total, mut interfaces) = (Counts::new(), BTreeMap::<_, Counts>::new());
    for (id, port) in planes::ports(description) {
        let counts = interfaces.entry(port.name.clone()).or_default();
        for counter in Counter::iter() {
            let count = shared.region.total(id, counter);
            counts.insert(counter.name(), count);
            *total.entry(counter.name()).or_default() += count;
        }
    }
    let &Description { entries, refused_updates, expired_entries, .. } = description;
    DataPlane { entries, refused_updates, expired_entries, total, interfaces }
}

/// The traffic of each interface, and then only the counters that are not zero.
pub fn text(counters: &Counters) -> String {
    let mut sections = counters.dataplane.iter().flat_map(dataplane_text).collect::<Vec<_>>();
    if let Some(counts) = &counters.controlplane {
        let rows = counts.iter().filter(|(_, count)| **count > 0);
        let rows = rows.map(|(name, count)| vec![name.clone(), count.to_string()]);
        sections.push(draw(&["CONTROL-PLANE", "COUNT"], rows));
    }
    sections.join("\n\n")
}

fn dataplane_text(dataplane: &DataPlane) -> Vec<String> {
    let DataPlane { entries, refused_updates, expired_entries, interfaces, .. } = dataplane;
    let traffic = interfaces.iter().map(|(name, counts)| {
        let drops = planes::drop_counters().map(|it| counts[it.name()]).sum();
        let numbers = TRAFFIC.map(|counter| counts[counter.name()]).into_iter().chain([drops]);
        [name.clone()].into_iter().chain(numbers.map(|number| number.to_string())).collect()
    });
    let headings = ["INTERFACE", "RX-PACKETS", "RX-BYTES", "TX-PACKETS", "TX-BYTES", "DROPS"];
    let mut sections = vec![draw(&headings, traffic)];
    for (heading, is_drop) in [("DROPPED", true), ("EVENT", false)] {
        let mut rows = Vec::new();
        for counter in Counter::iter().filter(|it| it.is_drop() == is_drop && !TRAFFIC.contains(it))
        {
            let counts = interfaces.iter().map(|(name, counts)| (name, counts[counter.name()]));
            rows.extend(
                counts.filter(|(_, count)| *count > 0).map(|(name, count)| {
                    vec![counter.name().into(), name.clone(), count.to_string()]
                }),
            );
        }
        if !rows.is_empty() {
            sections.push(draw(&[heading, "INTERFACE", "COUNT"], rows));
        }
    }
    let cache = format!("Forwarding cache: {entries} entries, {refused_updates} updates refused");
    sections.push(match expired_entries {
        0 => cache,
        _ => format!("{cache}, {expired_entries} entries expired"),
    });
    sections
}
