//! The configuration: `router.toml` and the workers' files, checked and turned into the settings
//! of the two planes. Reading it needs no privilege and looks at no device.

mod cbt;
mod igmp;
mod interfaces;
mod originations;
mod pim;
mod routes;
mod source;
mod subnets;
#[cfg(test)]
mod tests;
mod tree;
mod values;
mod vlans;
mod workers;

use std::path::{Path, PathBuf};

use pith_controlplane::settings::{Interface, Settings};
use pith_ipc::PortId;

pub use source::Error;
use source::Source;
use tree::{Document, Table, Value};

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
];
/// Keys that are set aside for features to come.
const RESERVED: &[&str] = &["metrics"];
const UNSUPPORTED: &str = "not supported by this release";
/// What a socket's address leaves for the directory, beside `/controlplane.sock`.
const MAX_RUN_DIR_BYTES: usize = 89;

/// One router's configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub controlplane: Settings,
    pub dataplane: pith_dataplane::Settings,
}

impl Config {
    /// Reads and checks a router's file, and the workers' files that it names.
    pub fn load(path: &Path) -> Result<Self> {
        let source = Source::read(path)?;
        let document = Document::parse(&source)?;
        let root = top_level(&document)?;

        let igmp = igmp::read(&root)?;
        let interfaces = interfaces::read(&root, &igmp)?;
        let is_subnet = |(port, it): (_, &Interface)| it.lis.is_some().then_some(port);
        let mut dataplane = pith_dataplane::Settings {
            run_dir: run_dir(&root, path)?,
            interfaces: interfaces.iter().map(|interface| interface.name.clone()).collect(),
            subnets: (0..).map(PortId).zip(&interfaces).filter_map(is_subnet).collect(),
            ..Default::default()
        };
        dataplane.vlans = vlans::read(&root, &dataplane.interfaces)?;
        let table = root.table("dataplane", &["offload", "max_groups"])?;
        table.set("offload", &mut dataplane.offload, Value::flag)?;
        table.set("max_groups", &mut dataplane.max_groups, |value| value.number(1..=1 << 24))?;
        dataplane.validate().map_err(|error| root.blame(error.key, error.problem))?;
        root.read("workers_dir", |value| workers::read(value, path, &mut dataplane))?;

        let controlplane = Settings {
            run_dir: dataplane.run_dir.clone(),
            cbt: cbt::read(&root, &interfaces)?,
            pim: pim::read(&root, &igmp)?,
            static_routes: routes::read(&root, &interfaces)?,
            multicast_table: root.read("multicast_table", routes::kernel_table)?,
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
        Ok(Self { controlplane, dataplane })
    }

    /// Reads only where the router's sockets are, so that it can be asked while its file is
    /// being edited.
    pub fn run_dir(path: &Path) -> Result<PathBuf> {
        let source = Source::read(path)?;
        run_dir(&top_level(&Document::parse(&source)?)?, path)
    }
}

fn top_level<'a>(document: &'a Document<'_>) -> Result<Table<'a>> {
    document.table(KEYS).map_err(|error| match RESERVED.contains(&error.key.as_str()) {
        true => Error { problem: UNSUPPORTED.into(), ..error },
        false => error,
    })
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
