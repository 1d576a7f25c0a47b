//! pith's data plane: ports, workers, the forwarding cache and replication.
//!
//! A [`DataPlane`] is the whole of it. A frame comes from the XDP program through [`rings`] to a
//! [`worker`], which looks it up in its part of the [`cache`] and sends the copies. All else is the
//! manager's, and [`probe`] tells what that would find.

pub mod cache;
mod error;
pub mod frames;
mod manager;
mod packet;
mod privileges;
pub mod rings;
mod settings;
pub mod worker;

pub use cache::{Cache, CacheFull, Ingress, Outputs, Verdict};
pub use error::Error;
pub use manager::{DataPlane, Handle, probe, run};
pub use privileges::drop_capabilities;
pub use settings::{Poll, Settings, SettingsError, Vlan, WorkerSettings, ZeroCopy};
