//! The README and `docs/` name only commands, `make` targets, files, headings and tests that exist.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

struct Page {
    path: PathBuf,
    /// What is outside the fenced blocks, line by line.
    prose: Vec<String>,
    /// The lines of the shell's fenced blocks, and the spans between backquotes.
    code: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Result<Self> {
        let (mut prose, mut code, mut fence) = (Vec::new(), Vec::new(), None);
        for line in fs::read_to_string(path)?.replace("\\\n", "").lines() {
            match (line.trim().strip_prefix("```"), &fence) {
                (Some(language), None) => fence = Some(language.to_owned()),
                (Some(_), Some(_)) => fence = None,
                (None, None) => prose.push(line.to_owned()),
                (None, Some(language)) if language == "sh" => code.push(line.to_owned()),
                (None, Some(_)) => code.extend(line.strip_prefix("$ ").map(String::from)),
            }
        }
        code.extend(prose.join(" ").split('`').skip(1).step_by(2).map(String::from));
        Ok(Self { path: path.to_owned(), prose, code })
    }

    /// The arguments of each use of a program.
    fn uses(&self, program: &str) -> Vec<Vec<String>> {
        let lines = self.code.iter().filter_map(|line| line.split(" #").next());
        let lines = lines.map(|line| line.replace(" | ", ";").replace(" \\| ", ";"));
        let arguments = |command: &str| {
            let words = command.split_whitespace().take_while(|word| !word.contains('>'));
            let mut words = words.skip_while(|word| *word == "sudo" || word.contains('='));
            let is_it = words.next()?.rsplit('/').next() == Some(program);
            is_it.then(|| words.map(|word| word.replace(['[', ']', '"', '\'', '\\'], "")).collect())
        };
        lines
            .flat_map(|line| Vec::from_iter(line.split([';', '&']).filter_map(arguments)))
            .collect()
    }

    fn links(&self) -> Vec<String> {
        let text = self.prose.join(" ");
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        targets.filter(|target| !target.contains("://")).map(String::from).collect()
    }

    /// Whether a heading has this anchor, as GitHub makes them.
    fn has_anchor(&self, anchor: &str) -> bool {
        self.prose.iter().filter(|line| line.starts_with('#')).any(|line| {
            let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            title.chars().filter(|it| it.is_alphanumeric() || "-_".contains(*it)).eq(anchor.chars())
        })
    }
}

/// Requires that no page has a fault, and that the pages have at least `least` things to check.
fn check_pages(least: usize, check: impl Fn(&Page) -> Vec<Result<()>>) -> Result<()> {
    let docs = fs::read_dir(format!("{ROOT}/docs"))?.flatten().map(|entry| entry.path());
    let (mut checked, mut faults) = (0, Vec::new());
    for path in docs.chain([Path::new(ROOT).join("README.md")]) {
        if path.extension().is_some_and(|extension| extension == "md") {
            let (outcomes, name) = (check(&Page::read(&path)?), path.strip_prefix(ROOT)?.display());
            checked += outcomes.len();
            let errors = outcomes.into_iter().filter_map(Result::err);
            faults.extend(errors.map(|error| format!("{name}: {error:#}")));
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    ensure!(checked >= least, "only {checked} were found");
    Ok(())
}

/// With `--help` behind them, pith checks the words and does nothing. A word in capitals stands
/// for any value, `a|b` for either word, and prose may name a flag without its value.
fn parses(words: &[String]) -> Result<()> {
    let choices = |word: &String| word.split('|').count();
    for choice in 0..words.iter().map(choices).max().unwrap_or(1) {
        let chosen = words.iter().filter_map(|word| word.split('|').cycle().nth(choice));
        let chosen =
            chosen.map(|word| word.trim_end_matches(['.', '…'])).filter(|it| !it.is_empty());
        let chosen = chosen.map(|word| if word == "GROUP" { "239.1.1.1" } else { word });
        let output = Command::new(PITH).args(chosen).arg("--help").output()?;
        let complaint = String::from_utf8(output.stderr)?;
        let complaint = complaint.lines().next().unwrap_or_default();
        let culprit = complaint.split('\'').nth(1).unwrap_or_default();
        let is_placeholder =
            !culprit.is_empty() && culprit.chars().all(|it| it.is_ascii_uppercase());
        ensure!(
            output.status.success() || is_placeholder || complaint.contains("a value is required"),
            "`pith {}`: {complaint}",
            words.join(" ")
        );
    }
    Ok(())
}

#[test]
fn every_command_line_parses() -> Result<()> {
    for wrong in ["shwo", "show groups|gruops", "gen --rate fast", "check --no-such-flag"] {
        assert!(parses(&Vec::from_iter(wrong.split(' ').map(String::from))).is_err(), "{wrong}");
    }
    check_pages(40, |page| {
        let lines = std::collections::BTreeSet::from_iter(page.uses("pith"));
        lines.iter().map(|words| parses(words)).collect()
    })
}

#[test]
fn every_make_target_exists() -> Result<()> {
    let makefile = fs::read_to_string(format!("{ROOT}/Makefile"))?;
    check_pages(10, |page| {
        let words = page.uses("make").into_iter();
        let targets = words.flat_map(|words| words.into_iter().take_while(|it| !it.contains('=')));
        let exists = |target: String| {
            ensure!(makefile.contains(&format!("\n{target}:")), "there is no `make {target}`");
            Ok(())
        };
        targets.map(exists).collect()
    })
}

#[test]
fn every_link_leads_somewhere() -> Result<()> {
    check_pages(50, |page| {
        let leads = |link: String| {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let path =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            ensure!(path.exists(), "there is no file {file}");
            ensure!(
                anchor.is_empty() || Page::read(&path)?.has_anchor(anchor),
                "there is no {link}"
            );
            Ok(())
        };
        page.links().into_iter().map(leads).collect()
    })
}

#[test]
fn every_test_in_the_table_of_faults_exists() -> Result<()> {
    let page = Page::read(&Path::new(ROOT).join("docs/testing.md"))?;
    let mut grep = Command::new("grep");
    grep.args(["-rhoE", "--include=*.rs", "--exclude-dir=target", r"fn \w+", ROOT]);
    let functions = String::from_utf8(grep.output()?.stdout)?;
    let is_sentence = |span: &&String| span.matches('_').count() > 1 && !span.contains(' ');
    let tests = Vec::from_iter(page.code.iter().filter(is_sentence));
    assert!(tests.len() > 22);
    for test in tests {
        assert!(functions.contains(&format!("fn {test}\n")), "there is no test {test}");
    }
    Ok(())
}
