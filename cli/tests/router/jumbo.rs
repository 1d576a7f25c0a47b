//! jumbo
