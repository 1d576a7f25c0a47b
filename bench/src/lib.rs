//! The namespace lab, packet generator, checking receiver and benchmarks.

pub mod benchmarks;
pub mod lab;
pub mod traffic;
mod xdp;
