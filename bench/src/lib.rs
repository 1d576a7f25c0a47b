//! The namespace lab, packet generator, checking receiver and benchmarks.
