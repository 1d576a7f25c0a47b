//! Tests that span the crate's modules.

mod messages;
mod ordering;
mod ring;
mod tracers;
