//! The settings of the bootstrap mechanism.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::scope::ALL_GROUPS;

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
            groups: vec![ALL_GROUPS],
            interval: Duration::from_secs(60),
        }
    }
}

/// The timers of RFC 5059, section 5, scaled to a BS_Period.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// BS_Period, and C_RP_Adv_Period.
    pub period: Duration,
}

impl Timing {
    pub fn new(interval: Duration) -> Self {
        // A holdtime is 2.5 periods, and must fit in 16 bits of seconds.
        Self { period: interval.clamp(Duration::from_millis(1), Duration::from_secs(26_000)) }
    }

    /// What takes this many seconds when the period has its default of 60.
    pub fn scaled(self, seconds: f64) -> Duration {
        self.period.mul_f64(seconds) / 60
    }

    /// BS_Timeout.
    pub fn timeout(self) -> Duration {
        self.scaled(130.0)
    }

    /// BS_Min_Interval.
    pub fn min_interval(self) -> Duration {
        self.scaled(10.0)
    }

    /// The upper end of C_RP_Adv_Backoff.
    pub fn max_backoff(self) -> Duration {
        self.scaled(3.0)
    }

    /// The holdtime of a candidate core, in the whole seconds that messages carry.
    pub fn holdtime(self) -> u16 {
        self.scaled(150.0).as_secs_f64().ceil() as u16
    }
}
