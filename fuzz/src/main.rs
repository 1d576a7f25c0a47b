//! Gives libFuzzer the target that `PITH_FUZZ_TARGET` names, or without one lists them.
//!
//! If `PITH_FUZZ_CORPUS` names a directory, the target's seeds are first written there.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use pith_fuzz_targets::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("PITH_FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("there is no target {name}");
        process::exit(2)
    })
});

fn sow(target: &Target) {
    let Some(corpus) = env::var_os("PITH_FUZZ_CORPUS") else { return };
    for (number, seed) in (target.seeds)().iter().enumerate() {
        let path = Path::new(&corpus).join(format!("seed-{number}"));
        fs::write(path, seed).expect("the corpus is writable");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(&TARGET), |input: &[u8]| {
    (TARGET.run)(input);
});
