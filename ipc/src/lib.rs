//! All that pith's two planes share.
//!
//! The data plane owns one shared-memory [`Region`] and hands it to whoever connects to its
//! socket ([`session`]). These things travel through it:
//!
//! - [`Update`]s go down one ring, from the control plane. None is ever lost: a full ring pushes
//!   back, and every new session starts with a full resynchronisation.
//! - Control frames go up one ring per worker ([`channel`]).
//! - [`Signal`]s go up another, so that they never take a control frame's place.
//! - [`counters`] are published in place, one block per writer and port, and so are [`Meters`].
//! - Each worker's [`activity`] is published likewise, and it sends a [`trace`] to whoever asks.
//!
//! Neither side trusts what it reads: indices are checked by the [`ring`], and messages by
//! [`Update::decode`].

pub mod activity;
pub mod channel;
mod clock;
pub mod counters;
pub mod description;
mod entry;
mod guard;
mod link;
mod memory;
mod region;
mod rendezvous;
pub mod ring;
pub mod session;
mod signal;
#[cfg(test)]
mod tests;
pub mod trace;
mod update;

use std::sync::atomic::AtomicU64;

pub use entry::{Entry, Home, Key, Senders, capacity};
pub use guard::{Allowed, Guard};
pub use link::{Adjacency, LinkId, MAX_PORTS, Mac, Peer, Port, PortId, VXLAN_OVERHEAD, VXLAN_PORT};
pub use region::{LAYOUT_VERSION, Region, RegionError};
pub use rendezvous::Rendezvous;
pub use signal::{Arrival, Meter, Meters, Signal};
pub use update::{InvalidUpdate, Update};
