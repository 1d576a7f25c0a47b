//! Things done to a router's processes.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::unistd::Pid;

use super::{Node, Router, RouterConfig, Signal, wait_until};

/// Signals one plane of a supervised router, and returns its process.
pub fn signal(router: &Router, plane: &str, signal: Signal) -> Result<u32> {
    let pid = router.plane_pid(plane)?;
    signal_process(pid, signal).map(|()| pid)
}

pub fn signal_process(pid: u32, signal: Signal) -> Result<()> {
    Ok(nix::sys::signal::kill(Pid::from_raw(pid.try_into()?), signal)?)
}

/// Kills one plane of a supervised router, and waits until its successor answers.
pub fn replace(router: &Router, plane: &str) -> Result<()> {
    let old = signal(router, plane, Signal::SIGKILL)?;
    wait_until(&format!("a new {plane}"), || Ok(router.plane_pid(plane)? != old))?;
    router.wait_until_ready()
}

/// Rewrites a running router's files, and returns what `pith reload` prints.
pub fn reload(config: RouterConfig) -> Result<String> {
    let router = config.write()?;
    router.node().check(&mut router.command("reload"))
}

/// Requires that a command fails, and says all of `words`.
pub fn assert_refused(node: &Node, command: &mut Command, words: &[&str]) -> Result<()> {
    let mut process = node.spawn(command)?;
    ensure!(process.wait()?.code() == Some(1), "{command:?} did not fail");
    let log = process.log();
    ensure!(words.iter().all(|word| log.contains(word)), "{command:?} said: {log}");
    Ok(())
}

/// One field of the kernel's status of each thread of a process.
pub fn process_status(pid: u32, field: &str) -> Result<Vec<String>> {
    let mut values = Vec::new();
    for task in fs::read_dir(format!("/proc/{pid}/task"))? {
        // A thread may have ended meanwhile.
        let status = fs::read_to_string(task?.path().join("status")).unwrap_or_default();
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        values.extend(value.map(|value| value.trim().to_owned()));
    }
    ensure!(!values.is_empty(), "process {pid} has no {field}");
    Ok(values)
}
