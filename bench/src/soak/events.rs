//! What happens to the ring. Every event but a join or leave is undone before the round settles.

use std::fmt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;

use super::{GROUPS, Plane, ROUTERS, Ring};

/// The routers that may be killed. The other two, of which one is a core, live for the whole run,
/// so that a slow leak has time to show.
const MORTAL: [usize; 4] = [0, 2, 3, 5];
/// What a reload changes, and the next one changes back. `HOST` is the interface to the host.
const CHANGES: [(&str, &str); 3] = [
    ("a static route", "static_route = [{ group = '238.0.0.1', from = 'HOST', to = [] }]"),
    ("a timer", "cbt.timers.rtx_interval = '600ms'\npim.timers.join_prune_period = '3s'"),
    ("an interface", "interface = [{ name = 'spare', protocol = 'none' }]"),
];

/// One disturbance. Routers, hosts, links and groups are indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A host joins a group.
    Join(usize, usize),
    /// A host leaves one.
    Leave(usize, usize),
    /// A link is down for so long, and unicast routing follows.
    Flap(usize, Duration),
    /// A router reloads with one of three changes, and again without it.
    Reload(usize, usize),
    /// A plane gets SIGKILL.
    Kill(usize, Plane),
}

impl Event {
    /// From one to three events.
    pub(super) fn draw(rng: &mut Rng, ring: &Ring) -> Vec<Self> {
        let count = rng.usize(1..=3);
        let event = |_| {
            let (at, mortal) = (rng.usize(..ROUTERS), MORTAL[rng.usize(..MORTAL.len())]);
            match (rng.u8(..10), rng.usize(..GROUPS.len())) {
                (0..4, group) if ring.is_member(at, group) => Self::Leave(at, group),
                (0..4, group) => Self::Join(at, group),
                (4..6, _) => Self::Flap(at, Duration::from_millis(rng.u64(..40).pow(2))),
                (6..8, _) => Self::Reload(at, rng.usize(..CHANGES.len())),
                (8, _) => Self::Kill(mortal, Plane::Control),
                _ => Self::Kill(mortal, Plane::Data),
            }
        };
        (0..count).map(event).collect()
    }

    pub(super) fn happen(self, ring: &mut Ring) -> Result<()> {
        match self {
            Self::Join(host, group) => ring.set_member(host, group, true),
            Self::Leave(host, group) => ring.set_member(host, group, false),
            Self::Flap(link, outage) => {
                let end = &ring.sites[link].link.0;
                end.set("down")?;
                ring.route(Some(link))?;
                sleep(outage);
                end.set("up")?;
                ring.route(None)
            }
            Self::Reload(router, change) => {
                let toml = CHANGES[change].1.replace("HOST", &format!("to-h{}", router + 1));
                ring.sites[router].reload(&toml)?;
                ring.sites[router].reload("")
            }
            Self::Kill(router, plane) => ring.sites[router].kill(plane),
        }
    }

    /// Whether not one datagram may be lost or repeated through it.
    pub(super) fn is_hitless(&self) -> bool {
        matches!(self, Self::Reload(..) | Self::Kill(_, Plane::Control))
    }

    /// Whether frames can be accounted for through it. A data plane's counters die with it, and a
    /// link that goes down loses what is on it.
    pub(super) fn keeps_count(&self) -> bool {
        !matches!(self, Self::Flap(..) | Self::Kill(_, Plane::Data))
    }

    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Join(..) => "joins",
            Self::Leave(..) => "leaves",
            Self::Flap(..) => "flaps",
            Self::Reload(..) => "reloads",
            Self::Kill(_, Plane::Control) => "controlplane_kills",
            Self::Kill(_, Plane::Data) => "dataplane_kills",
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Join(host, group) => write!(out, "h{} joins {}", host + 1, GROUPS[group]),
            Self::Leave(host, group) => write!(out, "h{} leaves {}", host + 1, GROUPS[group]),
            Self::Flap(link, outage) => {
                write!(out, "r{}–r{} is down for {outage:?}", link + 1, (link + 1) % ROUTERS + 1)
            }
            Self::Reload(router, change) => {
                write!(out, "r{} reloads {}", router + 1, CHANGES[change].0)
            }
            Self::Kill(router, plane) => {
                write!(out, "r{}'s {} is killed", router + 1, <&str>::from(plane))
            }
        }
    }
}
