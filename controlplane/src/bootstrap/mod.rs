//! Core discovery.

mod settings;

pub use settings::Settings;
