//! Logical IP subnets (RFC 2337) over VXLAN: their settings, and what is known of their peers.

pub use crate::network::subnets::{Lesson, Subnets, Way};
pub use crate::settings::lis::{Circuit, MAX_PEERS, Settings};
