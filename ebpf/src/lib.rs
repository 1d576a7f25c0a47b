//! The XDP program that steers frames to pith's workers, and its loader.
