//! `workers_dir`: one file per worker.

use std::path::{Path, PathBuf};
use std::{fs, io};

use pith_dataplane::{Poll, Settings, WorkerSettings, ZeroCopy};

use super::{Document, Result, Source, Table, Value};

pub const KEYS: &[&str] = &[
    "cpu",
    "queues",
    "poll",
    "busy_poll",
    "batch",
    "rx_ring",
    "tx_ring",
    "frames",
    "frame_size",
    "huge_pages",
    "zero_copy",
];

/// Reads the files in the directory that `value` names, in the order of their names.
pub fn files(value: &Value<'_>, router_file: &Path) -> Result<Vec<Source>> {
    let dir = value.path(router_file)?;
    let unreadable = |error| value.error(format!("cannot read {}: {error}", dir.display()));
    worker_files(&dir).map_err(unreadable)?.iter().map(|path| Source::read(path)).collect()
}

/// Adds a worker for each file.
pub fn read(files: &[Source], dataplane: &mut Settings) -> Result<()> {
    for source in files {
        let document = Document::parse(source)?;
        let table = document.table(KEYS)?;
        dataplane.workers.push(read_one(&table)?);
        // All before this worker have passed, so any fault is in this file.
        dataplane.validate().map_err(|error| table.blame(error.key, error.problem))?;
    }
    Ok(())
}

/// Editors' backups and locks have another ending, or begin with a dot or `#`.
pub fn worker_files(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if name.ends_with(".toml") && !name.starts_with(['.', '#', '~']) {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

/// Reads the types; the data plane knows the ranges.
fn read_one(table: &Table<'_>) -> Result<WorkerSettings> {
    let count = |value: &Value<'_>| value.number(0..=u32::MAX);
    let cpu = table.require("cpu", "the number of a CPU")?.number(0..=1023)?;
    let mut worker =
        WorkerSettings { frames: table.read("frames", count)?, ..WorkerSettings::new(cpu) };
    table.set("queues", &mut worker.queues, |value| value.list(count))?;
    table.set("poll", &mut worker.poll, |value| {
        value.choice(&[("adaptive", Poll::Adaptive), ("busy", Poll::Busy), ("sleep", Poll::Sleep)])
    })?;
    table.set("busy_poll", &mut worker.busy_poll, Value::flag)?;
    table.set("batch", &mut worker.batch, count)?;
    table.set("rx_ring", &mut worker.rx_ring, count)?;
    table.set("tx_ring", &mut worker.tx_ring, count)?;
    table.set("frame_size", &mut worker.frame_size, count)?;
    table.set("huge_pages", &mut worker.huge_pages, Value::flag)?;
    table.set("zero_copy", &mut worker.zero_copy, |value| match value.raw().as_bool() {
        Some(true) => Ok(ZeroCopy::On),
        Some(false) => Ok(ZeroCopy::Off),
        None => {
            value.choice(&[("auto", ZeroCopy::Auto), ("on", ZeroCopy::On), ("off", ZeroCopy::Off)])
        }
    })?;
    Ok(worker)
}
