//! The router side of IGMP.

mod settings;

pub use settings::{Interface, Settings, StaticJoin, Version};
