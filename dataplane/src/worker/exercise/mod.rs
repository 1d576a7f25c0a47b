//! Puts the production worker through whatever some bytes describe, for fuzzers and seeded tests.

pub(super) mod rig;
mod script;

use std::hash::{DefaultHasher, Hash, Hasher};

use pith_ipc::trace::{Filter, Tracer};

use self::rig::{MANNERS, Rig, SUBNET, VLAN};
use self::script::Script;
use super::{Errand, LONGEST_FRAME};

/// Reads `data` as frames, updates and the doings of drivers, and runs a worker through them.
///
/// It fails with the rule that the worker broke: it leaked a frame, used one twice, sent a malformed
/// one, or miscounted.
pub fn exercise(data: &[u8]) -> Result<(), String> {
    play(data).map(drop)
}

/// Some inputs for [`exercise`] that reach most of the worker.
pub fn exercise_seeds() -> Vec<Vec<u8>> {
    let word = |place: (u32, u32)| {
        let mut hasher = DefaultHasher::new();
        place.hash(&mut hasher);
        hasher.finish().to_le_bytes()
    };
    (0..32).map(|seed| (0..256).flat_map(|place| word((seed, place))).collect()).collect()
}

pub(super) fn play(data: &[u8]) -> Result<Rig, String> {
    let (mut script, mut rig) = (Script(data), Rig::new().map_err(|error| error.to_string())?);
    let mut tracer = None;
    while !script.0.is_empty() {
        let (wire, choice) = (script.below(MANNERS.len()), script.byte().into());
        match script.below(32) {
            0..11 => {
                // Often many alike, so that runs form and rings fill.
                let (frames, times) = (script.frames(), if choice < 192 { 1 } else { choice % 24 });
                let all = frames.iter().cycle().take(times * frames.len());
                all.for_each(|frame| _ = rig.arrive(wire, frame, choice));
            }
            11..17 => _ = rig.worker.step(),
            17..21 => rig.work(wire, script.below(40), script.below(40), choice),
            21..28 => script.update().iter().for_each(|update| rig.apply(update)),
            28 => {
                let from_kernel = [(Errand::Originate, script.port()), (Errand::Receive, VLAN)];
                let (errand, port) = *from_kernel.get(wire).unwrap_or(&(Errand::Originate, SUBNET));
                for frame in script.frames().iter().filter(|frame| frame.len() <= LONGEST_FRAME) {
                    rig.worker.mailbox.send_parcel(errand, port, frame);
                }
            }
            29 => (0..choice % 12).for_each(|_| rig.worker.tick()),
            30 => rig.collect_parcels(),
            _ => match choice % 4 {
                0 => rig.reopen(wire),
                1 => rig.renew_table(choice as u64),
                2 => rig.worker.set_batch(1 + script.below(16)),
                _ if tracer.take().is_some() => {}
                _ => {
                    tracer =
                        Tracer::arm(&rig.shared, Filter { count: 50, ..Filter::default() }).ok()
                }
            },
        }
    }
    rig.settle().map(|()| rig)
}
