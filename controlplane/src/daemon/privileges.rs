//! What the control plane needs of the system, asked for before anything else can fail obscurely.

use caps::{CapSet, Capability};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Error;

/// The capabilities that the control plane uses for as long as it runs, and what for.
pub const CAPABILITIES: [(Capability, &str); 2] = [
    (Capability::CAP_NET_RAW, "to send IGMP, CBT and PIM"),
    (Capability::CAP_NET_ADMIN, "to resolve next hops and make subnets"),
];

/// Names any capability that is missing, and makes room for two sockets on each of 1,024 ports.
pub fn acquire() -> Result<(), Error> {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If the limit stays too low, the port whose socket does not fit says so.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    // If there is no telling, the first system call that needs a capability reports it.
    let Ok(held) = caps::read(None, CapSet::Effective) else { return Ok(()) };
    let missing = CAPABILITIES.iter().filter(|(capability, _)| !held.contains(capability));
    let missing = Vec::from_iter(missing.map(|(name, purpose)| format!("{name} ({purpose})")));
    if missing.is_empty() {
        return Ok(());
    }
    let mut held = Vec::from_iter(held.iter().map(Capability::to_string));
    held.sort();
    let held = if held.is_empty() { "no capability".into() } else { held.join(", ") };
    Err(Error::Privilege(format!("{}, and was allowed {held}", missing.join(" and "))))
}
