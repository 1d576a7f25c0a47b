//! The highest rate that loses nothing (RFC 3918, 4.3), and the latency at half of it (5.1).

use std::path::Path;

use anyhow::Result;

use super::rig::{Comparison, Priority, Rig};
use super::{Contender, Options, Progress, Sample, Section, Suite, group};
use crate::traffic::Load;

/// A search takes several trials, so this suite has fewer rounds than the others.
const MOST_ROUNDS: usize = 3;
/// The halvings of the search, and those allowed while no trial has passed.
const STEPS: usize = 6;
const MOST_STEPS: usize = 10;
const QUANTILES: [f64; 3] = [0.5, 0.99, 0.999];

/// Frames a second, then the microseconds at each quantile if any rate was lossless.
type Outcome = (f64, Option<[f64; 3]>);

pub(super) fn run(pith: &Path, options: &Options, progress: &Progress) -> Result<Vec<Section>> {
    let routers = [Contender::Pith, Contender::Offload, Contender::Bridge];
    let mut options = Options { rounds: options.rounds.min(MOST_ROUNDS), ..options.clone() };
    options.contenders.retain(|contender| routers.contains(contender));
    if options.contenders.is_empty() {
        return Ok(Vec::new());
    }
    if options.fanouts.is_empty() {
        options.fanouts.extend(options.fanouts().into_iter().rfind(|fanout| *fanout <= 4));
    }
    let columns = [("k frames/s in", 0), ("p50 µs", 0), ("p99 µs", 0), ("p99.9 µs", 0)];
    let mut section = Section::new("Highest lossless rate, and latency at half of it", &columns);
    let comparison =
        Comparison { suite: Suite::Lossless, priority: |_| Priority::Interrupt, measure };
    for case in comparison.run(pith, &options, progress, &mut section)? {
        for (contender, rounds) in &case.results {
            let rate: Sample = rounds.iter().map(|(rate, _)| rate / 1e3).collect();
            let delay =
                |at: usize| rounds.iter().filter_map(|(_, delays)| Some((*delays)?[at])).collect();
            section.row(&case.name, contender.name(), [rate, delay(0), delay(1), delay(2)]);
        }
    }
    Ok(vec![section])
}

fn measure(rig: &mut Rig<'_>, size: usize) -> Result<Outcome> {
    let load = Load { size, duration: Some(rig.options.duration), ..Load::new(group()?) };
    let at = |rate: f64| Load { rate: Some(rate.ceil().max(1.0) as u64), ..load };
    let ceiling = 1.25 * rig.saturate(size)?.copies / rig.sinks.len() as f64;
    let lossless = search(ceiling, |rate| {
        let (sent, arrived) = rig.offer(&at(rate))?;
        Ok(arrived.iter().all(|frames| *frames == sent.sent).then_some(sent.packets_per_second))
    })?;
    if lossless == 0.0 {
        return Ok((0.0, None));
    }
    rig.sinks.iter_mut().try_for_each(|sink| sink.time_frames(true))?;
    rig.offer(&at(lossless / 2.0))?;
    let mut delays = Vec::new();
    for sink in &mut rig.sinks {
        sink.time_frames(false)?;
        delays.extend(sink.take_delays()?);
    }
    delays.sort_unstable();
    Ok((lossless, Some(QUANTILES.map(|share| quantile(&delays, share) as f64 / 1e3))))
}

/// Bisects below `ceiling`. A trial that loses nothing gives the rate that it really achieved.
fn search(ceiling: f64, mut trial: impl FnMut(f64) -> Result<Option<f64>>) -> Result<f64> {
    let (mut low, mut high, mut best) = (0.0, ceiling, 0.0_f64);
    for step in 0..MOST_STEPS {
        if step >= STEPS && best > 0.0 {
            break;
        }
        let rate = f64::midpoint(low, high);
        match trial(rate)? {
            Some(achieved) => (low, best) = (rate, best.max(achieved)),
            None => high = rate,
        }
    }
    Ok(best)
}

/// The least value that covers `share` of a histogram, given as sorted values with their counts.
fn quantile(histogram: &[(u64, u64)], share: f64) -> u64 {
    let total: u64 = histogram.iter().map(|(_, count)| count).sum();
    let (wanted, mut seen) = ((total as f64 * share).ceil() as u64, 0);
    let covers = |(_, count): &&(u64, u64)| {
        seen += count;
        seen >= wanted
    };
    histogram.iter().find(covers).map_or(0, |(value, _)| *value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_closes_in_from_below() {
        let limited =
            |limit: f64| search(1000.0, |rate| Ok((rate <= limit).then_some(rate))).unwrap();
        assert!((700.0 - 1000.0 / 64.0..=700.0).contains(&limited(700.0)));
        assert!((1.5..=3.0).contains(&limited(3.0)));
        assert_eq!(limited(0.0), 0.0);
    }

    #[test]
    fn a_slow_generator_is_not_credited_with_the_rate_asked_of_it() {
        assert_eq!(search(1000.0, |rate| Ok(Some(rate.min(300.0)))).unwrap(), 300.0);
    }

    #[test]
    fn quantiles_reach_into_the_tail() {
        let histogram = [(1, 0), (10, 500), (20, 490), (30, 8), (40, 2)];
        assert_eq!(QUANTILES.map(|share| quantile(&histogram, share)), [10, 20, 40]);
    }
}
