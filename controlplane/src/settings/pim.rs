//! The settings of PIM, under the names of RFC 7761, section 4.11.

use std::time::Duration;

use super::{Core, bootstrap};

/// What holds on every PIM interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The configured RPs.
    pub rps: Vec<Core>,
    /// The bootstrap mechanism, if this router takes part. Its cores are RPs.
    pub bootstrap: Option<bootstrap::Settings>,
    /// When a last-hop router leaves the shared tree.
    pub spt_switch: SptSwitch,
    /// The timers.
    pub timers: Timers,
}

/// The policy `SwitchToSptDesired` of a last-hop router. An RP always joins the source's tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SptSwitch {
    /// On a source's first datagram.
    #[default]
    Immediate,
    /// Not at all.
    Never,
}

/// PIM's timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Between Hellos.
    pub hello_period: Duration,
    /// The longest that the answer to a new neighbour's Hello waits.
    pub triggered_hello_delay: Duration,
    /// Between Join/Prune messages: `t_periodic`.
    pub join_prune_period: Duration,
    /// How long a message may take to cross a link.
    pub propagation_delay: Duration,
    /// The longest that a join waits before it overrides a prune.
    pub override_interval: Duration,
    /// Until a lost Assert is forgotten.
    pub assert_time: Duration,
    /// How much sooner than that its winner repeats it.
    pub assert_override_interval: Duration,
    /// Until a silent source is forgotten.
    pub keepalive_period: Duration,
    /// The mean time for which a Register-Stop holds.
    pub register_suppression_time: Duration,
    /// How long before the end of that a Null-Register is sent.
    pub register_probe_time: Duration,
}

impl Timers {
    /// The timers' names.
    pub const NAMES: &[&str] = &[
        "hello_period",
        "triggered_hello_delay",
        "join_prune_period",
        "propagation_delay",
        "override_interval",
        "assert_time",
        "assert_override_interval",
        "keepalive_period",
        "register_suppression_time",
        "register_probe_time",
    ];

    /// Takes each timer that `given` has by name. The others have their defaults, but stay in
    /// proportion to a timer that they must be shorter than.
    pub fn new(given: impl Fn(&str) -> Option<Duration>) -> Self {
        let timer = |name, milliseconds| given(name).unwrap_or(Duration::from_millis(milliseconds));
        let part = |name, whole: Duration, default_whole: u32, seconds: u32| {
            let default = Duration::from_secs(seconds.into());
            given(name).unwrap_or((whole / default_whole * seconds).min(default))
        };
        let (hello_period, assert_time) =
            (timer("hello_period", 30_000), timer("assert_time", 180_000));
        let register_suppression_time = timer("register_suppression_time", 60_000);
        Self {
            hello_period,
            triggered_hello_delay: part("triggered_hello_delay", hello_period, 30, 5),
            join_prune_period: timer("join_prune_period", 60_000),
            propagation_delay: timer("propagation_delay", 500),
            override_interval: timer("override_interval", 2_500),
            assert_time,
            assert_override_interval: part("assert_override_interval", assert_time, 180, 3),
            keepalive_period: timer("keepalive_period", 210_000),
            register_suppression_time,
            register_probe_time: part("register_probe_time", register_suppression_time, 60, 5),
        }
    }

    /// A timer that cannot work as it is, and why.
    pub fn problem(&self) -> Option<(&'static str, &'static str)> {
        let (period, fits) = (Duration::from_hours(5), "expected at most 5h, to fit a holdtime");
        let rules = [
            (self.hello_period <= period, "hello_period", fits),
            (self.join_prune_period <= period, "join_prune_period", fits),
            (self.propagation_delay.as_secs() < 32, "propagation_delay", "expected less than 32s"),
            (self.override_interval.as_secs() < 65, "override_interval", "expected less than 65s"),
            (
                self.assert_override_interval < self.assert_time,
                "assert_override_interval",
                "expected less than assert_time",
            ),
            (
                self.register_probe_time < self.register_suppression_time / 2,
                "register_probe_time",
                "expected less than half of register_suppression_time",
            ),
        ];
        rules.into_iter().find(|(holds, ..)| !holds).map(|(_, name, problem)| (name, problem))
    }

    /// Between a winner's Asserts.
    pub(crate) fn assert_period(&self) -> Duration {
        self.assert_time.saturating_sub(self.assert_override_interval)
    }

    /// `RP_Keepalive_Period`, or `Keepalive_Period` if that is longer.
    pub(crate) fn rp_keepalive_period(&self) -> Duration {
        (self.register_suppression_time * 3 + self.register_probe_time).max(self.keepalive_period)
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self::new(|_| None)
    }
}

/// The holdtime of what is sent every `period`, in the whole seconds that messages carry.
pub(crate) fn holdtime(period: Duration) -> u16 {
    (period.as_secs_f64() * 3.5).ceil().clamp(1.0, f64::from(u16::MAX - 1)) as u16
}
