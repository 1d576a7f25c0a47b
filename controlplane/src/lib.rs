//! pith's control plane: the routing protocols, and the daemon that drives them.
//!
//! Everything outside `daemon` is free of sockets, clocks and ambient randomness. Events and the
//! [`Time`] go in through `handle_*` and `set_*` methods; packets, cache updates and the next
//! deadline come out of `poll_*` methods. So the daemon and the simulator run the same code.

pub mod bfd;
pub mod bootstrap;
mod border;
mod cache;
pub mod cbt;
mod cores;
pub mod daemon;
mod digest;
#[cfg(test)]
mod fixtures;
pub mod igmp;
pub mod journal;
pub mod lis;
pub mod network;
mod packet;
pub mod pim;
pub mod policy;
mod reader;
mod router;
pub mod scope;
pub mod settings;
pub mod status;
mod tally;
mod time;
mod timers;

pub use packet::{Packet, Protocol};
pub use router::{Cursor, Router};
pub use tally::Tally;
pub use time::Time;
pub use timers::Timers;
