//! Interleaved rounds, and the samples that they give.
//!
//! A machine's speed drifts, so contenders take turns, and a ratio is taken within each round
//! before the median over rounds.

use anyhow::Result;
use serde::Serialize;
use serde::ser::SerializeStruct;

/// One quantity, as measured in each round. It is empty if it was not measured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sample(pub Vec<f64>);

impl Sample {
    /// The middle value.
    pub fn median(&self) -> Option<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let upper = sorted.get(sorted.len() / 2)?;
        Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
    }

    /// The least value.
    pub fn min(&self) -> Option<f64> {
        self.0.iter().copied().reduce(f64::min)
    }

    /// The greatest value.
    pub fn max(&self) -> Option<f64> {
        self.0.iter().copied().reduce(f64::max)
    }

    /// Its ratio to another sample, round by round.
    pub fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect()
    }

    /// The same sample in another unit.
    pub fn map(&self, convert: impl Fn(f64) -> f64) -> Self {
        self.0.iter().copied().map(convert).collect()
    }
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self(vec![value])
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl Serialize for Sample {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Sample", 2)?;
        fields.serialize_field("median", &self.median())?;
        fields.serialize_field("rounds", &self.0)?;
        fields.end()
    }
}

/// Measures every contender once in each round, and returns each one's results in round order.
/// The order turns by one each round, so that none always runs first. `measure` is also given the
/// round, counted from 1.
pub fn interleave<C, T>(
    rounds: usize,
    contenders: &[C],
    mut measure: impl FnMut(&C, usize) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            results[index].push(measure(&contenders[index], round + 1)?);
        }
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_of_odd_even_and_empty_samples() {
        assert_eq!(Sample(vec![9.0, 1.0, 2.0]).median(), Some(2.0));
        assert_eq!(Sample(vec![9.0, 1.0, 2.0, 4.0]).median(), Some(3.0));
        assert_eq!(Sample::default().median(), None);
    }

    #[test]
    fn ratios_are_taken_within_rounds() {
        let (ours, theirs) = (Sample(vec![2.0, 10.0, 3.0]), Sample(vec![1.0, 5.0, 6.0]));
        assert_eq!(ours.over(&theirs).median(), Some(2.0));
    }

    #[test]
    fn contenders_take_turns_at_going_first() {
        let mut order = String::new();
        let results = interleave(2, &['a', 'b', 'c'], |name, round| {
            order.push(*name);
            Ok(format!("{name}{round}"))
        });
        assert_eq!(order, "abcbca");
        assert_eq!(results.unwrap(), [["a1", "a2"], ["b1", "b2"], ["c1", "c2"]]);
    }
}
