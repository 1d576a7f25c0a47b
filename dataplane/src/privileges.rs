//! Capabilities: those needed to start, and the fewer that each thread keeps.
//!
//! Linux holds them by thread, and a new thread begins with its parent's.

use std::io;

use caps::CapSet::{Ambient, Bounding, Effective, Inheritable, Permitted};
use caps::Capability::{self, *};
use caps::errors::CapsError;

use crate::Error;

const NEEDED: [Capability; 4] = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON];

pub fn holds(capability: Capability) -> bool {
    // Where there is no telling, the kernel will refuse what it must.
    caps::has_cap(None, Effective, capability).unwrap_or(true)
}

/// The capability by which this thread has a right, if it has it.
fn granting(right: Capability) -> Option<Capability> {
    let older = matches!(right, CAP_BPF | CAP_PERFMON).then_some(CAP_SYS_ADMIN);
    [right].into_iter().chain(older).find(|capability| holds(*capability))
}

/// The names of the capabilities that a data plane needs and this thread lacks.
pub fn missing_capabilities() -> Vec<String> {
    NEEDED.iter().filter(|right| granting(**right).is_none()).map(ToString::to_string).collect()
}

/// Fails unless this thread can start a data plane.
pub fn check() -> Result<(), Error> {
    let missing = missing_capabilities();
    if missing.is_empty() {
        return Ok(());
    }
    let held: Vec<_> = NEEDED.into_iter().filter_map(granting).map(|it| it.to_string()).collect();
    let held = if held.is_empty() { "none of them".into() } else { held.join(", ") };
    let needed = NEEDED.map(|right| right.to_string()).join(", ");
    Err(Error::Privileges(format!("{} (it needs {needed}, and has {held})", missing.join(", "))))
}

/// Leaves this thread what it takes to open devices and to register frames, and `CAP_BPF` if asked.
pub fn keep_for_manager(bpf: bool) -> Result<(), Error> {
    let rights = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_IPC_LOCK].into_iter();
    let kept = rights.chain(bpf.then_some(CAP_BPF)).filter_map(granting);
    keep_only(&kept.collect()).map_err(Error::doing("give up capabilities"))
}

/// Gives up all of the calling thread's capabilities, for good.
pub fn drop_capabilities() -> io::Result<()> {
    keep_only(&caps::CapsHashSet::new())
}

fn keep_only(kept: &caps::CapsHashSet) -> io::Result<()> {
    // Otherwise root would have them all again in any program that it ran.
    nix::sys::prctl::set_no_new_privs()?;
    let narrow = || -> Result<(), CapsError> {
        if holds(CAP_SETPCAP) {
            let bounding = caps::read(None, Bounding)?;
            bounding.difference(kept).try_for_each(|it| caps::drop(None, Bounding, *it))?;
        }
        caps::clear(None, Ambient)?;
        caps::clear(None, Inheritable)?;
        caps::set(None, Effective, kept)?;
        caps::set(None, Permitted, kept)
    };
    narrow().map_err(io::Error::other)
}
