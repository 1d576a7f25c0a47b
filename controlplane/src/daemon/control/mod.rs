//! The control socket, through which `pith show`, `pith explain` and the metrics read the state.
//!
//! A client sends one line, and gets JSON until the connection closes. The line is a [`Topic`], or
//! `explain`, a group and perhaps a source.

mod client;
mod help;
mod listener;
mod server;

pub use client::{QueryError, explain, process, query};
pub use help::{CounterHelp, counter_help};
pub use listener::{Caller, Listener};
pub use server::Control;

const SOCKET: &str = "controlplane.sock";

/// What a control plane can be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Topic {
    /// A list of [`status::Interface`](crate::status::Interface).
    Interfaces,
    /// A list of [`status::Group`](crate::status::Group).
    Groups,
    /// A list of [`status::Member`](crate::status::Member).
    Members,
    /// A list of [`status::Neighbor`](crate::status::Neighbor).
    Neighbors,
    /// A list of [`status::Core`](crate::status::Core).
    Cores,
    /// The same, of PIM's RPs.
    Rps,
    /// A list of [`status::Border`](crate::status::Border).
    Borders,
    /// A list of [`status::Subnet`](crate::status::Subnet).
    Subnets,
    /// A list of [`status::Peer`](crate::status::Peer).
    Peers,
    /// A list of [`status::Circuit`](crate::status::Circuit).
    Circuits,
    /// A map from each counter's name to its value.
    Counters,
}
