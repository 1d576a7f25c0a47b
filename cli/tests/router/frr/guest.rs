//! FRR in a virtual machine, which takes the place of a gateway of the lab.

use crate::guest::Guest;
use crate::support::*;

pub struct Frr(Guest);

impl Frr {
    /// Boots with PIM and IGMP on every interface. `config` is the rest of pimd's configuration.
    pub fn boot(net: &Net, node: &Node, config: &str) -> Result<Self> {
        let stanza =
            |port: Interface| format!("interface {}\n ip pim\n ip igmp\nexit\n", port.name);
        let interfaces = String::from_iter(net.interfaces(node).into_iter().map(stanza));
        let mut frr = Self(Guest::boot(net, node)?);
        frr.sh(&format!(
            "install -d -o frr -g frr /run/frr
             echo '{interfaces}{config}' >/run/frr/pimd.conf
             /usr/lib/frr/zebra -d -P 0 -f /dev/null </dev/null >/dev/null"
        ))?;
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
        self.0.sh(command)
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
