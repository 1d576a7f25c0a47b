//! The settings of the bootstrap mechanism.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

/// How this router takes part in core discovery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The address under which it stands for election as the bootstrap router.
    pub candidate_bsr: Option<Ipv4Addr>,
    /// Its claim in that election; the highest wins.
    pub bsr_priority: u8,
    /// If it is elected, groups that agree in this many leading bits share a core. At most 32.
    pub hash_mask_len: u8,
    /// The address that it offers as a core.
    pub candidate_core: Option<Ipv4Addr>,
    /// Its claim as a core; the lowest wins.
    pub core_priority: u8,
    /// The ranges for which it offers to be the core. From 1 to 255 of them.
    pub groups: Vec<Ipv4Net>,
    /// Between bootstrap messages, and between advertisements. Every other timer scales with it.
    pub interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            candidate_bsr: None,
            bsr_priority: 64,
            hash_mask_len: 30,
            candidate_core: None,
            core_priority: 192,
            groups: vec![Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4)],
            interval: Duration::from_secs(60),
        }
    }
}
