//! Tables without borders, whose cells hold no spaces, so that `grep` and `awk` can read them. Only
//! a description may, and it comes last.

use std::fmt::Display;

use comfy_table::{CellAlignment, Table, presets};

use crate::terminal::{plain, span};

/// One line of a table.
pub trait Row {
    /// The columns' headings.
    const HEADINGS: &[&str];
    /// What to say in place of an empty table.
    const NONE: &str;

    /// One cell for each heading.
    fn cells(&self) -> Vec<String>;

    /// The operator's own words for it. They get a column if any row has some.
    fn description(&self) -> Option<&str> {
        None
    }

    /// Whether the table is about this row, of those that the router has sent.
    fn belongs(&self) -> bool {
        true
    }
}

/// The table of a list.
pub fn of_rows<T: Row>(rows: &[T]) -> String {
    if rows.is_empty() {
        return T::NONE.into();
    }
    let column = rows.iter().find_map(T::description).map(|_| "DESCRIPTION");
    let cells = |row: &T| {
        row.cells().into_iter().chain(column.map(|_| optional(row.description()))).collect()
    };
    draw(&[T::HEADINGS, column.as_slice()].concat(), rows.iter().map(cells))
}

/// Lays rows out under their headings. Columns of numbers are aligned to the right.
pub fn draw(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let (mut table, mut numeric) = (Table::new(), vec![true; headings.len()]);
    table.load_preset(presets::NOTHING).set_header(headings);
    for row in rows {
        for (numeric, cell) in numeric.iter_mut().zip(&row) {
            *numeric &= cell
                .trim_end_matches(['k', 'M', 'G', 'T', '%'])
                .parse::<f64>()
                .is_ok_and(f64::is_finite);
        }
        table.add_row(row.iter().map(|cell| plain(cell)));
    }
    for (column, numeric) in table.column_iter_mut().zip(numeric) {
        column.set_padding((0, 2));
        if numeric {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A value, or a dash for none.
pub fn optional(value: Option<impl Display>) -> String {
    list(value)
}

/// Values joined by commas, or a dash for none.
pub fn list(values: impl IntoIterator<Item = impl Display>) -> String {
    let values: Vec<_> = values.into_iter().map(|value| value.to_string()).collect();
    if values.is_empty() { "-".into() } else { values.join(",") }
}

/// A span of time, or a dash for none.
pub fn seconds(seconds: Option<f64>) -> String {
    optional(seconds.map(span))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stands_left_and_numbers_right() {
        let rows = [("eth0", 9000, 4.25), ("wan", 68, 3725.0)];
        let cells = |(name, mtu, age): (&str, u32, f64)| {
            vec![name.to_owned(), mtu.to_string(), seconds(Some(age))]
        };
        let expected = "NAME   MTU  AGE\neth0  9000  4.2s\nwan     68  1h02m";
        assert_eq!(draw(&["NAME", "MTU", "AGE"], rows.map(cells)), expected);
    }
}
