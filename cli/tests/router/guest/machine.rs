//! A virtual machine with Debian's kernel and virtio-net, which takes the place of a gateway.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::bail;
use pith_bench::lab::{Process, wait_within};

use crate::support::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/guest");
/// The node's end of the link by which the guest takes commands.
const CONSOLE: &str = "192.168.255.1";
/// Emulation is slow, and shares the processors with every other test.
pub const PATIENCE: Duration = Duration::from_mins(4);

pub struct Guest {
    shell: BufReader<TcpStream>,
    _machine: Process,
}

impl Guest {
    /// Whether it can boot. If not the test says so, or under `CI=true` fails.
    pub fn is_available() -> Result<bool> {
        if Command::new(SCRIPT).arg("--ready").status()?.success() {
            return Ok(true);
        }
        ensure!(std::env::var_os("CI").is_none(), "the guest is not prepared, and CI=true");
        writeln!(std::io::stderr(), "SKIPPED: this test needs the guest; run `make guest`")?;
        Ok(false)
    }

    /// The command that boots it and runs `script`, in sight of [`PITH`]. Its taps are to follow.
    pub fn command(net: &Net, script: &str) -> Result<Command> {
        let (mut command, path) = (Command::new(SCRIPT), net.dir().join("guest.sh"));
        std::fs::write(&path, script)?;
        command.env("GUEST_SHARE", Path::new(PITH).with_file_name(""));
        command.env("GUEST_SECONDS", "900").env("TMPDIR", net.dir()).arg(path);
        Ok(command)
    }

    /// Hands the node's interfaces, addresses and routes to a guest. The node keeps only a bridge
    /// for each.
    pub fn boot(net: &Net, node: &Node) -> Result<Self> {
        let (mut script, mut taps) = (String::from("set -e\nip link set lo up\n"), Vec::new());
        let routes = node.ip("route")?;
        for (number, Interface { name, address, subnet, .. }) in (0..).zip(net.interfaces(node)) {
            let mtu = node.sh(&format!("cat /sys/class/net/{name}/mtu"))?.trim().to_owned();
            node.sh(&format!(
                "ip address flush dev {name}; ip tuntap add tap{number} mode tap
                 ip link add br{number} up type bridge mcast_snooping 0
                 for port in {name} tap{number}; do
                     ip link set $port mtu {mtu} master br{number} up
                 done"
            ))?;
            taps.push(format!("tap{number}"));
            writeln!(script, "ip link set eth{number} name {name} mtu {mtu} up")?;
            writeln!(script, "ip address add {address}/{} dev {name}", subnet.prefix_len())?;
        }
        for route in routes.lines().filter(|route| route.contains(" via ")) {
            writeln!(script, "ip route add {route} metric 20")?;
        }
        node.sh(&format!(
            "ip tuntap add console mode tap; ip address add {CONSOLE}/30 dev console
             ip link set console up"
        ))?;
        let listener = node.run(|| Ok(TcpListener::bind((CONSOLE, 0))?))?;
        let (last, port) = (taps.len(), listener.local_addr()?.port());
        writeln!(
            script,
            "ip address add 192.168.255.2/30 dev eth{last}; ip link set eth{last} up
             echo 1 >/proc/sys/net/ipv4/ip_forward
             bash <>/dev/tcp/{CONSOLE}/{port} >&0 2>&0"
        )?;
        let mut machine = node.spawn(Self::command(net, &script)?.args(taps).arg("console"))?;
        listener.set_nonblocking(true)?;
        let (stream, _) = wait_within(PATIENCE, "the guest to boot", || {
            assert!(machine.status()?.is_none(), "the guest has stopped: {}", machine.log());
            Ok(Some(listener.accept()?))
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { shell: BufReader::new(stream), _machine: machine })
    }

    /// Runs a command in the guest, and returns what it printed.
    pub fn sh(&mut self, command: &str) -> Result<String> {
        writeln!(self.shell.get_mut(), "{command}; echo \"status=$?\"")?;
        let mut output = String::new();
        for line in self.shell.by_ref().lines() {
            match line?.as_str() {
                "status=0" => return Ok(output),
                line if line.starts_with("status=") => break,
                line => writeln!(output, "{line}")?,
            }
        }
        bail!("`{command}` failed in the guest: {output}")
    }
}
