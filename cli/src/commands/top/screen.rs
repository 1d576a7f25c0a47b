//! Drawing a view at any size, and the keys.

use ratatui::Frame;
use ratatui::crossterm::event::{Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Row, Table};

use super::panels::{Panel, View};
use crate::terminal::plain;

const KEYS: &str = "q quit  tab one table  ↑↓ scroll it  space pause";
/// A panel's title and headings.
const HEAD: usize = 2;
const GAP: usize = 2;
/// Enough for any rate, so that columns stay where they are.
const NUMBER_WIDTH: usize = 5;
const PAGE: usize = 10;

pub struct Screen {
    view: View,
    /// The one panel that is shown, if not all are.
    only: Option<usize>,
    /// That panel's first row.
    scroll: usize,
    is_paused: bool,
    pub is_closed: bool,
}

impl Screen {
    pub fn new(view: View) -> Self {
        Self { view, only: None, scroll: 0, is_paused: false, is_closed: false }
    }

    pub fn update(&mut self, view: View) {
        if !self.is_paused {
            self.view = view;
        }
    }

    pub fn handle(&mut self, event: &Event) {
        let Some(key) = event.as_key_press_event() else { return };
        match key.code {
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => self.is_closed = true,
            KeyCode::Esc if self.only.is_some() => self.only = None,
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => self.is_closed = true,
            KeyCode::Char(' ') => self.is_paused = !self.is_paused,
            KeyCode::Tab => {
                let next = self.only.map_or(0, |only| only + 1);
                (self.only, self.scroll) = ((next < self.view.panels.len()).then_some(next), 0);
            }
            KeyCode::Up => self.scroll = self.scroll.saturating_sub(1),
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(PAGE),
            KeyCode::Down => self.scroll += 1,
            KeyCode::PageDown => self.scroll += PAGE,
            _ => {}
        }
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let area = frame.area();
        let band = |top: usize, height: usize| {
            Rect::new(area.x, area.y + top as u16, area.width, height as u16).intersection(area)
        };
        frame.render_widget(self.status(), band(0, 1));
        let mut room = usize::from(area.height).saturating_sub(1);
        if room > 3 * HEAD {
            frame.render_widget(KEYS.dim(), band(room, 1));
            room -= 1;
        }
        let only = self.only.and_then(|only| self.view.panels.get(only));
        let panels = only.map_or(&self.view.panels[..], std::slice::from_ref);
        let hidden =
            only.map_or(0, |panel| panel.rows.len().saturating_sub(room.saturating_sub(HEAD)));
        self.scroll = self.scroll.min(hidden);
        let mut top = 1;
        for (panel, height) in panels.iter().zip(heights(panels, room)) {
            draw_panel(frame, band(top, height), panel, self.scroll);
            top += height;
        }
    }

    fn status(&self) -> Line<'static> {
        let mut line = Line::from(" pith ".reversed().bold());
        line.extend(self.is_paused.then(|| "  paused".yellow().bold()));
        // Bad news comes first, so that a narrow screen shows it.
        let mut parts: Vec<_> = self.view.status.iter().collect();
        parts.sort_by_key(|(_, is_bad)| !is_bad);
        line.extend(
            parts
                .iter()
                .map(|(text, is_bad)| Span::styled(format!("  {}", plain(text)), style(*is_bad))),
        );
        line
    }
}

fn style(is_alarm: bool) -> Style {
    if is_alarm { Style::new().red() } else { Style::new() }
}

/// Deals the lines out in turn. A panel gets none, or enough for one row; what is left parts them.
fn heights(panels: &[Panel], mut room: usize) -> Vec<usize> {
    let mut heights = vec![0; panels.len()];
    let longest = panels.iter().map(|panel| panel.rows.len()).max().unwrap_or(0);
    for round in 0..longest.max(1) {
        for (height, panel) in heights.iter_mut().zip(panels) {
            let step = match (round, panel.rows.len()) {
                (0, 0) => HEAD,
                (0, _) => HEAD + 1,
                (_, rows) => usize::from(round < rows && *height > 0),
            };
            if step <= room {
                (*height, room) = (*height + step, room - step);
            }
        }
    }
    let gap = usize::from(room >= panels.len());
    heights.into_iter().map(|height| height + gap).collect()
}

