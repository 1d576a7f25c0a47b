//! Giving capabilities up.
//!
//! They belong to a thread, and new threads inherit them. So a process confines its main thread
//! before it starts another; the log's, which is older, keeps nothing.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use caps::Capability::{self, *};
use caps::{CapSet, CapsHashSet};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};
use pith_controlplane::daemon;

use crate::config::Config;

/// What a data plane starts with, beside what the control plane has.
const DATA_PLANE: [Capability; 3] = [CAP_BPF, CAP_PERFMON, CAP_IPC_LOCK];
/// Ports below this need `CAP_NET_BIND_SERVICE`.
const UNPRIVILEGED_PORTS: u16 = 1024;

/// The files that a process will need, and for what.
pub type Files<'a> = Vec<(&'a Path, AccessFlags)>;

/// Confines the control plane.
pub fn confine_control_plane(config: &Config, files: &Files<'_>) -> Result<()> {
    let mut keep = of_control_plane(config);
    keep.extend(to_reach(files));
    confine(&keep, &CapsHashSet::new(), &keep)
}

/// Confines the supervisor. It uses no capability on the network itself, but a child can have none
/// that its parent has given up.
pub fn confine_supervisor(config: &Config, files: &Files<'_>) -> Result<()> {
    let effective = CapsHashSet::from_iter(to_reach(files));
    let mut keep = &of_control_plane(config) | &effective;
    // With the last, each plane narrows its own bounding set.
    keep.extend(DATA_PLANE.into_iter().chain([CAP_SETPCAP]));
    let held = caps::read(None, CapSet::Permitted)?;
    if !(held.contains(&CAP_BPF) && held.contains(&CAP_PERFMON)) {
        // It stands in for them.
        keep.insert(CAP_SYS_ADMIN);
    }
    confine(&keep, &keep, &effective)
}

/// Whether this thread has the right to listen on an address.
pub fn may_bind(address: SocketAddr) -> bool {
    address.port() >= UNPRIVILEGED_PORTS
        || caps::has_cap(None, CapSet::Effective, CAP_NET_BIND_SERVICE).unwrap_or(true)
}

fn of_control_plane(config: &Config) -> CapsHashSet {
    let binds_low = config.metrics.is_some_and(|listen| listen.port() < UNPRIVILEGED_PORTS);
    let always = daemon::CAPABILITIES.into_iter().map(|(capability, _)| capability);
    always.chain(binds_low.then_some(CAP_NET_BIND_SERVICE)).collect()
}

/// The least capability without which some file is out of reach, as in a private home directory.
fn to_reach(files: &Files<'_>) -> Option<Capability> {
    let held = caps::read(None, CapSet::Effective).ok()?;
    let reachable = || {
        let reach =
            |(path, how): &(&Path, _)| faccessat(AT_FDCWD, *path, *how, AtFlags::AT_EACCESS);
        files.iter().filter(|file| reach(file).is_ok()).count()
    };
    let most = reachable();
    let least = [None, Some(CAP_DAC_READ_SEARCH), Some(CAP_DAC_OVERRIDE)].into_iter().find(|one| {
        caps::set(None, CapSet::Effective, &one.iter().copied().collect()).is_ok()
            && reachable() == most
    });
    caps::set(None, CapSet::Effective, &held).ok().and(least?)
}

fn confine(keep: &CapsHashSet, pass_on: &CapsHashSet, effective: &CapsHashSet) -> Result<()> {
    let narrow = || -> Result<()> {
        // Without this capability the bounding set must stay, and no_new_privs makes it harmless.
        if caps::has_cap(None, CapSet::Effective, CAP_SETPCAP)? {
            for surplus in caps::read(None, CapSet::Bounding)?.difference(keep) {
                caps::drop(None, CapSet::Bounding, *surplus)?;
            }
        }
        let sets = [
            (CapSet::Inheritable, pass_on),
            (CapSet::Effective, effective),
            (CapSet::Permitted, keep),
        ];
        for (set, wanted) in sets {
            caps::set(None, set, &(&caps::read(None, set)? & wanted))?;
        }
        Ok(nix::sys::prctl::set_no_new_privs()?)
    };
    narrow().context("cannot give up capabilities")
}
