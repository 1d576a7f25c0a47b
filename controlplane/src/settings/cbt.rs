//! What the configuration says of CBT.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::bootstrap;

/// The settings of CBT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cbt {
    /// The version spoken on every CBT interface.
    pub version: Version,
    /// The configured cores.
    pub cores: Vec<Core>,
    /// Core discovery, if this router takes part.
    pub bootstrap: Option<bootstrap::Settings>,
    /// The timers.
    pub timers: CbtTimers,
    /// The joins and prunes that this router originates. Version 3 only.
    pub originations: Vec<Origination>,
}

impl Cbt {
    /// The configured cores, and the address that this router offers as one.
    pub fn possible_cores(&self) -> impl Iterator<Item = Ipv4Addr> {
        let candidate = self.bootstrap.as_ref().and_then(|bootstrap| bootstrap.candidate_core);
        self.cores.iter().map(|core| core.address).chain(candidate)
    }
}

/// A version of CBT. The two do not interoperate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// RFC 2189.
    V2 = 2,
    /// draft-ietf-idmr-cbt-spec-v3-01.
    V3 = 3,
}

/// The core of a range of groups. The longest range that covers a group applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Core {
    /// The range.
    pub groups: Ipv4Net,
    /// The core.
    pub address: Ipv4Addr,
}

/// A join or prune made on behalf of what lies behind an interface, as a border router makes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origination {
    /// What is asked for.
    pub kind: OriginationKind,
    /// The groups; `None` is all those of `core`.
    pub groups: Option<Ipv4Net>,
    /// The senders; `0.0.0.0/0` is any, and the only choice without `groups`.
    pub source: Ipv4Net,
    /// The core; `None` is the one to which `groups` maps.
    pub core: Option<Ipv4Addr>,
    /// Where the traffic is sent and taken from; `None` only builds the branch.
    pub port: Option<PortId>,
}

/// What an [`Origination`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginationKind {
    /// To send and receive.
    Join,
    /// To send only.
    Unidirectional,
    /// Not to receive this part of a wider join.
    Prune,
}

/// Declares each timer once, with its default in terms of the version and of earlier timers.
macro_rules! timers {
    (|$version:ident, $max_rtx:ident| $($(#[$doc:meta])* $name:ident = $default:expr;)*) => {
        /// CBT's timers, under the names that the specifications give them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct CbtTimers {
            /// How often a quit or flush is sent, and an echo request repeated.
            pub max_rtx: u32,
            $($(#[$doc])* pub $name: Duration,)*
        }

        impl CbtTimers {
            /// The timers' names.
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];

            /// Takes each timer that `given` has by name, and derives the rest.
            pub fn new(
                $version: Version,
                $max_rtx: Option<u32>,
                given: impl Fn(&str) -> Option<Duration>,
            ) -> Self {
                let $max_rtx = $max_rtx.unwrap_or(3);
                $(let $name: Duration = given(stringify!($name)).unwrap_or($default);)*
                Self { max_rtx: $max_rtx, $($name),* }
            }
        }
    };
}

timers! {
    |version, max_rtx|
    /// How long a response may take.
    holdtime = Duration::from_secs(3);
    /// Between the DR's HELLOs.
    hello_interval = Duration::from_secs(60);
    /// The longest that a router waits before it answers a worse HELLO.
    dr_trans_timer = holdtime;
    /// Between the transmissions of a join.
    rtx_interval = Duration::from_secs(5);
    /// Until an unanswered join has failed.
    join_timeout = rtx_interval * 7 / 2;
    /// Until a forwarded join is forgotten.
    transient_timeout = match version {
        Version::V2 => rtx_interval * 3 / 2,
        Version::V3 => join_timeout,
    };
    /// From a multicast quit until the child is removed, in version 2.
    cache_del_timer = holdtime * 3 / 2;
    /// The same in version 3.
    child_del_timer = cache_del_timer;
    /// Between echo requests.
    echo_interval = Duration::from_secs(60);
    /// Until a group that no echo reply lists is given up, in version 2.
    group_expire_time = echo_interval * 3 / 2;
    /// Until a parent that sends no echo reply at all is given up, in version 2.
    expected_reply_time = echo_interval + holdtime * max_rtx + holdtime / 3;
    /// From the first unanswered echo request until the state is given up, in version 3.
    upstream_expire_time = rtx_interval * max_rtx + holdtime;
    /// Until a child that sends no echo requests is removed.
    downstream_expire_time = match version {
        Version::V2 => group_expire_time + holdtime,
        Version::V3 => echo_interval + upstream_expire_time,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_are_those_of_the_specifications() {
        let v2 = CbtTimers::new(Version::V2, None, |_| None);
        let derived = [v2.join_timeout, v2.transient_timeout, v2.cache_del_timer];
        assert_eq!(derived.map(|timer| timer.as_millis()), [17_500, 7_500, 4_500]);
        assert_eq!([v2.group_expire_time, v2.expected_reply_time].map(|t| t.as_secs()), [90, 70]);
        let v3 = CbtTimers::new(Version::V3, None, |_| None);
        let derived = [v3.transient_timeout, v3.upstream_expire_time, v3.downstream_expire_time];
        assert_eq!(derived.map(|timer| timer.as_millis()), [17_500, 18_000, 78_000]);
    }

    #[test]
    fn derived_timers_follow_their_base() {
        let given = |name: &str| (name == "rtx_interval").then_some(Duration::from_millis(200));
        assert_eq!(CbtTimers::new(Version::V2, None, given).join_timeout.as_millis(), 700);
    }
}
