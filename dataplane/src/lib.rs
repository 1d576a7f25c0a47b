//! Ports, workers, the forwarding cache and replication.
