//! The namespace lab, packet generator, checking receiver, benchmarks and soak test.

pub mod benchmarks;
pub mod lab;
pub mod soak;
mod system;
pub mod traffic;
mod xdp;
