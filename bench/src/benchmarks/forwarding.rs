//! The copies a second that each contender makes on one CPU.

use std::path::Path;

use anyhow::Result;

use super::rig::{Case, Comparison, Priority, Throughput};
use super::{Contender, Options, Progress, Sample, Section, Suite};

/// With less to spare than this, the generator may have been the limit.
const LEAST_HEADROOM: f64 = 0.15;
/// The fan-out at which the offload's targets are set.
const OFFLOAD_FANOUT: usize = 4;

pub(super) fn run(pith: &Path, options: &Options, progress: &Progress) -> Result<Vec<Section>> {
    let columns = [("M copies/s", 2), ("× bare loop", 2), ("× bridge", 2), ("× devmap", 2)];
    let mut section = Section::new("Forwarding on one CPU", &columns);
    let comparison = Comparison {
        suite: Suite::Forwarding,
        priority: |contender| match contender {
            Contender::Pith | Contender::Bare => Priority::Interrupt,
            _ => Priority::Highest,
        },
        measure: |rig, size| rig.saturate(size),
    };
    let mut unsaturated = false;
    for case in comparison.run(pith, options, progress, &mut section)? {
        unsaturated |= add_case(&mut section, case);
    }
    if unsaturated {
        section
            .note("* The generator had little to spare, so this contender may be able to do more.");
    }
    Ok(vec![section])
}

/// Adds the rows and targets of one case, and says whether the generator limited any contender.
fn add_case(section: &mut Section, case: Case<Throughput>) -> bool {
    let Case { name: case, fanout, results: rates } = case;
    let copies = |wanted: Contender| -> Sample {
        let rounds = rates.iter().find(|(contender, _)| *contender == wanted);
        rounds.iter().flat_map(|(_, rounds)| rounds).map(|rates| rates.copies / 1e6).collect()
    };
    let ratio = |ours, theirs| copies(ours).over(&copies(theirs));
    let mut any_unsaturated = false;
    for (contender, rounds) in &rates {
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
