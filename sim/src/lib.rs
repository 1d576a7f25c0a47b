//! A virtual-time network of routers that run pith's own protocol and forwarding code.
//!
//! Each simulated router is the daemon's [`Router`](pith_controlplane::Router), feeding the
//! workers' [`Cache`](pith_dataplane::Cache). The clock jumps from one event to the next, and all
//! chance comes from one seed, so a run replays exactly.
//!
//! A [`Topology`] says what is wired to what, and a [`Sim`] runs it. After every change to any
//! cache the simulator looks for a forwarding loop (`loops`). When asked, it sends a datagram from
//! every host and counts the copies (`delivery`). PIM's sources also send in earnest (`traffic`).
//! [`random`] makes whole scenarios from a seed.

mod delivery;
mod faults;
mod forwarding;
mod hosts;
mod loops;
pub mod random;
mod restarts;
mod routing;
mod sim;
mod topology;
mod traffic;
mod wire;

pub use delivery::Failure;
pub use faults::Cut;
pub use loops::{Excuse, LoopRecord};
pub use sim::{Sim, Tamper};
pub use topology::{End, HostId, Kind, RouterId, SegmentId, Topology};
pub use wire::{Sent, Weather};
