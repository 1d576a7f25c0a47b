//! A short stand-in for a value, the same in every process of one build.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

pub fn digest(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}
