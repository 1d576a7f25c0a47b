//! All that `pith doctor` reads: the configuration, the machine, and the router if it runs.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use pith_dataplane::probe::{self, Device, Finding, Kernel, Memory};
use pith_dataplane::{Settings, WorkerSettings};
use pith_ipc::PortId;
use pith_ipc::description::{Description, SocketMode};

use crate::config::Config;
use crate::machine::{self, Cpu, Irq};
use crate::planes;
use crate::terminal::shell_word;

/// What came of reading the router's file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum File {
    Valid,
    Absent,
    Refused(String),
}

pub struct Survey {
    pub path: PathBuf,
    pub file: File,
    /// The file's, or the defaults. There is always a worker.
    pub settings: Settings,
    /// Whether the workers are the operator's choice.
    pub is_tuned: bool,
    /// Whether a router answers in `run_dir`.
    pub is_running: bool,
    /// Whether `run_dir` is closed to this user, so that there is no telling.
    pub is_private: bool,
    pub kernel: Kernel,
    pub missing_capabilities: Vec<String>,
    pub memory: Memory,
    /// Reserved, and free.
    pub huge_pages: (u64, u64),
    pub cpus: Vec<Cpu>,
    pub balances_irqs: bool,
    pub ports: Vec<Port>,
}

/// A device that has, or would have, sockets.
pub struct Port {
    pub name: String,
    pub device: Result<Device, String>,
    pub exists: bool,
    /// Whether the router is to have an address on it, as it need not on a trunk.
    pub needs_address: bool,
    pub address: Option<Ipv4Addr>,
    pub node: Option<u32>,
    pub mtu_problem: Option<Finding>,
    pub irqs: Vec<Irq>,
    pub defers_irqs: bool,
    pub has_napi_threads: bool,
    /// What a running router says: why the port has no sockets, or their slowest mode.
    pub problem: Option<String>,
    pub mode: Option<SocketMode>,
}

impl Survey {
    pub fn take(path: &Path, named: &[String]) -> Self {
        let (file, mut settings) = match Config::load(path) {
            Ok(config) => (File::Valid, config.dataplane),
            Err(_) if matches!(path.try_exists(), Ok(false)) => (File::Absent, Settings::default()),
            Err(error) => (File::Refused(error.to_string()), Settings::default()),
        };
        // Without a file of its own, whatever runs in the default directory is another router.
        let run_dir = Config::run_dir(path).ok();
        let router = run_dir.map(|dir| planes::dataplane(&dir).map(|client| client.description));
        let is_running = matches!(router, Some(Ok(_)));
        let is_private = matches!(&router, Some(Err(error)) if planes::is_forbidden(error));
        let router = router.and_then(Result::ok).unwrap_or_default();
        if file != File::Valid {
            let all = machine::devices().into_iter().filter(|name| probe::device(name).is_ok());
            settings.interfaces = if named.is_empty() { all.collect() } else { named.into() };
        }
        let (memory, is_tuned) = (probe::memory(&settings), !settings.workers.is_empty());
        if !is_tuned {
            settings.workers.push(WorkerSettings::new(probe::cpus().pop().unwrap_or(0)));
        }
        let names = if named.is_empty() { wires(&settings) } else { named.into() };
        let port = |name: String| {
            let is_routed = file == File::Valid && settings.interfaces.contains(&name);
            Port::read(name, is_routed, &settings, &router)
        };
        Self {
            ports: names.into_iter().map(port).collect(),
            path: path.into(),
            kernel: probe::kernel(),
            missing_capabilities: probe::missing_capabilities(),
            huge_pages: machine::huge_pages(),
            cpus: machine::cpus(),
            balances_irqs: machine::balances_irqs(),
            file,
            settings,
            is_tuned,
            is_running,
            is_private,
            memory,
        }
    }

    /// The router's file, as a word of a command.
    pub fn file_word(&self) -> String {
        shell_word(&self.path.to_string_lossy())
    }

    /// The fix that is a change to the router's file.
    pub fn edit(&self, change: &str) -> String {
        format!("editor {}  # {change}", self.file_word())
    }

    /// The fix that is a new choice of workers.
    pub fn retune(&self, change: &str) -> String {
        self.edit(&format!("in the files of its `workers_dir`, {change}"))
    }

    pub fn cpu(&self, id: usize) -> Option<&Cpu> {
        self.cpus.iter().find(|cpu| cpu.id == id)
    }
}

/// The devices behind the interfaces: a VLAN's is its trunk, and a logical subnet has none.
fn wires(settings: &Settings) -> Vec<String> {
    let ports = (0..).map(PortId).zip(&settings.interfaces);
    let wire = |(port, name): (PortId, &String)| {
        let made = settings.vlans.iter().find(|vlan| vlan.port == port);
        made.map(|vlan| vlan.parent.clone()).or(machine::trunk(name)).unwrap_or(name.clone())
    };
    let mut seen = BTreeSet::new();
    let all = ports.filter(|(port, _)| !settings.subnets.contains(port)).map(wire);
    all.filter(|name| seen.insert(name.clone())).collect()
}

impl Port {
    fn read(name: String, is_routed: bool, settings: &Settings, router: &Description) -> Self {
        let device = probe::device(&name);
        let open = planes::ports(router).find(|(_, port)| port.name == name);
        let sockets = router.workers.iter().flat_map(|worker| &worker.sockets);
        let sockets = sockets.filter(|socket| open.is_some_and(|(id, _)| id == socket.port));
        let number = |file| machine::device_number(&name, file);
        Self {
            exists: number("ifindex") > 0,
            needs_address: is_routed,
            address: machine::address(&name),
            mtu_problem: device
                .as_ref()
                .ok()
                .and_then(|it| probe::mtu_problem(&shell_word(&name), it, settings)),
            node: machine::node(&name),
            irqs: machine::irqs(&name),
            defers_irqs: number("napi_defer_hard_irqs") > 0 && number("gro_flush_timeout") > 0,
            has_napi_threads: number("threaded") > 0,
            problem: open.and_then(|(_, port)| port.problem.clone()),
            mode: sockets.map(|socket| socket.mode).max_by_key(|mode| *mode as u8),
            device,
            name,
        }
    }

    /// Its name, as a word of a command.
    pub fn word(&self) -> String {
        shell_word(&self.name)
    }
}
