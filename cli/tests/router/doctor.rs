//! `pith init` and `pith doctor`, on a gateway that has no configuration yet.
//!
//! ```text
//! h1 ── r1 ── h2
//!       │
//!       h3
//! ```

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::*;

scenarios! {
    what_init_writes_runs_and_is_not_overwritten: v2;
    the_fixes_that_doctor_prints_work: v2;
}

/// The exit status of `pith doctor`, and its findings that are worse than advice.
fn doctor(node: &Node, command: &mut Command) -> Result<(Option<i32>, Vec<Value>)> {
    let output = node.output(command.arg("--json"))?;
    let mut report: Value =
        serde_json::from_slice(&output.stdout).with_context(|| format!("{output:?}"))?;
    let mut findings: Vec<Value> = serde_json::from_value(report["findings"].take())?;
    findings.retain(|it| it["severity"] == "warning" || it["severity"] == "error");
    Ok((output.status.code(), findings))
}

fn what_init_writes_runs_and_is_not_overwritten(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let mut router = config.write()?;
    let init = format!("init to-h1 to-h2 --run-dir {}", router.run_dir().display());
    let before = fs::read(router.config())?;
    for (more, complaint) in
        [("", "--force"), ("--force eth9", "no eth9"), ("--force lo", "Ethernet")]
    {
        let error = node.output(&mut router.command(&format!("{init} {more}")))?;
        assert!(
            !error.status.success() && str::from_utf8(&error.stderr)?.contains(complaint),
            "{error:?}"
        );
        assert_eq!(fs::read(router.config())?, before);
    }
    let stale = router.config().with_file_name("workers.d/cpu999.toml");
    fs::write(&stale, "cpu = 999")?;
    node.check(&mut router.command(&format!("{init} --force")))?;
    assert!(
        !stale.exists()
            && node.check(&mut router.command("check"))?.contains("2 interfaces, 1 worker")
    );

    router.start()?;
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;
    assert_eq!(doctor(&node, &mut router.command("doctor"))?, (Some(0), Vec::new()));
    let text = node.check(&mut router.command("doctor"))?;
    assert!(text.contains("veth runs in copy mode"), "{text}");
    Ok(())
}

fn the_fixes_that_doctor_prints_work(net: &Net) -> Result<()> {
    let Star { node, config, .. } = Star::new(net)?;
    let router = config.write()?;
    node.ip("link set dev to-h2 down")?;
    let (status, findings) = doctor(&node, &mut router.command("doctor"))?;
    assert!(
        status == Some(3) && findings.len() == 1 && findings[0]["interface"] == "to-h2",
        "{findings:?}"
    );
    assert!(node.ip("link show dev to-h2 up")?.is_empty(), "it has changed the device");
    node.sh(findings[0]["fix"].as_str().context("no fix")?)?;
    node.wait_for_carrier("to-h2")?;
    assert_eq!(doctor(&node, &mut router.command("doctor"))?, (Some(0), Vec::new()));

    // No capability, locked memory or configuration, and a name that would clear the screen.
    node.sh("ip link add name \"$(printf 'a\\033[2J')\" type veth peer name spare")?;
    let humble = || {
        let mut command = Command::new("prlimit");
        command.args(["--memlock=65536", "setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
        command.args([PITH, "doctor", "-c"]).arg(net.dir().join("none.toml"));
        command
    };
    let (status, findings) = doctor(&node, &mut humble())?;
    let checks: Vec<_> = findings.iter().map(|it| json!([it["check"], it["interface"]])).collect();
    let expected = json!([
        ["privileges", null],
        ["locked-memory", null],
        ["link", "a\x1b[2J"],
        ["link", "spare"]
    ]);
    assert_eq!((status, json!(checks)), (Some(3), expected));
    let text = String::from_utf8(node.output(&mut humble())?.stdout)?;
    assert!(text.contains(r"a\u{1b}[2J") && !text.contains('\x1b'), "{text}");

    fs::write(router.config(), "[[interface]]\nnmae = 'to-h1'")?;
    assert_eq!(doctor(&node, &mut router.command("doctor to-h1"))?.0, Some(1));
    Ok(())
}
