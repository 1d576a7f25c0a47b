//! The kernel's side of things: devices, their drivers, and the limits on this process.
//!
//! Nothing here knows of ports or workers.

pub mod device;
pub mod host;
pub mod link;
pub mod netdev;
pub mod tap;
