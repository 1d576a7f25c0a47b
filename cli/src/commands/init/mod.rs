//! `pith init`: a first configuration that suits this machine.
//!
//! `plan` chooses the workers and words the files. Nothing is written unless all of them may be.

mod plan;

use std::fs;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pith_dataplane::probe;

use super::ConfigFile;
use crate::config::{Config, is_unicast};
use crate::machine;
use crate::terminal::{plain_lines, shell_word};
use plan::{Nic, Plan, WORKERS_DIR};

/// The arguments of `pith init`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The devices between which to route
    #[arg(value_name = "IFACE", required = true)]
    interfaces: Vec<String>,
    /// The core of 239.0.0.0/8, the same on every router [default: an address of this one]
    #[arg(long, value_name = "ADDRESS")]
    core: Option<Ipv4Addr>,
    /// Where the router keeps its sockets
    #[arg(long, value_name = "DIR", default_value = "/run/pith")]
    run_dir: PathBuf,
    /// Replace the router's file, and the files workers.d/cpuN.toml beside it
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    file: ConfigFile,
}

/// Writes the router's file, and one for each worker beside it.
pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { interfaces, core, run_dir, force, file: ConfigFile { path } } = arguments;
    ensure!(core.is_none_or(is_unicast), "--core takes a router's unicast address");
    let plan = Plan::new(nics(interfaces)?, &machine::cpus(), probe::kernel().offload)?;
    let run_dir = std::path::absolute(run_dir)?;
    let mut files = vec![(path.clone(), plan.router_file(&run_dir, *core))];
    let dir = path.with_file_name(WORKERS_DIR);
    files.extend(plan.worker_files().map(|(name, text)| (dir.join(name), text)));

    let (stale, foreign) = worker_files(&dir).partition::<Vec<_>, _>(|it| is_per_cpu(it));
    if let Some(other) = foreign.first() {
        bail!("{} would start a worker too: move it away first", other.display());
    }
    let taken = path.symlink_metadata().is_ok().then_some(path).or(stale.first());
    if let Some(taken) = taken.filter(|_| !force) {
        bail!("{} exists: --force replaces it", taken.display());
    }
    let failed = |path: &Path| format!("cannot write {}", path.display());
    fs::create_dir_all(&dir).with_context(|| failed(&dir))?;
    for (path, text) in &files {
        fs::write(path, text).with_context(|| failed(path))?;
    }
    for path in stale.iter().filter(|old| files.iter().all(|(new, _)| new != *old)) {
        fs::remove_file(path).with_context(|| failed(path))?;
    }
    Config::load(path).context("the files are written, but need mending")?;

    let written: String = files.iter().map(|it| format!("Wrote {}\n", it.0.display())).collect();
    let about_core = match (core, plan.address()) {
        (Some(core), _) => format!("The core of 239.0.0.0/8 is {core}."),
        (None, Some(own)) => {
            format!("This router is the core of 239.0.0.0/8. Give the others `--core {own}`.")
        }
        (None, None) => "No interface has an address yet, so name a core in the file.".into(),
    };
    let file = shell_word(&path.to_string_lossy());
    let next = format!("Next:\n  pith doctor -c {file}\n  pith run -c {file}");
    Ok(writeln!(io::stdout(), "{}", plain_lines(&format!("{written}{about_core}\n{next}")))?)
}

fn nics(names: &[String]) -> Result<Vec<Nic>> {
    let nic = |(index, name): (usize, &String)| {
        ensure!(!names[..index].contains(name), "{name} is named twice");
        ensure!(machine::devices().contains(name), "there is no {name}: see `ip -brief link`");
        let wire = machine::trunk(name).unwrap_or_else(|| name.clone());
        let device = probe::device(&wire).map_err(|why| anyhow!("{name}: {why}"))?;
        Ok(Nic {
            name: name.clone(),
            address: machine::address(name),
            driver: device.driver,
            mtu: device.mtu,
            queues: device.rx_queues,
            node: machine::node(&wire),
            copies: device.hardware && device.xdp.is_some_and(|it| it.native && !it.zero_copy),
        })
    };
    names.iter().enumerate().map(nic).collect()
}

fn worker_files(dir: &Path) -> impl Iterator<Item = PathBuf> {
    crate::config::worker_files(dir).unwrap_or_default().into_iter()
}

fn is_per_cpu(path: &Path) -> bool {
    let number = path.file_stem().and_then(|stem| stem.to_str()?.strip_prefix("cpu"));
    number.is_some_and(|number| number.parse::<usize>().is_ok())
}
