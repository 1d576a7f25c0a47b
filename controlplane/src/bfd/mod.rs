//! Single-hop BFD.

mod settings;

pub use settings::Settings;
