//! Tables without borders, whose cells hold no spaces, so that `grep` and `awk` can read them.

use std::fmt::Display;

use comfy_table::{CellAlignment, Table, presets};

/// One line of a table.
pub trait Row {
    /// The columns' headings.
    const HEADINGS: &[&str];
    /// What to say in place of an empty table.
    const NONE: &str;

    /// One cell for each heading.
    fn cells(&self) -> Vec<String>;

    /// Whether the table is about this row, of those that the router has sent.
    fn belongs(&self) -> bool {
        true
    }
}

/// The table of a list.
pub fn of_rows<T: Row>(rows: &[T]) -> String {
    if rows.is_empty() { T::NONE.into() } else { draw(T::HEADINGS, rows.iter().map(T::cells)) }
}

/// Lays rows out under their headings. Columns of numbers are aligned to the right.
pub fn draw(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let (mut table, mut numeric) = (Table::new(), vec![true; headings.len()]);
    table.load_preset(presets::NOTHING).set_header(headings);
    for row in rows {
        for (numeric, cell) in numeric.iter_mut().zip(&row) {
            *numeric &= cell.parse::<u64>().is_ok();
        }
        table.add_row(row);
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

/// A span of time in its two largest units.
pub fn seconds(seconds: Option<f64>) -> String {
    optional(seconds.map(|seconds| match seconds as u64 {
        ..10 => format!("{seconds:.1}s"),
        whole @ ..60 => format!("{whole}s"),
        whole @ ..3600 => format!("{}m{:02}s", whole / 60, whole % 60),
        whole => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
    }))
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
