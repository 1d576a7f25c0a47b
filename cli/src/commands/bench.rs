//! `pith bench`: measures pith beside its peers.

use std::fs;
use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pith_bench::benchmarks::{Machine, Options, Progress, Report, Style};

/// The arguments of `pith bench`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    options: Options,
    /// Where to write NAME.json and NAME.svg
    #[arg(short, long, value_name = "NAME", default_value = "pith-bench")]
    output: PathBuf,
    /// Print the tables as Markdown
    #[arg(long)]
    markdown: bool,
    /// Fail if a target is missed
    #[arg(long)]
    strict: bool,
}

/// Runs the suites. Each one's results are printed and saved as it ends, and one that fails does
/// not stop the rest.
pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { options, output, .. } = arguments;
    options.check()?;
    let style = if arguments.markdown { Style::Markdown } else { Style::Plain };
    let (pith, progress) = (std::env::current_exe()?, Progress::start());
    let mut report = Report { machine: Machine::detect(), sections: Vec::new() };
    let [json, svg] = ["json", "svg"].map(|extension| output.with_added_extension(extension));
    let directory = std::path::absolute(output)?.with_file_name("");
    ensure!(directory.is_dir(), "there is no directory {}", directory.display());
    writeln!(stdout(), "Measured on {}.\n", report.machine)?;

    let mut failures = 0;
    for suite in options.suites() {
        let outcome = suite.run(&pith, options, &progress);
        progress.clear();
        let Ok(sections) = outcome.inspect_err(|error| eprintln!("error: {suite}: {error:#}"))
        else {
            failures += 1;
            continue;
        };
        for section in sections {
            writeln!(stdout(), "{}", section.render(style))?;
            report.sections.push(section);
        }
        for (path, text) in
            [(&json, serde_json::to_string_pretty(&report)?), (&svg, report.chart())]
        {
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }

    let (met, targets) =
        (report.targets().filter(|target| target.met).count(), report.targets().count());
    if !report.sections.is_empty() {
        eprintln!(
            "{met} of {targets} targets met. Wrote {} and {}.",
            json.display(),
            svg.display()
        );
    }
    ensure!(failures == 0, "{failures} of {} suites could not run", options.suites().len());
    ensure!(met == targets || !arguments.strict, "a target was missed");
    Ok(())
}
