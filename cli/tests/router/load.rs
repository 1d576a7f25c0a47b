//! `pith gen` and `pith sink` on the two ends of one link, with no router.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result};
use pith_bench::lab::{Interface, Lab, Process, Signal};
use serde_json::{Value, json};

const PITH: &str = env!("CARGO_BIN_EXE_pith");
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

fn link() -> Result<Option<(Interface, Interface)>> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(None) };
    lab.link(&lab.host("a")?, &lab.host("b")?).map(Some)
}

fn command(name: &str, at: &Interface, flags: &str) -> Command {
    let mut command = Command::new(PITH);
    command
        .args([name, "--json", "-i", &at.name, &GROUP.to_string()])
        .args(flags.split_whitespace());
    command
}

fn generate(at: &Interface, flags: &str) -> Result<Value> {
    Ok(serde_json::from_str(&at.node.check(&mut command("gen", at, flags))?)?)
}

fn start_sink(at: &Interface, flags: &str) -> Result<Process> {
    let sink = at.node.spawn(&mut command("sink", at, flags))?;
    sink.wait_for_log("Joined")?;
    Ok(sink)
}

/// Interrupts a command, and returns whether it succeeded and the JSON in its log.
fn finish(mut process: Process) -> Result<(bool, Value)> {
    process.signal(Signal::SIGINT)?;
    let (success, log) = (process.wait()?.success(), process.log());
    let json = log.find('{').zip(log.rfind('}')).map(|(from, to)| &log[from..=to]);
    Ok((success, serde_json::from_str(json.context("it printed no JSON")?)?))
}

#[track_caller]
fn assert_has(found: &Value, expected: &Value) {
    for (key, value) in expected.as_object().into_iter().flatten() {
        assert_eq!(&found[key], value, "{key} in {found:#}");
    }
}

#[test]
fn every_flow_arrives_in_more_groups_than_one_socket_may_join() -> Result<()> {
    let Some((a, b)) = link()? else { return Ok(()) };
    let sink = start_sink(&b, "--groups 50 --strict --flows")?;
    let flags = "--groups 50 --source 10.0.1.100 --sources 2 --count 950 --size 1514 --rate 20k";
    assert_has(&generate(&a, flags)?, &json!({"sent": 950, "refused": 0, "flows": 100}));
    let (success, seen) = finish(sink)?;
    assert_has(&seen, &json!({"received": 950, "lost": 0, "flows": 100, "open_flows": 0}));
    assert_has(
        &seen["each_flow"][99],
        &json!({"group": "239.1.1.50", "source": "10.0.1.101", "received": 9}),
    );
    assert!(success && seen["latency_us"]["p50"].as_f64() > Some(0.0));
    Ok(())
}

#[test]
fn loss_at_the_head_and_tail_shows_and_the_sender_needs_no_address() -> Result<()> {
    let Some((a, b)) = link()? else { return Ok(()) };
    a.node.ip(&format!("address flush dev {}", a.name))?;
    // The last two bytes of the sequence number lie 16 bytes into the UDP datagram.
    b.node.sh("nft add table ip t
               nft add chain ip t c '{ type filter hook prerouting priority 0; }'
               nft add rule ip t c udp dport 5001 @th,128,16 != 3-94 drop")?;
    let sink = start_sink(&b, "--strict")?;
    generate(&a, "--count 100 --rate 20k")?;
    let (success, seen) = finish(sink)?;
    assert_has(&seen, &json!({"received": 92, "lost": 8, "lost_at_head": 3, "lost_at_tail": 5}));
    assert!(!success);
    Ok(())
}

#[test]
fn an_interrupted_generator_marks_its_end() -> Result<()> {
    let Some((a, b)) = link()? else { return Ok(()) };
    let (sink, wire) = (start_sink(&b, "--strict")?, b.tap()?);
    let generator = a.node.spawn(&mut command("gen", &a, "--duration 1m"))?;
    wire.wait_for("a datagram", |frame| frame.is_data_for(GROUP))?;
    let ((stopped_well, sent), (flawless, seen)) = (finish(generator)?, finish(sink)?);
    assert_has(&seen, &json!({"received": sent["sent"], "lost": 0}));
    assert!(stopped_well && flawless);
    Ok(())
}

#[test]
fn a_sink_that_falls_behind_owns_up() -> Result<()> {
    let Some((a, b)) = link()? else { return Ok(()) };
    let mut sink = start_sink(&b, "--idle 200ms")?;
    sink.signal(Signal::SIGSTOP)?;
    generate(&a, "--count 100000 --size 1514 --rate max")?;
    sink.signal(Signal::SIGCONT)?;
    sink.wait()?;
    let (_, seen) = finish(sink)?;
    let [received, lost, drops] =
        ["received", "lost", "socket_drops"].map(|key| seen[key].as_u64().unwrap());
    assert!(drops > 0 && drops <= lost && received + lost == 100_000, "{seen:#}");
    Ok(())
}

#[test]
fn mistakes_are_named() -> Result<()> {
    let Some((a, _b)) = link()? else { return Ok(()) };
    let refuses = |name, flags, expected| {
        let output = a.node.output(&mut command(name, &a, &format!("--duration 10ms {flags}")))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && complaint.contains(expected), "{flags}: {complaint}");
        anyhow::Ok(())
    };
    refuses("gen", "--size 1515", "64 to 1514 bytes")?;
    refuses("gen", "--queue 9", "no such queue")?;
    refuses("gen", "--source 239.0.0.1", "not a unicast address")?;
    refuses("sink", "--groups 20000000", "past the last multicast address")?;
    a.set("down")?;
    refuses("gen", "", "is down")
}
