//! pith's data plane: ports, workers, the forwarding cache and replication.

pub mod cache;
mod settings;

pub use cache::{Cache, CacheFull, Ingress, Outputs};
pub use settings::{Poll, Settings, SettingsError, WorkerSettings, ZeroCopy};
