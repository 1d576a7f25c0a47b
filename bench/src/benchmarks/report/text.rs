//! Sections as tables, for a terminal or for the manual.

use comfy_table::{CellAlignment, Table, presets};

use super::{Sample, Section};

/// The width to which notes are wrapped.
const WIDTH: usize = 100;

/// How to print.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Aligned columns.
    Plain,
    /// Markdown headings and tables.
    Markdown,
}

impl Section {
    /// The title, the table, the notes and the targets.
    pub fn render(&self, style: Style) -> String {
        let mut blocks = vec![match style {
            Style::Plain => format!("{}\n{}", self.title, "=".repeat(self.title.chars().count())),
            Style::Markdown => format!("### {}", self.title),
        }];
        blocks.push(self.figures(style));
        if !self.notes.is_empty() {
            blocks.push(wrap(&self.notes.join(" ")));
        }
        if !self.targets.is_empty() {
            blocks.push(self.verdicts(style));
        }
        blocks.join("\n\n") + "\n"
    }

    fn figures(&self, style: Style) -> String {
        let names = self.columns.iter().map(|column| column.name);
        let mut table = table(style, ["case", ""].into_iter().chain(names));
        let mut previous = None;
        for row in &self.rows {
            let repeated = previous.replace(&row.case) == Some(&row.case);
            let labels =
                [if repeated { String::new() } else { row.case.clone() }, row.subject.clone()];
            let cells = row.values.iter().zip(&self.columns);
            let cells = cells.map(|(sample, column)| cell(sample, column.decimals));
            table.add_row(labels.into_iter().chain(cells));
        }
        table
            .column_iter_mut()
            .skip(2)
            .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        table.trim_fmt()
    }

    fn verdicts(&self, style: Style) -> String {
        let mut table = table(style, ["target", "bound", "measured", ""]);
        for target in &self.targets {
            let measured = ((target.measured * 1e3).round() / 1e3).to_string();
            let verdict = if target.met { "met" } else { "MISSED" };
            table.add_row([&target.what, &target.bound, &measured, verdict]);
        }
        table.trim_fmt()
    }
}

fn table<'a>(style: Style, header: impl IntoIterator<Item = &'a str>) -> Table {
    let mut table = Table::new();
    table.load_preset(match style {
        Style::Plain => presets::NOTHING,
        Style::Markdown => presets::ASCII_MARKDOWN,
    });
    table.set_header(header.into_iter().collect::<Vec<_>>());
    table
}

/// The median, then the range if the rounds differ.
fn cell(sample: &Sample, decimals: usize) -> String {
    let (Some(median), Some(min), Some(max)) = (sample.median(), sample.min(), sample.max()) else {
        return String::new();
    };
    let [median, min, max] = [median, min, max].map(|value| format!("{value:.decimals$}"));
    if min == max { median } else { format!("{median} ({min}–{max})") }
}

fn wrap(text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n")
}
