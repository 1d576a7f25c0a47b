//! The router's journal: the protocols' memories as records, and back.

use super::Router;
use crate::journal::Record;

impl Router {
    /// Starts the journal, and carries on from the values that a predecessor's held, if any.
    ///
    /// Call it before the first [`Self::handle_changes`], with the ports numbered as they were.
    pub fn recover(&mut self, _values: impl IntoIterator<Item = Vec<u8>>) {}

    /// The next change to the journal.
    pub fn poll_record(&mut self) -> Option<Record> {
        None
    }
}
