//! The rings, the messages and the tracers, as both planes use them and as neither should.

mod messages;
mod ordering;
mod ring;
mod tracers;
