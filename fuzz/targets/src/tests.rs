//! Each target on its seeds, damaged at random from a fixed seed.

use std::panic::catch_unwind;

use fastrand::Rng;

use super::TARGETS;

fn damage(rng: &mut Rng, input: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..5) {
        let Some(at) = rng.choice(0..input.len()) else { return };
        match rng.u8(..12) {
            0 => input.truncate(at),
            1 => input.insert(at, rng.u8(..)),
            2 => input.extend_from_within(at..),
            3..6 => input[at] = rng.u8(..),
            6..8 => input[at] = [0, 1, 0x7f, 0x80, 0xff][rng.usize(..5)],
            _ => input[at] ^= 1 << rng.u8(..8),
        }
    }
}

fn survives(name: &str, rounds: usize) {
    let target = TARGETS.iter().find(|target| target.name == name).unwrap();
    let (seeds, mut rng, mut taken) = ((target.seeds)(), Rng::with_seed(1), 0);
    for seed in &seeds {
        assert!((target.run)(seed), "the seed {seed:02x?} is not valid");
    }
    for mut input in seeds.into_iter().cycle().take(rounds) {
        damage(&mut rng, &mut input);
        let outcome = catch_unwind(|| (target.run)(&input));
        taken += usize::from(outcome.unwrap_or_else(|_| panic!("the input was {input:02x?}")));
    }
    assert!(taken > rounds / 20, "only {taken} of {rounds} inputs got past the parser");
}

macro_rules! targets {
    ($($name:ident: $rounds:literal,)*) => {
        $(
            #[test]
            fn $name() {
                survives(stringify!($name), $rounds);
            }
        )*

        #[test]
        fn every_target_is_tested() {
            assert!(TARGETS.iter().map(|target| target.name).eq([$(stringify!($name)),*]));
        }
    };
}

targets! {
    cbt2: 20_000,
    cbt3: 20_000,
    igmp: 20_000,
    pim: 20_000,
    bfd: 20_000,
    bootstrap: 20_000,
    border: 200,
    router: 400,
    journal: 400,
    frames: 32,
    updates: 2000,
    ring: 20_000,
}
