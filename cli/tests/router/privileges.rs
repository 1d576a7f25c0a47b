//! What a router's processes may do, who may reach them, and what they need of their surroundings.
//!
//! ```text
//! h1 ── r1 (core) ── h2
//!       │
//!       h3
//! ```

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, chown, lchown, symlink};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::process::Command;

use caps::Capability::{self, *};

use crate::support::*;

scenarios! {
    every_thread_keeps_only_what_it_needs: v2;
    the_run_directory_is_closed_to_others: v2;
    systemd_is_told_of_each_state: v2;
    a_log_that_nobody_reads_holds_nothing_up: v2;
}

const NOBODY: u32 = 65_534;

/// All that any thread of a process has in one of its sets.
fn capabilities(pid: u32, set: &str) -> Result<BTreeSet<String>> {
    let masks = process_status(pid, set)?.into_iter().map(|hex| u64::from_str_radix(&hex, 16));
    let mask = masks.collect::<Result<Vec<_>, _>>()?.into_iter().fold(0, |all, one| all | one);
    Ok(names(caps::all().into_iter().filter(|it| it.bitmask() & mask != 0)))
}

fn names(capabilities: impl IntoIterator<Item = Capability>) -> BTreeSet<String> {
    capabilities.into_iter().map(|capability| capability.to_string()).collect()
}

fn set_mode(path: &Path, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

fn every_thread_keeps_only_what_it_needs(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let mut router = config.toml("metrics.listen = '127.0.0.1:9707'").start()?;
    let networking = names([CAP_NET_ADMIN, CAP_NET_RAW]);
    // The last is for a binary in somebody's private directory.
    let passed_on = names([CAP_BPF, CAP_PERFMON, CAP_IPC_LOCK, CAP_SETPCAP, CAP_DAC_READ_SEARCH]);
    let supervisor = router.process()?.pid();
    assert!(capabilities(supervisor, "CapEff")?.is_subset(&names([CAP_DAC_READ_SEARCH])));
    for _ in ["as started", "as restarted"] {
        exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;
        let [data, control] = all(["dataplane", "controlplane"].map(|it| router.plane_pid(it)))?;
        for set in ["CapEff", "CapPrm", "CapBnd"] {
            assert_eq!(capabilities(control, set)?, networking, "{set}");
        }
        for pid in [supervisor, data, control] {
            assert!(process_status(pid, "NoNewPrivs")?.iter().all(|flag| flag == "1"));
            let held = &capabilities(pid, "CapPrm")? | &capabilities(pid, "CapBnd")?;
            assert!(held.is_subset(&(&networking | &passed_on)), "{held:?}");
        }
        replace(&router, "dataplane")?;
        replace(&router, "controlplane")?;
    }
    Ok(())
}

fn the_run_directory_is_closed_to_others(net: &Net) -> Result<()> {
    let Star { node, config, .. } = Star::new(net)?;
    let mut router = config.write()?;
    let (dir, bait) = (router.run_dir().to_owned(), net.dir().join("bait"));
    fs::create_dir(&dir)?;
    set_mode(&dir, 0o1777)?;
    router.start()?;
    assert!(router.stop()?.success() && router.log().contains("is shared"));
    fs::remove_file(dir.join("router.lock"))?;
    symlink(&bait, dir.join("router.lock"))?;
    lchown(dir.join("router.lock"), Some(NOBODY), None)?;
    assert_refused(&node, &mut router.command("run"), &["router.lock is another user's"])?;
    set_mode(&dir, 0o777)?;
    chown(&dir, Some(NOBODY), None)?;
    router.start()?;
    assert!(router.log().contains("belongs to user 65534"));
    router.wait_to_be_dr("to-h1")?;
    assert!(fs::metadata(&dir)?.mode() & 0o777 == 0o755 && !bait.exists());
    for entry in fs::read_dir(&dir)? {
        let entry = entry?;
        assert_eq!(entry.metadata()?.mode() & 0o077, 0, "{:?}", entry.file_name());
    }

    // Another user has a copy of the program and can read the file, and still gets nowhere.
    let program = net.dir().join("pith");
    node.sh(&format!("touch {0}; mount --bind '{PITH}' {0}", program.display()))?;
    set_mode(router.config(), 0o644)?;
    dir.ancestors().skip(1).take(2).try_for_each(|above| set_mode(above, 0o755))?;
    for words in ["show groups", "show workers", "reload"] {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(&program);
        assert_refused(&node, command.args(router.command(words).get_args()), &["use sudo"])?;
    }
    Ok(())
}

fn systemd_is_told_of_each_state(net: &Net) -> Result<()> {
    let Star { node, config, .. } = Star::new(net)?;
    let (router, path) = (config.write()?, net.dir().join("notify"));
    let systemd = UnixDatagram::bind(&path)?;
    systemd.set_read_timeout(Some(pith_bench::lab::DEADLINE))?;
    let hear = |state: &str| {
        let mut message = [0; 256];
        let length = loop {
            match systemd.recv(&mut message) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                outcome => break outcome?,
            }
        };
        let message = str::from_utf8(&message[..length])?;
        ensure!(message.starts_with(state), "expected {state}, heard {message}");
        Ok(())
    };
    for (command, topic) in
        [("run", "groups"), ("dataplane", "workers"), ("controlplane", "groups")]
    {
        let mut process = node.spawn(router.command(command).env("NOTIFY_SOCKET", &path))?;
        hear("READY=1")?;
        router.show(topic)?;
        process.signal(Signal::SIGHUP)?;
        hear("RELOADING=1\nMONOTONIC_USEC=")?;
        hear("READY=1")?;
        assert!(process.stop()?.success());
        hear("STOPPING=1")?;
    }
    Ok(())
}

fn a_log_that_nobody_reads_holds_nothing_up(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, _], config } = Star::new(net)?;
    let (router, path) = (config.clone().write()?, net.dir().join("log"));
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU)?;
    let mut pipe =
        File::options().read(true).write(true).custom_flags(nix::libc::O_NONBLOCK).open(&path)?;
    while pipe.write(b"x").is_ok() {}
    let script = format!("exec '{PITH}' run -c {} 2>{}", router.config().display(), path.display());
    let mut run = node.spawn(Command::new("sh").args(["-c", &script]).env("RUST_LOG", "debug"))?;
    router.wait_to_be_dr("to-h2")?;
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])?;

    // Nor do clients that say nothing.
    let sockets = ["router.cmd", "dataplane.cmd", "controlplane.cmd", "dataplane.sock"];
    let _stuck = all(sockets.map(|name| Ok(UnixStream::connect(router.run_dir().join(name))?)))?;
    drop(pipe);
    reload(config.without("to-h3"))?;
    exchange(&[&Member::join(&h1, OTHER_GROUP)?, &Member::join(&h2, OTHER_GROUP)?])?;
    assert!(run.stop()?.success());
    Ok(())
}
