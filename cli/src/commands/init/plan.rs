//! The workers that suit a machine, and the files that say so. docs/tuning.md has the reasons.

use std::cmp::Reverse;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::machine::Cpu;
use crate::terminal::{count, plain};

pub const WORKERS_DIR: &str = "workers.d";
/// More is a choice to make after measuring.
const MOST_WORKERS: usize = 4;
/// The MTUs that pass a frame of 2,048 bytes, and fit one of 4,096.
const LARGE_FRAME_MTUS: std::ops::RangeInclusive<u32> = 1779..=3826;

/// What matters of one interface.
#[derive(Clone, Debug, Default)]
pub struct Nic {
    pub name: String,
    pub address: Option<Ipv4Addr>,
    pub driver: Option<String>,
    pub mtu: u32,
    pub queues: u32,
    pub node: Option<u32>,
    /// Whether it is a NIC with XDP but without zero-copy.
    pub copies: bool,
}

#[derive(Debug)]
pub struct Plan {
    nics: Vec<Nic>,
    /// Each worker's CPU, in the order of their queues.
    workers: Vec<Cpu>,
    offload: bool,
}

impl Plan {
    pub fn new(nics: Vec<Nic>, cpus: &[Cpu], can_offload: bool) -> Result<Self> {
        let nearness = |cpu: &Cpu| nics.iter().filter(|nic| nic.node == cpu.node).count();
        let nearest = cpus.iter().map(nearness).max();
        let mut cores: Vec<_> = cpus.iter().filter(|it| Some(nearness(it)) == nearest).collect();
        // The first cores are where the system's own work gathers.
        cores.sort_by_key(|cpu| (!cpu.is_isolated, Reverse(cpu.core), cpu.id));
        cores.dedup_by_key(|cpu| cpu.core);
        // Half stay free for the interrupts and the control plane, unless some are set aside.
        let isolated = cores.iter().filter(|cpu| cpu.is_isolated).count();
        let spare = if isolated > 0 { isolated } else { cores.len() / 2 };
        let queues = nics.iter().map(|nic| nic.queues as usize).min().unwrap_or(1);
        let chosen = cores.into_iter().take(spare.min(queues).clamp(1, MOST_WORKERS));
        let mut workers: Vec<_> = chosen.cloned().collect();
        ensure!(!workers.is_empty(), "cannot tell which CPUs this machine has");
        workers.sort_by_key(|cpu| cpu.id);
        let offload = can_offload && nics.iter().any(|nic| nic.copies);
        Ok(Self { nics, workers, offload })
    }

    /// An address of this router.
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.nics.iter().find_map(|nic| nic.address)
    }

    pub fn router_file(&self, run_dir: &Path, core: Option<Ipv4Addr>) -> String {
        let run_dir = toml::Value::from(&*run_dir.to_string_lossy());
        let interfaces: String = self.nics.iter().map(interface).collect();
        let (mark, core) = match core.or(self.address()) {
            Some(core) => ("", core),
            None => ("# ", Ipv4Addr::new(192, 0, 2, 1)),
        };
        let offload = self.offload;
        format!(
            r#"# Written by `pith init`. After a change, run `pith check` and then `pith reload`.
# configuration.md, in the manual, describes every key.

run_dir = {run_dir}       # the sockets and locks; each router on a machine needs its own
workers_dir = "{WORKERS_DIR}"   # one file for each CPU that forwards
{interfaces}
# Every router must name the same core for a group. The one that owns the address is the core, and
# the others follow the kernel's unicast routes towards it.
{mark}[[cbt.core]]
{mark}groups = "239.0.0.0/8"
{mark}address = "{core}"

[dataplane]
offload = {offload:<5}             # let XDP replicate, which is faster on NICs without zero-copy
# max_groups = 65536

# [metrics]
# listen = "127.0.0.1:9707" # for Prometheus
"#
        )
    }

    /// Each file's name and text.
    pub fn worker_files(&self) -> impl Iterator<Item = (String, String)> {
        let is_large = self.nics.iter().any(|nic| LARGE_FRAME_MTUS.contains(&nic.mtu));
        let frame_size = match is_large {
            true => "frame_size = 4096       # for the MTU of one of the interfaces",
            false => "# frame_size = 2048     # or 4096",
        };
        self.workers.iter().enumerate().map(move |(queue, cpu)| {
            let poll = match cpu.is_isolated {
                true => r#"poll = "busy"           # this CPU is isolated; or "adaptive", or "sleep""#,
                false => r#"# poll = "adaptive"     # spin under load, sleep when idle; or "busy", or "sleep""#,
            };
            let id = cpu.id;
            let text = format!(
                r#"# A worker, written by `pith init`. tuning.md, in the manual, says when to change it.

cpu = {id}
queues = [{queue}]            # on every interface; queues that no worker claims are spread
{poll}
{frame_size}
# batch = 64            # frames taken from a ring at once
# rx_ring = 2048        # frames that may wait on each queue
# tx_ring = 1024        # frames that may wait to leave by each port
# zero_copy = "auto"    # "on" refuses a port without it; "off" always copies
"#
            );
            (format!("cpu{id}.toml"), text)
        })
    }
}

fn interface(nic: &Nic) -> String {
    let address = nic.address.map_or("no address yet".into(), |address| address.to_string());
    let driver = plain(nic.driver.as_deref().unwrap_or("unknown driver"));
    let (name, queues, mtu) =
        (toml::Value::from(&*nic.name), count(nic.queues.into(), "queue"), nic.mtu);
    format!(
        r#"
[[interface]]               # {driver}, {queues}, MTU {mtu}, {address}
name = {name}
# protocol = "cbt"          # or "pim"; or "none" where there are only hosts
"#
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two nodes of eight cores, each core with a second thread sixteen further on.
    fn chosen(isolated: &[usize], nics: &[(u32, u32)]) -> Vec<usize> {
        let cpu = |id: usize| {
            let (core, is_isolated) = (id % 16, isolated.contains(&id));
            Cpu { id, core, node: Some(core as u32 / 8), is_isolated }
        };
        let nic = |&(queues, node)| Nic { queues, node: Some(node), ..Nic::default() };
        let cpus: Vec<_> = (0..32).map(cpu).collect();
        let plan = Plan::new(nics.iter().map(nic).collect(), &cpus, true).unwrap();
        plan.workers.iter().map(|cpu| cpu.id).collect()
    }

    #[test]
    fn workers_get_whole_cores_beside_the_nics_and_a_queue_on_each() {
        assert_eq!(chosen(&[], &[(64, 0), (64, 0), (64, 1)]), [4, 5, 6, 7]);
        assert_eq!(chosen(&[], &[(64, 1), (2, 1)]), [14, 15]);
        assert_eq!(chosen(&[2, 3, 18, 19], &[(64, 0)]), [2, 3]);
    }

    #[test]
    fn one_cpu_is_enough_and_any_name_stays_a_string() {
        let nic = Nic { name: "a\"b\\c".into(), queues: 8, copies: true, ..Nic::default() };
        let plan = Plan::new(vec![nic], &[Cpu::default()], true).unwrap();
        let file: toml::Table = plan.router_file(Path::new("/run/pith"), None).parse().unwrap();
        assert_eq!(file["interface"][0]["name"].as_str(), Some("a\"b\\c"));
        assert_eq!(file["dataplane"]["offload"].as_bool(), Some(true));
        assert!(!file.contains_key("cbt") && plan.worker_files().count() == 1);
    }
}
