//! Reading a running data plane, for every command that looks at one.
//!
//! Port numbers are private to each plane, and a reload may leave some vacant. So a number is
//! turned into a name by the description that came with it, and goes no further.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Result, anyhow};
use pith_controlplane::daemon::QueryError;
use pith_ipc::PortId;
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::description::{Description, PortDescription};
use pith_ipc::session::{Client, SessionError};
use pith_ipc::trace::{Fate, Outcome, Record, Route};
use strum::{EnumMessage, IntoEnumIterator};

/// Connects to the data plane of `run_dir`.
pub fn dataplane(run_dir: &Path) -> Result<Client> {
    Client::connect(run_dir).map_err(|error| match error {
        SessionError::Path { cause, .. } if cause.kind() == ErrorKind::PermissionDenied => {
            anyhow!(QueryError::Forbidden(run_dir.into()))
        }
        SessionError::Greeting(cause) if cause.kind() == ErrorKind::WouldBlock => {
            anyhow!("the data plane did not answer in time")
        }
        _ => error.into(),
    })
}

/// Whether an error says that the router is another user's.
pub fn is_forbidden(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(QueryError::Forbidden(_)))
}

/// For how many seconds the data plane has missed the control plane, unless that is only a moment.
/// One that is missed may be hung, and is then not worth waiting for.
pub fn absence(description: &Description) -> Option<f64> {
    description.control_plane_absent.map(|it| it.as_secs_f64()).filter(|seconds| *seconds >= 1.0)
}

/// The ports that are not vacant.
pub fn ports(description: &Description) -> impl Iterator<Item = (PortId, &PortDescription)> {
    (0..).map(PortId).zip(&description.ports).filter(|(_, port)| !port.name.is_empty())
}

/// A port's name, unless it is vacant.
pub fn name(description: &Description, port: PortId) -> Option<&str> {
    description.ports.get(port.index()).map(|port| &*port.name).filter(|name| !name.is_empty())
}

/// The counters of lost packets.
pub fn drop_counters() -> impl Iterator<Item = Counter> {
    Counter::iter().filter(|counter| counter.is_drop())
}

/// One worker's count, over all the ports that it has ever had.
pub fn worker_total(client: &Client, worker: &Counters, counter: Counter) -> u64 {
    (0..client.description.ports.len() as u16).map(|id| worker.get(PortId(id), counter)).sum()
}

/// What a counter counts, as a sentence or, for a drop, the end of one.
pub fn meaning(counter: Counter) -> String {
    let comment = counter.get_documentation().unwrap_or_default().replace('\n', " ");
    comment.strip_prefix("Dropped: ").unwrap_or(&comment).into()
}

/// The link by which a copy leaves: an interface's name, and for one peer on it also `:` and the
/// peer's address; or `tunnel:` or `register:` and the far end.
pub fn link(description: &Description, copy: &Fate) -> String {
    let port = copy.port.and_then(|port| name(description, port)).unwrap_or("?");
    match copy.route {
        Route::Native | Route::Peer | Route::Unknown => port.into(),
        Route::Vxlan(peer) => format!("{port}:{peer}"),
        Route::Local => format!("{port}:local"),
        Route::Tunnel(core) => format!("tunnel:{core}"),
        Route::Register(rp) => format!("register:{rp}"),
    }
}

/// What became of a packet, in a few words.
pub fn fate(description: &Description, record: &Record) -> String {
    let copy = |copy: &Fate| match (link(description, copy), copy.dropped) {
        (link, Some(reason)) => format!("{link}(dropped:{})", reason.name()),
        (link, None) if copy.fragmented => format!("{link}(fragmented)"),
        (link, None) => link,
    };
    match record.outcome {
        Outcome::Forwarded => {
            format!("forwarded to {}", Vec::from_iter(record.copies.iter().map(copy)).join(","))
        }
        Outcome::Control => "given to the control plane".into(),
        Outcome::Held => "held for reassembly".into(),
        Outcome::Dropped(reason) => format!("dropped as {}", reason.name()),
    }
}
