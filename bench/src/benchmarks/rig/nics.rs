//! Real NICs on loan to the rig, and the kernel threads that poll them.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use serde_json::Value;

use super::Undo;
use crate::benchmarks::pin;
use crate::lab::Node;

/// A NIC that is in the lab until this is dropped. If this process is killed instead, the kernel
/// returns a physical NIC to the machine's first namespace.
pub(super) struct Loan {
    _undo: Undo,
}

impl Loan {
    /// Moves a NIC of this namespace into `node`, unless it seems to be in use.
    pub(super) fn take(name: &str, node: &Node) -> Result<Self> {
        crate::system::ifindex(name)?;
        let link: Value = serde_json::from_slice(&ip(&["-json", "address", "show", "dev", name])?)?;
        let (link, none) = (&link[0], Vec::new());
        let addresses = link["addr_info"].as_array().unwrap_or(&none);
        let automatic =
            |address: &Value| address["family"] == "inet6" && address["scope"] == "link";
        ensure!(addresses.iter().all(automatic), "{name} has an address, so it may be in use");
        ensure!(link["master"].is_null(), "{name} is a port of {}", link["master"]);
        let devices =
            fs::read_dir(format!("/sys/class/net/{name}")).into_iter().flatten().flatten();
        let mut files = devices.map(|entry| entry.file_name().to_string_lossy().into_owned());
        if let Some(upper) = files.find_map(|file| Some(file.strip_prefix("upper_")?.to_owned())) {
            anyhow::bail!("{name} carries {upper}, so it may be in use");
        }
        let up = link["flags"].as_array().is_some_and(|flags| flags.contains(&"UP".into()));
        ip(&["link", "set", "dev", name, "netns", &node.path()])?;
        let (home, state) = (std::process::id(), if up { "up" } else { "down" });
        let script = format!("ip link set dev {name} netns {home} {state}");
        Ok(Self { _undo: Undo(node.clone(), script) })
    }
}

/// Runs `ip` in this process's own namespace.
fn ip(arguments: &[&str]) -> Result<Vec<u8>> {
    let output = Command::new("ip").args(arguments).output().context("cannot run ip")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "ip {}: {}", arguments.join(" "), complaint.trim());
    Ok(output.stdout)
}

/// The bare loop has one socket, so the load must arrive on the first queue.
pub(super) fn require_one_queue(node: &Node, device: &str) -> Result<()> {
    let queues = node.sh(&format!("ls /sys/class/net/{device}/queues"))?.matches("rx-").count();
    ensure!(
        queues == 1,
        "{device} has {queues} receive queues: run `ethtool -L {device} combined 1`"
    );
    Ok(())
}

pub(super) fn is_veth(node: &Node, device: &str) -> Result<bool> {
    Ok(node.ip(&format!("-details link show dev {device}"))?.contains(" veth "))
}

/// How the thread that polls a device is scheduled.
#[derive(Clone, Copy, Debug)]
pub enum Priority {
    /// Ahead of all else on its CPU, as an interrupt would be. As equals, it and a worker would
    /// starve each other a time slice at a time.
    Interrupt,
    /// The best nice value. That suits a thread that never sleeps, which the kernel would throttle
    /// if it ran in real time.
    Highest,
}

/// Makes the receive work of a device into kernel threads on `cpu`, until the result is dropped.
pub(super) fn confine(node: &Node, device: &str, cpu: usize, priority: Priority) -> Result<Undo> {
    let switch = format!("/sys/class/net/{device}/threaded");
    node.write(&switch, 1)?;
    let undo = Undo(node.clone(), format!("echo 0 >{switch}"));
    let (prefix, mut found) = (format!("napi/{device}-"), false);
    for entry in fs::read_dir("/proc")?.flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
        let name = fs::read_to_string(entry.path().join("comm")).unwrap_or_default();
        if name.starts_with(&prefix) {
            pin(Pid::from_raw(pid), cpu)?;
            node.sh(&match priority {
                Priority::Interrupt => format!("chrt --fifo --pid 1 {pid}"),
                Priority::Highest => format!("chrt --other --pid 0 {pid}; renice -20 -p {pid}"),
            })?;
            found = true;
        }
    }
    ensure!(found, "cannot find the kernel thread that polls {device}");
    Ok(undo)
}
