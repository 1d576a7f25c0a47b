//! What `check` and `show` print, and clients that misbehave.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── r3 ── h3
//!             │
//!             h2
//! ```

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::{Command, Output};

use crate::support::*;

scenarios! {
    every_topic_has_a_table: v2;
    slow_and_confused_clients_hold_nothing_up: v2;
}

#[test]
fn errors_go_to_stderr_with_a_failing_status() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let pith = |words: &str, text: &str| {
        fs::write(dir.path().join("r.toml"), format!("run_dir = 'run'\n[[interface]]\n{text}"))?;
        let mut command = Command::new(PITH);
        command.args(words.split(' ')).args(["-c", "r.toml"]).current_dir(&dir);
        let Output { status, stdout, stderr } = command.output()?;
        anyhow::Ok((status.code(), String::from_utf8(stdout)?, String::from_utf8(stderr)?))
    };
    let (status, out, error) = pith("check", "name = 'eth0'")?;
    assert!(
        status == Some(0) && out.starts_with("r.toml is valid: 1 interface") && error.is_empty()
    );
    for (words, text, expected) in [
        (
            "check",
            "nmae = 'eth0'",
            "error: r.toml:3: interface.nmae: unknown key; did you mean name?",
        ),
        ("run", "name = 5", "error: r.toml:3: interface.name: expected a device's name"),
        ("show groups", "name = 'eth0'", "error: no control plane is running in"),
        ("show counters --json", "name = 'eth0'", "error: no data plane is running in"),
    ] {
        let (status, out, error) = pith(words, text)?;
        assert!(status == Some(1) && out.is_empty() && error.starts_with(expected), "{error}");
    }
    Ok(())
}

fn every_topic_has_a_table(net: &Net) -> Result<()> {
    let chain = Chain::new(net)?;
    let (routers, [h1, _, h3]) = (chain.start(net)?, &chain.hosts);
    let members = [Member::join(h1, GROUP)?, Member::join(h3, GROUP)?];
    routers[1].wait_for_tree(GROUP, None, &["to-r1", "to-r3"])?;
    exchange(&members.each_ref())?;
    Flow::new(h1, Ipv4Addr::new(238, 1, 1, 1))?.spray(3)?;
    for (topic, line) in [
        ("interfaces", "to-h1 up cbt 10.0.3.1/24 1500 yes 10.0.3.1(self) 10.0.3.1(self)"),
        ("groups", "239.1.1.1 * on-tree 10.0.4.1 to-r2 10.0.1.2 to-h1 to-h1 -"),
        ("members", "to-h1 239.1.1.1 v3 10.0.3.2"),
        ("neighbors", "to-r2 10.0.1.2 cbt-v2"),
        ("cores", "239.0.0.0/8 10.0.4.1 configured to-r2 10.0.1.2"),
        ("counters", "no_core to-h1 3"),
        ("workers", "to-r2 0 copy"),
    ] {
        wait_until(&format!("{line:?} in the table"), || {
            let table = h1.node.check(&mut routers[0].command(&format!("show {topic}")))?;
            let squeezed = table.split_whitespace().collect::<Vec<_>>().join(" ");
            ensure!(squeezed.contains(line), "it is\n{table}");
            eprintln!("{table}");
            Ok(true)
        })?;
    }
    Ok(())
}

fn slow_and_confused_clients_hold_nothing_up(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    // Enough that the answer cannot fit in a socket's buffer.
    let groups: Vec<_> = (0..5000).map(|at| format!("239.9.{}.{}", at / 250, at % 250)).collect();
    let router = config.interface("to-h3", &format!("static_joins = {groups:?}")).start()?;
    wait_until("the trees", || Ok(router.trees()?.len() == groups.len()))?;
    let client = |request: &[u8]| {
        let mut client = UnixStream::connect(router.run_dir().join("controlplane.sock"))?;
        client.write_all(request).map(|()| client)
    };
    let _clients = [client(b"")?, client(b"gro")?, client(b"groups\n")?, client(&[0xff; 999])?];
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;

    let config = router.config().display();
    let first = h1.node.sh(&format!("{{ {PITH} show groups -c {config} | head -1; }} 2>&1"))?;
    assert!(first.starts_with("GROUP") && first.lines().count() == 1, "{first}");
    Ok(())
}
