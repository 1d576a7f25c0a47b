//! `pith doctor`: whether this machine suits the router, and the command that fixes what does not.
//!
//! `survey` reads the machine and changes nothing. The checks, in `host`, `devices` and
//! `placement`, are pure functions of what it found.

mod devices;
mod host;
mod placement;
mod survey;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

use super::ConfigFile;
use crate::terminal::{count, plain};
use survey::Survey;

/// What to check, and how to report it.
#[derive(Debug, clap::Args)]
#[command(after_help = "The exit status is 1 after an error, 3 after a warning, and otherwise 0.")]
pub struct Arguments {
    /// The devices to check [default: the configured ones, or else every Ethernet device]
    #[arg(value_name = "IFACE")]
    interfaces: Vec<String>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: ConfigFile,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Severity {
    Ok,
    /// It works, and could be faster.
    Advice,
    /// Some traffic will be lost, or all of it be slow.
    Warning,
    /// The router, or one of its ports, cannot run.
    Error,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    interface: Option<String>,
    severity: Severity,
    message: String,
    /// A line for root's shell. Only what is `ok` has none.
    fix: Option<String>,
}

/// What one check has found wrong.
#[derive(Default)]
struct Faults(Vec<(Severity, String, String)>);

impl Faults {
    fn add(&mut self, severity: Severity, message: impl Into<String>, fix: impl Into<String>) {
        self.0.push((severity, message.into(), fix.into()));
    }
}

#[derive(Debug, Default)]
struct Findings(Vec<Finding>);

impl Findings {
    /// Runs a check, which returns what to say if it has found no fault.
    fn check(
        &mut self,
        check: &'static str,
        interface: Option<&str>,
        body: impl FnOnce(&mut Faults) -> String,
    ) {
        let mut faults = Faults::default();
        let all_is_well = body(&mut faults);
        let finding = |severity, message, fix| Finding {
            check,
            interface: interface.map(Into::into),
            severity,
            message,
            fix,
        };
        self.0.extend(faults.0.is_empty().then(|| finding(Severity::Ok, all_is_well, None)));
        self.0.extend(faults.0.into_iter().map(|(how, what, fix)| finding(how, what, Some(fix))));
    }
}

fn examine(survey: &Survey) -> Vec<Finding> {
    let mut findings = Findings::default();
    host::check(survey, &mut findings);
    for port in &survey.ports {
        devices::check(survey, port, &mut findings);
        if port.device.is_ok() {
            placement::check(survey, port, &mut findings);
        }
    }
    findings.0
}

/// Prints the findings, and ends with the status of the worst.
pub fn run(arguments: &Arguments) -> Result<()> {
    let findings = examine(&Survey::take(&arguments.file.path, &arguments.interfaces));
    let worst = findings.iter().map(|finding| finding.severity).max().unwrap_or(Severity::Ok);
    let report = match arguments.json {
        true => format!("{:#}", serde_json::json!({ "severity": worst, "findings": findings })),
        false => text(&findings),
    };
    let written = writeln!(io::stdout(), "{report}");
    match worst {
        Severity::Error => std::process::exit(1),
        Severity::Warning => std::process::exit(3),
        Severity::Advice | Severity::Ok => Ok(written?),
    }
}

fn text(findings: &[Finding]) -> String {
    let (mut lines, mut section) = (Vec::new(), &None);
    for Finding { check, interface, severity, message, fix } in findings {
        if std::mem::replace(&mut section, interface) != interface {
            lines.extend([String::new(), interface.clone().unwrap_or_default()]);
        }
        lines.push(format!("  {severity:<8} {check:<14} {message}"));
        lines.extend(fix.iter().map(|fix| format!("{:26}fix: {fix}", "")));
    }
    let number = |severity| findings.iter().filter(|it| it.severity == severity).count() as u64;
    let (errors, warnings) = (number(Severity::Error), number(Severity::Warning));
    let hints = count(number(Severity::Advice), "hint");
    let total = format!("{}, {}, {hints}.", count(errors, "error"), count(warnings, "warning"));
    let lines: Vec<_> = lines.iter().map(|line| plain(line)).collect();
    format!("This machine\n{}\n\n{total} Nothing was changed.", lines.join("\n"))
}
