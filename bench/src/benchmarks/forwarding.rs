//! The copies a second that each contender makes on one CPU.

use std::path::Path;

use anyhow::Result;

use super::rig::{Priority, Rig, Throughput};
use super::{Contender, Options, Progress, Sample, Section, interleave};

/// With less to spare than this, the generator may have been the limit.
const LEAST_HEADROOM: f64 = 0.15;
/// The fan-out at which the offload's targets are set.
const OFFLOAD_FANOUT: usize = 4;

pub(super) fn run(pith: &Path, options: &Options, progress: &Progress) -> Result<Vec<Section>> {
    let columns = [("M copies/s", 2), ("× bare loop", 2), ("× bridge", 2), ("× devmap", 2)];
    let mut section = Section::new("Forwarding on one CPU", &columns);
    let mut unsaturated = false;
    for fanout in options.fanouts() {
        let mut rig = Rig::new(pith, options, fanout)?;
        if section.notes.is_empty() {
            section.note(rig.describe());
            section.note(options.describe_rounds());
        }
        let results = interleave(options.rounds, &options.contenders, |contender, round| {
            let (name, rounds) = (contender.name(), options.rounds);
            progress.step(format!("forwarding: fan-out {fanout}, round {round}/{rounds}, {name}"));
            let has_worker = matches!(contender, Contender::Pith | Contender::Bare);
            let priority = if has_worker { Priority::Interrupt } else { Priority::Ours };
            let _running = rig.start(*contender, priority)?;
            options.sizes.iter().map(|size| rig.saturate(*size)).collect::<Result<Vec<_>>>()
        })?;
        for (index, size) in options.sizes.iter().enumerate() {
            let of_size =
                |rounds: &Vec<Vec<Throughput>>| rounds.iter().map(|sizes| sizes[index]).collect();
            let rates = options.contenders.iter().copied().zip(results.iter().map(of_size));
            unsaturated |= add_case(&mut section, fanout, *size, &rates.collect::<Vec<_>>());
        }
    }
    if unsaturated {
        section
            .note("* The generator had little to spare, so this contender may be able to do more.");
    }
    Ok(vec![section])
}

/// Adds the rows and targets of one case, and says whether the generator limited any contender.
fn add_case(
    section: &mut Section,
    fanout: usize,
    size: usize,
    rates: &[(Contender, Vec<Throughput>)],
) -> bool {
    let case = format!("fan-out {fanout}, {size} B");
    let copies = |wanted: Contender| -> Sample {
        let rounds = rates.iter().find(|(contender, _)| *contender == wanted);
        rounds.iter().flat_map(|(_, rounds)| rounds).map(|rates| rates.copies / 1e6).collect()
    };
    let ratio = |ours, theirs| copies(ours).over(&copies(theirs));
    let mut any_unsaturated = false;
    for (contender, rounds) in rates {
        let headroom: Sample = rounds.iter().map(|round| round.headroom).collect();
        let unsaturated = headroom.median() < Some(LEAST_HEADROOM);
        any_unsaturated |= unsaturated;
        let subject = format!("{}{}", contender.name(), if unsaturated { " *" } else { "" });
        let ratios = [Contender::Bare, Contender::Bridge, Contender::Devmap];
        let ratios = ratios.map(|baseline| ratio(*contender, baseline));
        section.row(&case, &subject, [copies(*contender)].into_iter().chain(ratios));
    }
    let mut target = |ours: Contender, theirs: Contender, floor| {
        let what = format!("{case}: {} ÷ {}", ours.name(), theirs.name());
        section.at_least(what, &ratio(ours, theirs), floor);
    };
    target(Contender::Pith, Contender::Bare, 0.95);
    if fanout == OFFLOAD_FANOUT {
        target(Contender::Offload, Contender::Devmap, 0.85);
        target(Contender::Offload, Contender::Bridge, 1.5);
    }
    any_unsaturated
}
