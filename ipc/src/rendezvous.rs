//! The mapping from a range of groups to their cores.
//!
//! The workers evaluate it for themselves. So the first datagram of a new sender needs no round
//! trip to the control plane, and nothing is held or remembered for that sender.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

/// The routers among which a range of groups is shared out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rendezvous {
    /// The equally preferred candidates. With none, the range has no core.
    pub cores: Vec<Ipv4Addr>,
    /// Groups that agree in this many leading bits map to the same core.
    pub hash_mask_len: u8,
}

impl Rendezvous {
    /// The core of `group`: the highest hash wins, then the highest address (RFC 7761, 4.7.2).
    pub fn select(&self, group: Ipv4Addr) -> Option<Ipv4Addr> {
        let mask = !u32::MAX.checked_shr(self.hash_mask_len.into()).unwrap_or(0);
        let masked = group.to_bits() & mask;
        self.cores.iter().copied().max_by_key(|core| (hash(masked, core.to_bits()), *core))
    }
}

fn hash(masked_group: u32, core: u32) -> u32 {
    let step = |value: u32| value.wrapping_mul(1_103_515_245).wrapping_add(12_345);
    step(step(masked_group) ^ core) & 0x7fff_ffff
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_equals_the_formula_in_unbounded_arithmetic() {
        for (group, core) in [(0xef01_0100_u32, 0xc000_0201_u32), (0xe000_0100, 0x0a00_0001)] {
            let inner = 1_103_515_245 * u128::from(group) + 12_345;
            let value = (1_103_515_245 * (inner ^ u128::from(core)) + 12_345) % (1 << 31);
            assert_eq!(u128::from(hash(group, core)), value);
        }
    }

    #[test]
    fn groups_under_one_mask_share_a_core_and_the_rest_spread() {
        let cores = vec![Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(198, 51, 100, 7)];
        let map = Rendezvous { cores: cores.clone(), hash_mask_len: 30 };
        let chosen: Vec<_> =
            (0..=255).map(|last| map.select(Ipv4Addr::new(239, 1, 1, last)).unwrap()).collect();
        assert!(chosen.chunks(4).all(|run| run.iter().all(|core| *core == run[0])));
        assert!(cores.iter().all(|core| chosen.contains(core)));
    }
}
