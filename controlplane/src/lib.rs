//! Multicast routing protocols without I/O, and the daemon that drives them.
