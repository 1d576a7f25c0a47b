//! Which flags a worker's sockets get: zero-copy, and multi-buffer for jumbo frames.
//!
//! All sockets on one UMEM have the first one's flags, so they are chosen for all of a worker's NICs
//! together. Multi-buffer is free in copy mode. In zero-copy mode it is asked for only where an MTU
//! needs it, because a driver without it would silently copy instead.

use crate::frames::HEADROOM;
use crate::packet::ETHERNET;
use crate::worker::LONGEST_FRAME;
use crate::{WorkerSettings, ZeroCopy};

/// What a driver makes room for beside the MTU: the Ethernet header, two tags and the checksum.
const FRAMING: u32 = 26;
/// The most buffers that Intel's NICs fill with one packet, though they send more.
const RECEIVED_PARTS: u32 = 5;
/// The most frames in a packet that any device sends in copy mode (`MAX_SKB_FRAGS`).
pub const COPIED_PARTS: u32 = 17;

/// What matters here about a device.
#[derive(Clone, Debug)]
pub struct Nic {
    pub name: String,
    pub mtu: u32,
    pub queues: u32,
    /// The most frames in a packet in zero-copy mode: zero if it has no such mode, and one if the
    /// kernel cannot tell.
    pub parts: u32,
}

/// The bytes of a packet that one of a worker's frames holds.
pub fn chunk(worker: &WorkerSettings) -> u32 {
    worker.frame_size - HEADROOM as u32
}

/// The largest IP packet that a worker takes.
pub fn largest_packet(worker: &WorkerSettings, multi_buffer: bool) -> u32 {
    (if multi_buffer { LONGEST_FRAME as u32 } else { chunk(worker) }) - ETHERNET as u32
}

/// What a worker's NICs ask of its sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Whether an MTU passes one frame, and the kernel has multi-buffer.
    pub chains: bool,
    /// Why zero-copy would not work, if it is known that it would not.
    pub obstacle: Option<String>,
}

impl Demand {
    pub fn of(worker: &WorkerSettings, nics: &[&Nic], kernel_chains: bool) -> Self {
        let parts = |nic: &Nic| (nic.mtu + FRAMING).div_ceil(chunk(worker));
        let fits = |nic: &Nic| parts(nic) <= nic.parts.min(RECEIVED_PARTS);
        // Where zero-copy is a must, jumbo frames on one NIC may not cost another its socket.
        let must = worker.zero_copy == ZeroCopy::On;
        let counted = || nics.iter().filter(|nic| !must || fits(nic));
        let chains = kernel_chains
            && counted().any(|nic| parts(nic) > 1)
            && !(must && counted().any(|nic| nic.parts == 1));
        let obstacle = |nic: &&Nic| {
            let Nic { name, mtu, .. } = nic;
            if nic.parts == 0 {
                Some(format!("{name} has no zero-copy mode"))
            } else if !fits(nic) {
                let hint = if worker.frame_size < 4096 { " with frame_size = 2048" } else { "" };
                Some(format!("{name} has no zero-copy mode at an MTU of {mtu}{hint}"))
            } else {
                (chains && nic.parts == 1).then(|| {
                    format!("{name} has no zero-copy mode beside a port with jumbo frames")
                })
            }
        };
        Self { chains, obstacle: nics.iter().find_map(obstacle) }
    }

    /// Why sockets that are open with these flags must give way to new ones, if they must.
    pub fn conflict(&self, zero_copy: bool, multi_buffer: bool) -> Option<String> {
        let unchained = || "a port has jumbo frames, and the sockets have no multi-buffer".into();
        let obstacle = self.obstacle.clone().filter(|_| zero_copy);
        obstacle.or_else(|| (self.chains && !multi_buffer).then(unchained))
    }

    /// The zero-copy mode for a worker's first socket, and whether it gets multi-buffer.
    pub fn flags(&self, wish: ZeroCopy, kernel_chains: bool) -> (ZeroCopy, bool) {
        match (wish, &self.obstacle) {
            (ZeroCopy::Off, _) | (ZeroCopy::Auto, Some(_)) => (ZeroCopy::Off, kernel_chains),
            _ => (wish, self.chains),
        }
    }
}

#[cfg(test)]
mod tests {
    use ZeroCopy::{Auto, Off};

    use super::*;

    fn demand(frame_size: u32, kernel_chains: bool, nics: &[(u32, u32)]) -> Demand {
        let nic = |&(mtu, parts)| Nic { name: "eth".into(), mtu, queues: 1, parts };
        let nics: Vec<_> = nics.iter().map(nic).collect();
        let worker = WorkerSettings { frame_size, ..WorkerSettings::new(0) };
        Demand::of(&worker, &Vec::from_iter(&nics), kernel_chains)
    }

    #[test]
    fn zero_copy_is_kept_wherever_every_nic_can_have_it() {
        let (veth, mlx5, ice) = (0, 1, 8);
        for (frame_size, kernel, nics, flags) in [
            (2048, true, &[(1500, mlx5), (1500, ice)][..], (Auto, false)),
            (2048, true, &[(1500, ice), (1500, veth)], (Off, true)),
            (4096, true, &[(9000, ice), (1500, ice)], (Auto, true)),
            (2048, true, &[(9000, ice)], (Off, true)),
            (4096, true, &[(9000, ice), (1500, mlx5)], (Off, true)),
            (4096, true, &[(3000, mlx5)], (Auto, false)),
            (2048, false, &[(1500, 1)], (Auto, false)),
            (2048, false, &[(3000, 1)], (Off, false)),
        ] {
            let demand = demand(frame_size, kernel, nics);
            assert_eq!(demand.flags(Auto, kernel), flags, "{nics:?}");
            assert_eq!(demand.conflict(flags.0 == Auto, flags.1), None, "{nics:?}");
        }
    }

    #[test]
    fn where_zero_copy_is_a_must_a_jumbo_port_does_not_take_it_from_another() {
        let nic = |mtu, parts| Nic { name: "eth".into(), mtu, queues: 1, parts };
        let worker =
            WorkerSettings { frame_size: 4096, zero_copy: ZeroCopy::On, ..WorkerSettings::new(0) };
        let chains = |nics: &[&Nic]| Demand::of(&worker, nics, true).chains;
        assert!(chains(&[&nic(9000, 8), &nic(1500, 8), &nic(9000, 1)]));
        assert!(!chains(&[&nic(9000, 8), &nic(1500, 1)]));
        assert!(!chains(&[&nic(9000, 1), &nic(1500, 8)]));
    }

    #[test]
    fn open_sockets_give_way_only_to_a_nic_that_they_cannot_serve() {
        let words = |nics, zero_copy| demand(4096, true, nics).conflict(zero_copy, false);
        assert_eq!(words(&[(1500, 0)], false), None);
        assert!(words(&[(1500, 0)], true).unwrap().contains("no zero-copy"));
        assert!(words(&[(9000, 8)], true).unwrap().contains("no multi-buffer"));
    }
}
