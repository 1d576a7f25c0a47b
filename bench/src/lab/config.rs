//! The configuration files of a router in the lab.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use toml::{Table, Value};

use super::{Node, Router};

/// A router's configuration, built up step by step. Its `run_dir` is private to it.
#[derive(Clone, Debug)]
#[must_use]
pub struct RouterConfig {
    node: Node,
    pith: PathBuf,
    dir: PathBuf,
    /// Each interface's name and further keys.
    interfaces: Vec<(String, String)>,
    fragments: Vec<String>,
    workers: Vec<String>,
}

impl RouterConfig {
    pub(super) fn new(
        node: &Node,
        pith: &Path,
        dir: PathBuf,
        interfaces: impl Iterator<Item = String>,
    ) -> Self {
        let interfaces = interfaces.map(|name| (name, String::new())).collect();
        let (node, pith) = (node.clone(), pith.to_owned());
        Self { node, pith, dir, interfaces, fragments: Vec::new(), workers: Vec::new() }
    }

    /// Sets keys of an interface, such as `hello_preference = 10`, adding it if it is not listed.
    pub fn interface(mut self, name: &str, keys: &str) -> Self {
        match self.interfaces.iter_mut().find(|(known, _)| known == name) {
            Some((_, known)) => *known += &format!("\n{keys}"),
            None => self.interfaces.push((name.into(), keys.into())),
        }
        self
    }

    /// Leaves an interface out.
    pub fn without(mut self, name: &str) -> Self {
        self.interfaces.retain(|(known, _)| known != name);
        self
    }

    /// Merges in any TOML. Tables are merged, arrays grow, and a later value replaces an earlier.
    pub fn toml(mut self, text: &str) -> Self {
        self.fragments.push(text.into());
        self
    }

    /// Names the core of a range of groups.
    pub fn core(self, groups: &str, address: Ipv4Addr) -> Self {
        self.toml(&format!("[[cbt.core]]\ngroups = '{groups}'\naddress = '{address}'"))
    }

    /// Adds a static route for a group or a prefix.
    pub fn static_route(self, group: &str, from: &str, to: &[&str]) -> Self {
        self.toml(&format!("[[static_route]]\ngroup = '{group}'\nfrom = '{from}'\nto = {to:?}"))
    }

    /// Shortens CBT's timers, so that elections and retransmissions take a fraction of a second.
    pub fn fast_timers(self) -> Self {
        self.toml(
            "[cbt.timers]
             holdtime = '300ms'
             hello_interval = '2s'
             rtx_interval = '500ms'
             echo_interval = '4s'",
        )
    }

    /// Adds a worker's file, such as `cpu = 1`.
    pub fn worker(mut self, text: &str) -> Self {
        self.workers.push(text.into());
        self
    }

    /// Writes the files, in place of any earlier ones, and starts nothing.
    pub fn write(self) -> Result<Router> {
        let (run_dir, workers_dir) = (self.dir.join("run"), self.dir.join("workers.d"));
        let mut config = Table::new();
        config.insert("run_dir".into(), run_dir.display().to_string().into());
        if workers_dir.exists() {
            fs::remove_dir_all(&workers_dir)?;
        }
        fs::create_dir_all(&workers_dir)?;
        for (index, text) in self.workers.iter().enumerate() {
            fs::write(workers_dir.join(format!("worker{index}.toml")), text)?;
            config.insert("workers_dir".into(), "workers.d".into());
        }
        for (name, keys) in &self.interfaces {
            merge(&mut config, format!("[[interface]]\nname = '{name}'\n{keys}").parse()?);
        }
        for fragment in &self.fragments {
            merge(&mut config, fragment.parse()?);
        }
        let path = self.dir.join("router.toml");
        fs::write(&path, config.to_string())?;
        Ok(Router::new(self.node, self.pith, path, run_dir))
    }

    /// Writes the files, starts `pith run`, and waits until the router is ready.
    pub fn start(self) -> Result<Router> {
        let mut router = self.write()?;
        router.start()?;
        Ok(router)
    }
}

fn merge(base: &mut Table, more: Table) {
    for (key, value) in more {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) => old.extend(new),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
