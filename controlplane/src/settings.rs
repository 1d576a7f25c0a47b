//! The control plane's configuration, already checked and with every default filled in.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use crate::{bfd, bootstrap, igmp, lis, pim};

/// All that the control plane is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where the sockets and locks are.
    pub run_dir: PathBuf,
    /// The interfaces, indexed by [`PortId`].
    pub interfaces: Vec<Interface>,
    /// IGMP.
    pub igmp: igmp::Settings,
    /// CBT.
    pub cbt: Cbt,
    /// PIM.
    pub pim: pim::Settings,
    /// The routes that no protocol decides.
    pub static_routes: Vec<StaticRoute>,
    /// The kernel's number for a routing table that trees follow in preference to the main one.
    pub multicast_table: Option<u32>,
    /// The most entries that the forwarding cache holds.
    pub max_groups: usize,
}

impl Settings {
    /// The most groups of all ports together. It is a sixteenth more than `max_groups`, so that a
    /// port which has all that it may leaves room for the others.
    pub fn capacity(&self) -> usize {
        self.max_groups + self.max_groups / 16
    }

    /// Whether some interface has this protocol.
    pub fn speaks(&self, protocol: Routing) -> bool {
        self.interfaces.iter().any(|interface| interface.protocol == protocol)
    }

    /// Whether this is a border router: one with both CBT and PIM interfaces.
    pub fn is_border(&self) -> bool {
        self.speaks(Routing::Cbt) && self.speaks(Routing::Pim)
    }
}

/// One interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// The device's name.
    pub name: String,
    /// What it speaks to other routers.
    pub protocol: Routing,
    /// Its claim to be the DR: 1 is the best, 255 the default.
    pub hello_preference: u8,
    /// Its claim to be PIM's DR: the highest wins.
    pub dr_priority: u32,
    /// False treats the link as having no multicast, whatever the device says.
    pub multicast: bool,
    /// Its own IGMP settings.
    pub igmp: igmp::Interface,
    /// BFD, if the routers on it are to be watched.
    pub bfd: Option<bfd::Settings>,
    /// Its peers, if it is a logical subnet.
    pub lis: Option<lis::Settings>,
}

impl Interface {
    /// A CBT interface with every default.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            protocol: Routing::Cbt,
            hello_preference: u8::MAX,
            dr_priority: 1,
            multicast: true,
            igmp: igmp::Interface::default(),
            bfd: None,
            lis: None,
        }
    }

    /// What holds the place of an interface that a reload has removed, so that the others keep
    /// their numbers. It never has a device.
    pub fn vacant() -> Self {
        Self { protocol: Routing::None, ..Self::new("") }
    }

    /// Whether this is [`Self::vacant`].
    pub fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }
}

/// The routing protocol of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Routing {
    /// Core Based Trees.
    Cbt,
    /// PIM-SM and SSM.
    Pim,
    /// None: the port has hosts only.
    None,
}

/// Traffic that is forwarded whether or not anyone asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    /// The groups.
    pub group: Ipv4Net,
    /// The senders; `0.0.0.0/0` is any.
    pub source: Ipv4Net,
    /// Where it is accepted.
    pub from: PortId,
    /// Where it goes.
    pub to: Vec<PortId>,
}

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
