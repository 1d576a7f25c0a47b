//! One network namespace, and the ways to act inside it.
//!
//! A node also has a mount namespace, whose only difference is a `/sys` that shows its devices.
//! Work inside a node is done on a thread of its own, so the caller's thread never moves.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};

use super::process::{Process, Scratch};
use super::{Wire, wait_until};

/// A host, gateway or switch. Clones are the same node.
#[derive(Clone, Debug)]
pub struct Node(Arc<Namespaces>);

#[derive(Debug)]
struct Namespaces {
    name: String,
    forwards: bool,
    network: File,
    mounts: File,
    scratch: Arc<Scratch>,
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Node {
    pub(super) fn create(name: &str, forwards: bool, scratch: Arc<Scratch>) -> Result<Self> {
        let (network, mounts) = on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
                .context("cannot create a network namespace, which needs CAP_SYS_ADMIN")?;
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
            // Where the old /sys cannot be taken away, the new one covers it.
            let _ = umount2("/sys", MntFlags::MNT_DETACH);
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none)?;
            Ok((File::open("/proc/thread-self/ns/net")?, File::open("/proc/thread-self/ns/mnt")?))
        })?;
        let node =
            Self(Arc::new(Namespaces { name: name.into(), forwards, network, mounts, scratch }));
        // A new namespace inherits these from the machine's.
        node.sysctl("net.ipv4.ip_forward", u8::from(forwards))?;
        node.sysctl("net.ipv4.conf.all.rp_filter", 0)?;
        node.sysctl("net.ipv4.conf.default.rp_filter", 0)?;
        if Path::new("/proc/sys/net/ipv6").exists() {
            node.sysctl("net.ipv6.conf.default.disable_ipv6", 1)?;
        }
        node.ip("link set dev lo up")?;
        Ok(node)
    }

    /// Its name in the lab.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub(super) fn forwards(&self) -> bool {
        self.0.forwards
    }

    /// A path to its network namespace, for `ip link set netns` and `nsenter --net`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.as_raw_fd())
    }

    /// Moves the calling thread into the node for good.
    pub fn enter(&self) -> Result<()> {
        let directory = std::env::current_dir();
        unshare(CloneFlags::CLONE_FS)?;
        setns(&self.0.mounts, CloneFlags::CLONE_NEWNS)?;
        setns(&self.0.network, CloneFlags::CLONE_NEWNET)?;
        if let Ok(directory) = directory {
            std::env::set_current_dir(directory)?;
        }
        Ok(())
    }

    /// Runs a closure inside the node. Sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| self.enter().and_then(|()| work()))
            .with_context(|| format!("in {}", self.name()))
    }

    /// Runs a command to its end, whatever its status.
    pub fn output(&self, command: &mut Command) -> Result<Output> {
        let program = command.get_program().display().to_string();
        self.run(|| {
            command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))
        })
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub fn check(&self, command: &mut Command) -> Result<String> {
        let Output { status, stdout, stderr } = self.output(command)?;
        let complaint = String::from_utf8_lossy(&stderr);
        ensure!(
            status.success(),
            "in {}, {command:?}: {status}: {}",
            self.name(),
            complaint.trim()
        );
        Ok(String::from_utf8_lossy(&stdout).into_owned())
    }

    /// Runs a shell script that must succeed, and returns what it printed.
    pub fn sh(&self, script: &str) -> Result<String> {
        self.check(Command::new("sh").args(["-ec", script]))
    }

    /// Runs `ip` with these words, such as `route add 10.9.0.0/16 via 10.0.1.2`.
    pub fn ip(&self, words: &str) -> Result<String> {
        self.check(Command::new("ip").args(words.split_whitespace()))
    }

    /// Sets one of the namespace's own kernel parameters, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, key: &str, value: impl ToString) -> Result<()> {
        ensure!(key.starts_with("net."), "{key} belongs to the whole machine");
        self.write(&format!("/proc/sys/{}", key.replace('.', "/")), value)
    }

    /// Writes a file under the node's `/sys` or `/proc`.
    pub fn write(&self, path: &str, value: impl ToString) -> Result<()> {
        let value = value.to_string();
        self.run(|| fs::write(path, &value).with_context(|| format!("writing {value} to {path}")))
    }

    /// Starts a process that ends when the result is dropped, or this process ends.
    pub fn spawn(&self, command: &mut Command) -> Result<Process> {
        self.run(|| Process::spawn(self.name(), command, Arc::clone(&self.0.scratch)))
    }

    /// Adds a bare veth pair, down and with no addresses, from this node to `other`.
    pub fn add_veth(&self, name: &str, other: &Node, peer: &str, wire: Wire) -> Result<()> {
        let Wire { queues, mtu, .. } = wire;
        let shape = format!("numtxqueues {queues} numrxqueues {queues} mtu {mtu}");
        let far = other.path();
        self.ip(&format!(
            "link add name {name} {shape} type veth peer name {peer} {shape} netns {far}"
        ))
        .map(drop)
    }

    /// Waits until a device is operationally up.
    pub fn wait_for_carrier(&self, device: &str) -> Result<()> {
        wait_until(&format!("carrier on {device} of {}", self.name()), || {
            Ok(self.ip(&format!("link show dev {device}"))?.contains("state UP"))
        })
    }
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
