//! `pith demo` and `pith bench` run to their ends. No speed is asserted.

use std::fs;
use std::process::Command;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pith_bench::lab::{Lab, Node, Wire};
use serde_json::Value;

const PITH: &str = env!("CARGO_BIN_EXE_pith");

/// `pith bench` at its briefest, on the first two CPUs that the test may use.
fn bench(lab: &Lab, flags: &str) -> Command {
    let mut command = Command::new(PITH);
    command.args(["bench", "--rounds", "1", "--duration", "20ms", "--size", "64", "--output"]);
    command.arg(lab.dir().join("result")).args(flags.split_whitespace());
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true));
    for (flag, cpu) in ["--generator-cpu", "--cpu"].into_iter().zip(cpus) {
        command.args([flag, &cpu.to_string()]);
    }
    command
}

/// Runs it, and returns the subjects that have a figure. The benchmark itself fails if one of them
/// forwards nothing.
fn measured(lab: &Lab, node: &Node, flags: &str) -> Result<Vec<String>> {
    node.check(&mut bench(lab, flags))?;
    assert!(fs::read_to_string(lab.dir().join("result.svg"))?.contains("class='bar'"));
    let report: Value = serde_json::from_slice(&fs::read(lab.dir().join("result.json"))?)?;
    let sections = report["sections"].as_array().into_iter().flatten();
    let rows = sections.flat_map(|section| section["rows"].as_array()).flatten();
    let rows = rows.filter(|row| row["values"][0]["median"].is_number());
    Ok(rows
        .filter_map(|row| Some(row["subject"].as_str()?.trim_end_matches(" *").into()))
        .collect())
}

#[test]
fn the_demo_delivers_everything() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let story = lab.host("box")?.check(Command::new(PITH).arg("demo").current_dir("/"))?;
    assert_eq!(story.matches("1000 arrived, 0 twice, 0 out of order").count(), 3, "{story}");
    assert!(
        story.contains("r1 ━━━━━━━ r2 (core) ━━━━━━━ r3") && story.contains("TTL 61"),
        "{story}"
    );
    Ok(())
}

#[test]
fn the_cloud_demo_copies_only_to_those_that_ask() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let story = lab.host("box")?.check(Command::new(PITH).args(["demo", "cloud"]))?;
    assert_eq!(story.matches("1000 arrived, 0 twice, 0 out of order").count(), 4, "{story}");
    assert!(story.contains("1000 to r2, 0 to r3, 0 to vm"), "{story}");
    Ok(())
}

/// Veth pairs stand in for cabled NICs.
#[test]
fn every_contender_runs_on_named_nics_which_are_then_returned() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let machine = lab.host("box")?;
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| format!("{name}{}", std::process::id()));
    machine.add_veth(&a, &machine, &b, Wire::default())?;
    machine.add_veth(&c, &machine, &d, Wire::default())?;
    let (flags, devices) = (format!("--suite forwarding --nic {a}:{b} --nic {c}:{d}"), || {
        machine.sh("ls /sys/class/net")
    });
    let before = devices()?;
    let expected = ["pith", "pith, offload", "Linux bridge", "bare AF_XDP loop", "bare XDP devmap"];
    assert_eq!(measured(&lab, &machine, &flags)?, expected);
    assert_eq!(devices()?, before);

    machine.ip(&format!("address add 192.0.2.1/24 dev {d}"))?;
    let refusal = machine.output(&mut bench(&lab, &flags))?;
    assert!(String::from_utf8(refusal.stderr)?.contains(&format!("{d} has an address")));
    assert_eq!(devices()?, before);
    assert!(machine.ip("address")?.contains("192.0.2.1/24"));
    Ok(())
}

#[test]
fn the_suites_with_three_routers_run() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let flags = "--suite join,scale --groups 300 --echo-interval 500ms";
    assert_eq!(measured(&lab, &lab.host("box")?, flags)?, ["pith", "pith"]);
    Ok(())
}
