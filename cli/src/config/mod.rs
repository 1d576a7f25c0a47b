//! The configuration: `router.toml` and the workers' files, checked and turned into the settings
//! of the two planes. Reading it needs no privilege and looks at no device.

mod cbt;
mod igmp;
mod interfaces;
mod originations;
mod pim;
mod policy;
mod routes;
mod source;
mod subnets;
#[cfg(test)]
mod tests;
mod tree;
mod values;
mod vlans;
mod workers;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use log::LevelFilter;
use pith_controlplane::policy::Policy;
use pith_controlplane::settings::{Interface, Settings};
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

pub use originations::doubts;
pub use source::Error;
use source::Source;
use tree::{Document, Table, Value};
pub use values::is_unicast;
pub use workers::worker_files;

type Result<T> = std::result::Result<T, Error>;

const KEYS: &[&str] = &[
    "run_dir",
    "workers_dir",
    "multicast_table",
    "interface",
    "lis",
    "igmp",
    "cbt",
    "pim",
    "static_route",
    "dataplane",
    "policy",
    "limits",
    "metrics",
    "log_level",
];
/// What a socket's address leaves for the directory, beside `/controlplane.sock`.
const MAX_RUN_DIR_BYTES: usize = 89;

/// One router's configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub controlplane: Settings,
    pub dataplane: pith_dataplane::Settings,
    pub policy: Policy,
    /// By the interface's name.
    pub descriptions: BTreeMap<String, String>,
    /// Where Prometheus is served.
    pub metrics: Option<SocketAddr>,
    pub log_level: LevelFilter,
}

/// All that a [`Config`] is made from, so that another process can make the same one whatever has
/// become of the files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    router: Source,
    /// The absolute path of the router's file, from which its relative paths begin.
    #[serde(with = "source::any_path")]
    origin: PathBuf,
    workers: Vec<Source>,
    /// The number that `rt_tables` gave.
    multicast_table: Option<u32>,
}

impl Snapshot {
    /// Reads a router's file, and all that it names.
    pub fn take(path: &Path) -> Result<Self> {
        let router = Source::read(path)?;
        let origin = std::path::absolute(path).map_err(|error| Error::of_file(path, error))?;
        let document = Document::parse(&router)?;
        let root = document.table(KEYS)?;
        let workers = root.read("workers_dir", |value| workers::files(value, &origin))?;
        let multicast_table = root.read("multicast_table", routes::kernel_table)?;
        Ok(Self { workers: workers.unwrap_or_default(), multicast_table, origin, router })
    }

    /// Where the router's file was.
    pub fn path(&self) -> &Path {
        &self.origin
    }

    /// What it said.
    pub fn text(&self) -> &str {
        &self.router.text
    }

    /// The same of the workers' files.
    pub fn workers(&self) -> impl Iterator<Item = (&Path, &str)> {
        self.workers.iter().map(|source| (source.path.as_path(), source.text.as_str()))
    }
}

impl Config {
    /// Reads and checks a router's file, and the workers' files that it names.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&Snapshot::take(path)?)
    }

    /// Checks files that have been read.
    pub fn parse(files: &Snapshot) -> Result<Self> {
        let document = Document::parse(&files.router)?;
        let root = document.table(KEYS)?;

        let igmp = igmp::read(&root)?;
        let interfaces = interfaces::read(&root, &igmp)?;
        let is_subnet = |(port, it): (_, &Interface)| it.lis.is_some().then_some(port);
        let mut dataplane = pith_dataplane::Settings {
            run_dir: run_dir(&root, &files.origin)?,
            interfaces: interfaces.iter().map(|interface| interface.name.clone()).collect(),
            subnets: (0..).map(PortId).zip(&interfaces).filter_map(is_subnet).collect(),
            ..Default::default()
        };
        dataplane.vlans = vlans::read(&root, &dataplane.interfaces)?;
        let table = root.table("dataplane", &["offload", "max_groups", "stale_time"])?;
        table.set("offload", &mut dataplane.offload, Value::flag)?;
        table.set("max_groups", &mut dataplane.max_groups, |value| value.number(1..=1 << 24))?;
        dataplane.validate().map_err(|error| root.blame(error.key, error.problem))?;
        workers::read(&files.workers, &mut dataplane)?;

        let controlplane = Settings {
            run_dir: dataplane.run_dir.clone(),
            cbt: cbt::read(&root, &interfaces)?,
            pim: pim::read(&root, &igmp)?,
            static_routes: routes::read(&root, &interfaces)?,
            multicast_table: files.multicast_table,
            max_groups: dataplane.max_groups,
            interfaces,
            igmp,
        };
        pim::check_border(&root, &controlplane)?;
        let routes = controlplane.static_routes.len();
        if routes > dataplane.max_groups {
            let problem = format!("expected room for the {routes} static routes");
            return Err(table.blame("max_groups", problem));
        }
        let ports = [interfaces::tables(&root)?, subnets::tables(&root)?].concat();
        Ok(Self {
            policy: policy::read(&root, &table, &ports)?,
            descriptions: interfaces::descriptions(&ports, &controlplane.interfaces)?,
            metrics: root.table("metrics", &["listen"])?.read("listen", Value::socket_address)?,
            log_level: root.read("log_level", log_level)?.unwrap_or(LevelFilter::Info),
            controlplane,
            dataplane,
        })
    }

    /// Reads only where the router's sockets are, so that it can be asked while its file is
    /// being edited.
    pub fn run_dir(path: &Path) -> Result<PathBuf> {
        let source = Source::read(path)?;
        run_dir(&Document::parse(&source)?.table(KEYS)?, path)
    }
}

fn log_level(value: &Value<'_>) -> Result<LevelFilter> {
    value.choice(&[
        ("off", LevelFilter::Off),
        ("error", LevelFilter::Error),
        ("warn", LevelFilter::Warn),
        ("info", LevelFilter::Info),
        ("debug", LevelFilter::Debug),
        ("trace", LevelFilter::Trace),
    ])
}

fn run_dir(root: &Table<'_>, file: &Path) -> Result<PathBuf> {
    let Some(value) = root.get("run_dir") else {
        return Ok(pith_dataplane::Settings::default().run_dir);
    };
    let path = value.path(file)?;
    match path.as_os_str().len() {
        ..=MAX_RUN_DIR_BYTES => Ok(path),
        length => Err(value.error(format!(
            "expected at most {MAX_RUN_DIR_BYTES} bytes, to fit a socket's address; {} has {length}",
            path.display()
        ))),
    }
}