fn draw_panel(frame: &mut Frame, area: Rect, panel: &Panel, first: usize) {
    let shown = &panel.rows
        [first..panel.rows.len().min(first + usize::from(area.height).saturating_sub(HEAD))];
    let part = match panel.rows.len() {
        all if all > shown.len() => format!("{}-{} of {all} ", first + 1, first + shown.len()),
        _ => String::new(),
    };
    let title = Line::from(vec![panel.title.bold().cyan(), " ".into(), part.into()]).not_dim();
    let block = Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(title);
    let inner = block.inner(area);
    frame.render_widget(block, area);
    if panel.rows.is_empty() {
        return frame.render_widget(panel.none.dim(), inner);
    }
    let (mut widths, mut room) = (Vec::new(), usize::from(area.width));
    for (index, column) in panel.columns.iter().enumerate() {
        let cells = shown.iter().map(|row| Span::raw(plain(&row.cells[index])).width());
        let least = column.heading.len().max(if column.is_number { NUMBER_WIDTH } else { 0 });
        let width = cells.fold(least, usize::max);
        // Words may be cut short, but a number never.
        if room < if column.is_number { width } else { least } {
            break;
        }
        widths.push(Constraint::Length(width.min(room) as u16));
        room = room.saturating_sub(width + GAP);
    }
    let row = |cells: &mut dyn Iterator<Item = &str>| {
        Row::new(cells.zip(&panel.columns).take(widths.len()).map(|(text, column)| {
            let line = Line::from(plain(text));
            if column.is_number { line.right_aligned() } else { line }
        }))
    };
    let rows = shown
        .iter()
        .map(|it| row(&mut it.cells.iter().map(String::as_str)).style(style(it.is_alarm)));
    let headings = row(&mut panel.columns.iter().map(|column| column.heading)).bold();
    let table = Table::new(rows, &widths).header(headings).column_spacing(GAP as u16);
    frame.render_widget(table, inner);
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::panels;
    use super::*;

    fn screen() -> Screen {
        let row = |number| {
            let cells = vec![format!("eth{number}"), "14.9M".into(), "\x1b[2J東京".into()];
            panels::Row { cells, is_alarm: false }
        };
        let panel = |title, rows| {
            Panel::new(title, "NAME #PPS NOTE", "None.", (0..rows).map(row).collect())
        };
        let panels = vec![panel("Ports", 40), panel("Workers", 1), panel("Drops", 0)];
        Screen::new(View { status: vec![("up".into(), false)], panels })
    }

    fn drawn(screen: &mut Screen, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| screen.draw(frame)).unwrap();
        terminal.backend().buffer().content().iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn every_size_is_drawn_and_no_number_is_cut() {
        for (width, height) in
            [0, 1, 2, 9, 11, 12, 19].into_iter().flat_map(|w| (0..12).map(move |h| (w, h)))
        {
            let (mut screen, keys) =
                (screen(), [KeyCode::Tab].into_iter().chain([KeyCode::PageDown; 9]));
            let whole = drawn(&mut screen, width, height);
            keys.for_each(|key| screen.handle(&Event::Key(key.into())));
            let text = whole + &drawn(&mut screen, width, height);
            assert_eq!(text.matches("14").count(), text.matches("14.9M").count(), "{text}");
        }
    }

    #[test]
    fn a_long_table_leaves_room_for_the_others_and_scrolls_alone() {
        let mut screen = screen();
        let text = drawn(&mut screen, 60, 12);
        for words in ["Ports 1-3 of 40", "Workers", "None.", r"eth0  14.9M  \u{1b}[2J東"] {
            assert!(text.contains(words), "{text}");
        }
        for key in [KeyCode::Tab].into_iter().chain([KeyCode::PageDown; 9]) {
            screen.handle(&Event::Key(key.into()));
        }
        let text = drawn(&mut screen, 60, 12);
        assert!(text.contains("Ports 33-40 of 40") && !text.contains("Workers"), "{text}");
    }
}
