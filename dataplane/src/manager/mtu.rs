//! What a large MTU costs, in words for the log and for `pith doctor`.

use super::kernel::netdev::XdpFeatures;
use super::modes;
use crate::WorkerSettings;

/// The largest MTU at which a frame, with what XDP keeps around it, fits one page.
const PAGE_MTU: u32 = 3498;

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What, and why.
    pub problem: String,
    /// The command that mends it.
    pub remedy: String,
}

/// Whether an MTU lets in packets that some worker cannot take.
pub fn too_long(
    name: &str,
    mtu: u32,
    workers: &[&WorkerSettings],
    multi_buffer: bool,
) -> Option<Finding> {
    let most = workers.iter().map(|worker| modes::largest_packet(worker, multi_buffer)).min()?;
    let cause = match (multi_buffer, most < PAGE_MTU) {
        (true, _) => "that is the most that pith takes",
        (false, true) => {
            "jumbo frames need AF_XDP multi-buffer, which came with Linux 6.6 (without it, \
             frame_size = 4096 takes 3826 bytes)"
        }
        (false, false) => "jumbo frames need AF_XDP multi-buffer, which came with Linux 6.6",
    };
    (mtu > most).then(|| Finding {
        problem: format!(
            "the MTU is {mtu}, but multicast over {most} bytes will be dropped as frame_too_long, \
             because {cause}"
        ),
        remedy: format!("ip link set dev {name} mtu {most}"),
    })
}

/// Whether an MTU will make a driver refuse XDP.
pub fn too_long_for_driver(name: &str, mtu: u32, xdp: XdpFeatures) -> Option<Finding> {
    (xdp.native && !xdp.multi_buffer && mtu > PAGE_MTU).then(|| Finding {
        problem: format!(
            "the MTU is {mtu}, and the driver runs XDP only on frames that fit a page, so the slow \
             generic XDP will be used"
        ),
        remedy: format!("ip link set dev {name} mtu 3000"),
    })
}
