//! A pith router in the lab: its processes, and what it says about itself.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, bail};
use pith_ipc::description::Description;
use pith_ipc::session::Client;
use serde::Deserialize;
use serde_json::Value;

use super::{Node, Process, wait_for, wait_until};

/// One object of `pith show groups --json`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Tree {
    /// A group or a prefix.
    pub group: String,
    /// The interface towards the core.
    pub parent: Option<String>,
    /// The other interfaces on the tree.
    pub children: Vec<String>,
}

/// A configured router, running or not. Dropping it kills it.
#[derive(Debug)]
pub struct Router {
    node: Node,
    pith: PathBuf,
    config: PathBuf,
    run_dir: PathBuf,
    process: Option<Process>,
}

impl Router {
    pub(super) fn new(node: Node, pith: PathBuf, config: PathBuf, run_dir: PathBuf) -> Self {
        Self { node, pith, config, run_dir, process: None }
    }

    /// The node in which it runs.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Its configuration file.
    pub fn config(&self) -> &Path {
        &self.config
    }

    /// Its run directory.
    pub fn run_dir(&self) -> &Path {
        &self.run_dir
    }

    /// The command `pith WORDS -c CONFIG`, for [`Node::output`] and its kin.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.pith);
        command.args(words.split_whitespace()).arg("-c").arg(&self.config);
        command
    }

    /// Starts `pith WORDS -c CONFIG`, such as one plane, as a process of the caller's.
    pub fn spawn(&self, words: &str) -> Result<Process> {
        self.node.spawn(&mut self.command(words))
    }

    /// Starts `pith run` and waits until it is ready. A run that is still going is killed first.
    pub fn start(&mut self) -> Result<()> {
        self.process = None;
        let mut process = self.spawn("run")?;
        let outcome = wait_for("the router to start", || match process.status()? {
            Some(status) => Ok(Some(Err(status))),
            None => Ok(self.is_ready()?.then_some(Ok(()))),
        });
        let failure = || format!("{} did not start:\n{}", self.node.name(), process.log());
        if let Err(status) = outcome.with_context(failure)? {
            bail!("{}({status})", failure());
        }
        self.process = Some(process);
        Ok(())
    }

    /// Waits until both planes answer, and every port that has a device has its sockets.
    pub fn wait_until_ready(&self) -> Result<()> {
        wait_until(&format!("{} to be ready", self.node.name()), || self.is_ready())
    }

    fn is_ready(&self) -> Result<bool> {
        for port in self.dataplane()?.ports {
            let Some(problem) = port.problem else { continue };
            let link = self.node.ip(&format!("link show dev {} up", port.name));
            if link.is_ok_and(|link| !link.is_empty()) {
                bail!("{}: {problem}", port.name);
            }
        }
        self.show("interfaces").map(|_| true)
    }

    /// The process of `pith run`, to signal it or read its log.
    pub fn process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().context("the router has not been started")
    }

    /// The number of that process.
    pub fn supervisor_pid(&self) -> Result<u32> {
        self.process.as_ref().map(Process::pid).context("the router has not been started")
    }

    /// The process of the `"dataplane"` or `"controlplane"` that `pith run` now supervises.
    pub fn plane_pid(&self, plane: &str) -> Result<u32> {
        let children = self.process.as_ref().context("the router is not running")?.children()?;
        let found = children.iter().find(|(_, line)| line.split(' ').any(|word| word == plane));
        Ok(found.with_context(|| format!("{} has no {plane}", self.node.name()))?.0)
    }

    /// Sends SIGTERM and waits for the end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.process()?.stop()
    }

    /// Kills all its processes at once, with no chance to say goodbye.
    pub fn kill(&mut self) {
        self.process.iter_mut().for_each(Process::kill);
    }

    /// Stops it and starts it again.
    pub fn restart(&mut self) -> Result<()> {
        self.stop()?;
        self.start()
    }

    /// The log of the latest `pith run`.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// The output of `pith show TOPIC --json`.
    pub fn show(&self, topic: &str) -> Result<Value> {
        let text = self.node.check(&mut self.command(&format!("show {topic} --json")))?;
        serde_json::from_str(&text).with_context(|| format!("`show {topic}` printed {text:?}"))
    }

    /// All its trees and static routes, each with its children sorted.
    pub fn trees(&self) -> Result<Vec<Tree>> {
        let mut trees: Vec<Tree> = serde_json::from_value(self.show("groups")?)?;
        trees.iter_mut().for_each(|tree| tree.children.sort());
        Ok(trees)
    }

    /// Its part of one group's tree.
    pub fn tree(&self, group: Ipv4Addr) -> Result<Option<Tree>> {
        Ok(self.trees()?.into_iter().find(|tree| tree.group == group.to_string()))
    }

    /// Waits until its part of a group's tree is exactly this.
    pub fn wait_for_tree(
        &self,
        group: Ipv4Addr,
        parent: Option<&str>,
        children: &[&str],
    ) -> Result<()> {
        let mut children = children.to_vec();
        children.sort_unstable();
        let name = self.node.name();
        let what = format!("{name} to have {group} with parent {parent:?}, children {children:?}");
        wait_until(&what, || match self.tree(group)? {
            Some(tree) if tree.parent.as_deref() == parent && tree.children == children => Ok(true),
            other => bail!("it has {other:?}"),
        })
    }

    /// What its data plane says about itself.
    pub fn dataplane(&self) -> Result<Description> {
        Ok(Client::connect(&self.run_dir)?.description)
    }
}
