//! FRR in a virtual machine, which takes the place of a gateway of the lab.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use anyhow::bail;
use pith_bench::lab::{Process, wait_within};

use crate::support::*;

pub const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/guest");
/// The node's end of the link by which the guest takes commands.
const CONSOLE: &str = "192.168.255.1";
/// Emulation is slow, and shares the processors with every other test.
pub const PATIENCE: Duration = Duration::from_mins(4);

pub struct Frr {
    shell: BufReader<TcpStream>,
    _machine: Process,
}

impl Frr {
    /// Whether the guest can boot. If not the test says so, or under `CI=true` fails.
    pub fn is_available() -> Result<bool> {
        if Command::new(SCRIPT).arg("--ready").status()?.success() {
            return Ok(true);
        }
        ensure!(std::env::var_os("CI").is_none(), "FRR's guest is not prepared, and CI=true");
        writeln!(std::io::stderr(), "SKIPPED: FRR needs its guest; run `make guest`")?;
        Ok(false)
    }

    /// Hands the node's addresses and routes to a guest, with PIM and IGMP on every interface. The
    /// node keeps only a bridge for each. `config` is the rest of pimd's configuration.
    pub fn boot(net: &Net, node: &Node, config: &str) -> Result<Self> {
        let (mut machine, ports) = (Command::new(SCRIPT), net.interfaces(node));
        let path = net.dir().join("guest.sh");
        machine.env("GUEST_SECONDS", "900").env("TMPDIR", net.dir()).arg(&path);
        let (mut script, mut pimd) = (String::from("set -e\nip link set lo up\n"), String::new());
        let routes = node.ip("route")?;
        for (number, Interface { name, address, subnet, .. }) in ports.iter().enumerate() {
            node.sh(&format!(
                "ip address flush dev {name}; ip tuntap add tap{number} mode tap
                 ip link add br{number} up type bridge mcast_snooping 0
                 for port in {name} tap{number}; do ip link set $port master br{number} up; done"
            ))?;
            machine.arg(format!("tap{number}"));
            let length = subnet.prefix_len();
            writeln!(script, "ip link set eth{number} name {name} up")?;
            writeln!(script, "ip address add {address}/{length} dev {name}")?;
            writeln!(pimd, "interface {name}\n ip pim\n ip igmp\nexit")?;
        }
        for route in routes.lines().filter(|route| route.contains(" via ")) {
            writeln!(script, "ip route add {route} metric 20")?;
        }
        node.sh(&format!(
            "ip tuntap add console mode tap; ip address add {CONSOLE}/30 dev console
             ip link set console up"
        ))?;
        let listener = node.run(|| Ok(TcpListener::bind((CONSOLE, 0))?))?;
        let (last, port) = (ports.len(), listener.local_addr()?.port());
        writeln!(
            script,
            "ip address add 192.168.255.2/30 dev eth{last}; ip link set eth{last} up
             echo 1 >/proc/sys/net/ipv4/ip_forward
             install -d -o frr -g frr /run/frr
             echo '{pimd}{config}' >/run/frr/pimd.conf
             /usr/lib/frr/zebra -d -P 0 -f /dev/null
             bash <>/dev/tcp/{CONSOLE}/{port} >&0 2>&0"
        )?;
        std::fs::write(&path, script)?;
        let mut machine = node.spawn(machine.arg("console"))?;
        listener.set_nonblocking(true)?;
        let (stream, _) = wait_within(PATIENCE, "the guest to boot", || {
            assert!(machine.status()?.is_none(), "the guest has stopped: {}", machine.log());
            Ok(Some(listener.accept()?))
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut frr = Self { shell: BufReader::new(stream), _machine: machine };
        frr.start()?;
        Ok(frr)
    }

    fn start(&mut self) -> Result<()> {
        self.sh("/usr/lib/frr/pimd -d -P 0 -f /run/frr/pimd.conf </dev/null >/dev/null").map(drop)
    }

    /// Kills pimd, which says no goodbye, and starts it again.
    pub fn restart(&mut self) -> Result<()> {
        self.sh(
            "pid=$(cat /run/frr/pimd.pid); kill -9 $pid; while [ -e /proc/$pid/fd/0 ]; do :; done",
        )?;
        self.start()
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

    /// What pimd says to `show ip TOPIC`.
    pub fn show(&mut self, topic: &str) -> Result<String> {
        self.sh(&format!("vtysh -d pimd -c 'show ip {topic}' </dev/null"))
    }

    /// Waits until some line of that has all these words.
    pub fn wait_for(&mut self, topic: &str, words: &[&str]) -> Result<()> {
        wait_until(&format!("{words:?} in FRR's {topic}"), || {
            let shown = self.show(topic)?;
            let has = |line: &str, word| line.split_whitespace().any(|other| other == word);
            ensure!(shown.lines().any(|line| words.iter().all(|it| has(line, *it))), "{shown}");
            Ok(true)
        })
    }
}
