//! PIM-SM and SSM (RFC 7761).

#[allow(dead_code)]
mod settings;

pub use self::settings::{Settings, SptSwitch, Timers};
