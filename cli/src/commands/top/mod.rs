//! `pith top`: ports, workers, the busiest groups and drops, as they change.
//!
//! A thread takes a `sample` of both planes at each interval, and `panels` turns two samples into
//! tables of rates. `screen` draws them. So a plane that does not answer never holds up a key.

mod panels;
mod sample;
mod screen;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event};

use super::ConfigFile;
use super::generate::stop_on_signal;
use super::show::table;
use crate::config::Config;
use crate::terminal::plain;
use panels::View;
use sample::Sample;
use screen::Screen;

/// The workers report their load ten times a second.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(100);

/// How often to look, and for how long.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The time between two samples
    #[arg(short = 'd', long, value_name = "DURATION", default_value = "1s")]
    #[arg(value_parser = interval)]
    interval: Duration,
    /// Print this many reports as plain text [default: one, if the output is no terminal]
    #[arg(short = 'n', long)]
    count: Option<usize>,
    #[command(flatten)]
    file: ConfigFile,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    (interval >= SHORTEST_INTERVAL).then_some(interval).ok_or("expected at least 200ms".into())
}

/// Shows the router until `q` is pressed, or prints plain reports.
pub fn run(arguments: &Arguments) -> Result<()> {
    let run_dir = Config::run_dir(&arguments.file.path)?;
    let first = Sample::take(&run_dir).into_result()?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if arguments.count.is_some() || is_dumb || !io::stdout().is_terminal() {
        let mut reports =
            views(first, run_dir, arguments.interval).take(arguments.count.unwrap_or(1));
        return reports.try_for_each(|view| Ok(writeln!(io::stdout(), "{}", text(&view))?));
    }
    let stop = stop_on_signal()?;
    let screen = Screen::new(View::between(&first, &first));
    let views = views(first, run_dir, arguments.interval);
    let outcome = (ratatui::try_init().context("cannot use the terminal"))
        .and_then(|mut terminal| show(&mut terminal, screen, views, || stop.load(Relaxed)));
    // It fails where the terminal has gone, and there is then nothing to restore.
    let _ = ratatui::try_restore();
    outcome
}

/// A view after each interval, without end.
fn views(mut last: Sample, run_dir: PathBuf, interval: Duration) -> impl Iterator<Item = View> {
    std::iter::repeat_with(move || {
        thread::sleep(interval);
        let earlier = std::mem::replace(&mut last, Sample::take(&run_dir));
        View::between(&earlier, &last)
    })
}

enum News {
    View(View),
    Terminal(io::Result<Event>),
}

fn show(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    views: impl Iterator<Item = View> + Send + 'static,
    is_stopped: impl Fn() -> bool,
) -> Result<()> {
    let (sender, news) = mpsc::sync_channel(1);
    let keys = sender.clone();
    thread::spawn(move || views.map(News::View).try_for_each(|it| sender.send(it)).is_ok());
    thread::spawn(move || while keys.send(News::Terminal(event::read())).is_ok() {});
    terminal.draw(|frame| screen.draw(frame))?;
    while !is_stopped() && !screen.is_closed {
        match news.recv_timeout(TICK) {
            Ok(News::View(view)) => screen.update(view),
            Ok(News::Terminal(event)) => screen.handle(&event.context("cannot read the keys")?),
            Err(_) => continue,
        }
        terminal.draw(|frame| screen.draw(frame))?;
    }
    Ok(())
}

fn text(view: &View) -> String {
    let tables = view.panels.iter().map(|panel| match panel.rows.is_empty() {
        true => panel.none.into(),
        false => {
            let headings: Vec<_> = panel.columns.iter().map(|column| column.heading).collect();
            table::draw(&headings, panel.rows.iter().map(|row| row.cells.clone()))
        }
    });
    let status = view.status.iter().map(|(part, _)| plain(part)).collect::<Vec<_>>().join("; ");
    [status].into_iter().chain(tables).collect::<Vec<_>>().join("\n\n") + "\n"
}
