//! What the benchmarks found: tables of samples, and targets that are met or missed.
//!
//! Every suite reports in this one shape, which is printed as text or Markdown, drawn as SVG and
//! serialised as JSON.

mod chart;
mod machine;
mod text;

use serde::Serialize;

use super::Sample;
pub use machine::Machine;
pub use text::Style;

/// A whole run.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Where it ran.
    pub machine: Machine,
    /// Its tables.
    pub sections: Vec<Section>,
}

impl Report {
    /// The targets of all sections.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.sections.iter().flat_map(|section| &section.targets)
    }
}

/// One table. The chart draws its first column.
#[derive(Clone, Debug, Serialize)]
pub struct Section {
    /// A few words.
    pub title: String,
    /// The conditions and caveats, a sentence each.
    pub notes: Vec<String>,
    /// The quantities.
    pub columns: Vec<Column>,
    /// The measurements. Rows of one case are adjacent.
    pub rows: Vec<Row>,
    /// What they should reach.
    pub targets: Vec<Target>,
}

/// A quantity.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Column {
    /// Its name, with its unit.
    pub name: &'static str,
    /// The decimal places to print.
    #[serde(skip)]
    pub decimals: usize,
}

/// One subject in one case.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    /// The conditions, such as the fan-out.
    pub case: String,
    /// What was measured, such as a contender.
    pub subject: String,
    /// A sample for each column.
    pub values: Vec<Sample>,
}

/// A bound on a figure.
#[derive(Clone, Debug, Serialize)]
pub struct Target {
    /// The figure.
    pub what: String,
    /// What it should be, such as `≥ 0.95`.
    pub bound: String,
    /// What it was.
    pub measured: f64,
    /// Whether that is within the bound.
    pub met: bool,
}

impl Section {
    /// An empty table, given each column's name and decimal places.
    pub fn new(title: impl Into<String>, columns: &[(&'static str, usize)]) -> Self {
        let columns = columns.iter().map(|&(name, decimals)| Column { name, decimals }).collect();
        let (notes, rows, targets) = Default::default();
        Self { title: title.into(), notes, columns, rows, targets }
    }

    /// Adds a sentence on the conditions.
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// Adds a row. Empty samples, and columns beyond those given, stay blank.
    pub fn row(&mut self, case: &str, subject: &str, values: impl IntoIterator<Item = Sample>) {
        let mut values: Vec<_> = values.into_iter().collect();
        values.resize(self.columns.len(), Sample::default());
        self.rows.push(Row { case: case.into(), subject: subject.into(), values });
    }

    /// Sets a floor for a sample's median. A sample that was not measured has no target.
    pub fn at_least(&mut self, what: impl Into<String>, sample: &Sample, floor: f64) {
        self.target(what.into(), sample, format!("≥ {floor}"), |median| median >= floor);
    }

    /// Sets a ceiling for a sample's median.
    pub fn at_most(&mut self, what: impl Into<String>, sample: &Sample, ceiling: f64) {
        self.target(what.into(), sample, format!("≤ {ceiling}"), |median| median <= ceiling);
    }

    fn target(&mut self, what: String, sample: &Sample, bound: String, met: impl Fn(f64) -> bool) {
        if let Some(measured) = sample.median() {
            self.targets.push(Target { what, bound, measured, met: met(measured) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn section() -> Section {
        let mut section = Section::new("A <race>", &[("M copies/s", 2), ("× bridge", 1)]);
        let ours = Sample(vec![1.0, 4.0, 2.0]);
        section.row("fan-out 4", "pith", [ours.clone(), 2.0.into()]);
        section.row("fan-out 4", "bridge", [1.0.into()]);
        section.at_least("fast", &ours, 2.0);
        section.at_most("slow", &ours, 1.5);
        section.at_least("not measured", &Sample::default(), 1.0);
        section
    }

    #[test]
    fn targets_are_judged_on_the_median() {
        let verdicts: Vec<_> = section().targets.iter().map(|target| target.met).collect();
        assert_eq!(verdicts, [true, false]);
    }

    #[test]
    fn tables_show_median_spread_and_verdicts() {
        let text = section().render(Style::Markdown);
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("| fan-out 4 | pith | 2.00 (1.00–4.00) | 2.0 |"), "{text}");
        assert!(words.contains("| | bridge | 1.00 | |"), "{text}");
        assert!(words.contains("| slow | ≤ 1.5 | 2 | MISSED |"), "{text}");
    }

    #[test]
    fn the_chart_has_a_bar_for_each_row_and_escapes_its_text() {
        let svg = Report { machine: Machine::detect(), sections: vec![section()] }.chart();
        assert_eq!(svg.matches("class='bar'").count(), 2);
        assert!(svg.contains("A &lt;race&gt;"));
    }
}
