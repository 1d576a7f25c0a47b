//! Replication to VXLAN peers, beside the kernel's head-end replication.
//!
//! The peers lie two to an underlay link. The kernel makes the copies of 64 frames before a veth's
//! receiver runs, and with more peers it would lose them to that veth's ring of 256.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, ensure};

use super::{Priority, Rig, Throughput};
use crate::benchmarks::{Contender, Options, Progress, Sample, Section, interleave};

const PEERS: [usize; 2] = [4, 64];
const PEERS_PER_LINK: usize = 2;
/// The name of the logical subnet's device.
pub(super) const DEVICE: &str = "cloud";
/// The largest frame that fits the subnet.
const LARGEST: usize = 1464;

pub fn run(pith: &Path, options: &Options, progress: &Progress) -> Result<Vec<Section>> {
    let columns = [("M copies/s", 2), ("× kernel", 2)];
    let mut section = Section::new("Replication to VXLAN peers on one CPU", &columns);
    ensure!(options.nics.is_empty(), "the vxlan suite runs only on veth");
    let contenders =
        [(Contender::Pith, Priority::Interrupt), (Contender::Bridge, Priority::Highest)];
    let sizes: Vec<_> = options.sizes.iter().map(|size| LARGEST.min(*size)).collect();
    for peers in PEERS {
        let mut rig = Rig::new(pith, options, peers / PEERS_PER_LINK)?;
        rig.add_peers()?;
        if section.rows.is_empty() {
            section.note(rig.describe());
            section.note(options.describe_rounds());
            section
                .note("The kernel bridges to a vxlan device with no UDP checksums; pith routes.");
        }
        let turns = interleave(options.rounds, &contenders, |(contender, priority), round| {
            progress.step(format!("vxlan: {peers} peers, round {round}, {}", contender.name()));
            let _running = rig.start(*contender, *priority)?;
            sizes.iter().map(|size| rig.saturate(*size)).collect::<Result<Vec<_>>>()
        })?;
        for (index, size) in sizes.iter().enumerate() {
            let copies = |rounds: &Vec<Vec<Throughput>>| -> Sample {
                rounds.iter().map(|round| round[index].copies / 1e6).collect()
            };
            let (case, ours, theirs) =
                (format!("{peers} peers, {size} B"), copies(&turns[0]), copies(&turns[1]));
            let ratio = ours.over(&theirs);
            section.at_least(format!("{case}: pith ÷ kernel vxlan"), &ratio, 1.0);
            section.row(&case, "pith", [ours, ratio]);
            section.row(&case, "kernel vxlan", [theirs]);
        }
    }
    Ok(vec![section])
}

impl Rig<'_> {
    /// Puts peers behind every output. The sinks take frames to any Ethernet address.
    fn add_peers(&mut self) -> Result<()> {
        let mut script = String::new();
        for (link, cable) in self.cables.iter().enumerate().skip(1) {
            for host in (2..).take(PEERS_PER_LINK) {
                let (peer, device) = (format!("198.18.{link}.{host}"), &cable.router);
                writeln!(script, "ip neighbour add {peer} lladdr 02:00:00:00:00:01 dev {device}")?;
                self.peers.push(peer);
            }
        }
        self.router.sh(&script).map(drop)
    }

    /// The subnet, as pith's configuration.
    pub(super) fn subnet_table(&self) -> String {
        format!(
            "[[lis]]\nname = '{DEVICE}'\nprotocol = 'cbt'\naddress = '198.19.0.1/24'\nvni = 7\n\
             local = '198.18.1.1'\npeers = {:?}",
            self.peers
        )
    }

    /// The subnet, as a script that makes the kernel's device.
    pub(super) fn subnet_script(&self) -> String {
        let vxlan = "id 7 dstport 4789 local 198.18.1.1 nolearning noudpcsum";
        let append =
            |peer| format!("bridge fdb append 00:00:00:00:00:00 dev {DEVICE} dst {peer}\n");
        let entries: String = self.peers.iter().map(append).collect();
        format!("ip link add {DEVICE} up mtu 1450 type vxlan {vxlan}\n{entries}")
    }
}
