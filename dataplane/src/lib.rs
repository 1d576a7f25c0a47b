//! pith's data plane: ports, workers, the forwarding cache and replication.

pub mod cache;
pub mod frames;
pub mod rings;
mod settings;

pub use cache::{Cache, CacheFull, Ingress, Outputs};
pub use settings::{Poll, Settings, SettingsError, WorkerSettings, ZeroCopy};
