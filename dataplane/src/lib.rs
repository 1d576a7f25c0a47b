//! pith's data plane: ports, workers, the forwarding cache and replication.
//!
//! [`run`] is the whole of it. A frame comes from the XDP program through [`rings`] to a [`worker`],
//! which looks it up in its part of the [`cache`] and sends the copies. All else is the manager's.

pub mod cache;
mod conduit;
mod error;
pub mod frames;
mod manager;
mod packet;
pub mod rings;
mod settings;
pub mod worker;

pub use cache::{Cache, CacheFull, Ingress, Outputs, Verdict};
pub use error::Error;
pub use manager::run;
pub use settings::{Poll, Settings, SettingsError, Vlan, WorkerSettings, ZeroCopy};
