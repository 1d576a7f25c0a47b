//! What became of single packets, told by the workers to whoever asks.
//!
//! There are a few lanes: one for a trace, and the rest for short looks at one group. A [`Tracer`]
//! takes a lane, writes its [`Filter`] there, and reads [`Record`]s from one ring per worker. Each
//! worker's [`Feed`] reads one word per step to learn that a lane has changed.
//!
//! A tracer holds its lane by a lease that it must keep renewing, so the workers forget one that
//! dies or stalls. A record for which its ring has no room is counted, and holds nothing up.

mod feed;
mod lane;
mod record;
mod tracer;

pub use feed::{Audience, Feed};
pub(crate) use lane::Lanes;
pub use record::{Fate, Filter, Outcome, Record, Route};
pub use tracer::{TraceError, Tracer, filters, rehearse};
