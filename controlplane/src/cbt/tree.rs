//! What a router knows about one set of groups.
//!
//! A [`Tree`] is a list of facts: who wants the traffic ([`Child`]), what we have told an upstream
//! router ([`Uplink`]), and which other router serves a LAN ([`Carrier`]). Message handlers only
//! change facts. `settle` draws the consequences.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::wire::Options;
use crate::Time;
use crate::network::Link;

/// What a child asks of its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Wish {
    /// Not to receive this part of a wider state. It does not put a link on the tree.
    Prune,
    /// To send only: a uni-directional join.
    Send,
    /// To send and receive.
    Receive,
}

/// On whose behalf a link is a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Origin {
    /// Hosts that IGMP knows of.
    Members,
    /// This router's configuration.
    Configured,
    /// Downstream routers, of which this one spoke last.
    Router(Ipv4Addr),
}

impl Origin {
    /// Routers, of which we do not know or need to know one by address.
    pub const SOME_ROUTER: Self = Self::Router(Ipv4Addr::UNSPECIFIED);
}

/// How far a child has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Standing {
    /// We are not its link's DR.
    Idle,
    /// Another router serves its link, and we keep that one doing so.
    Proxied,
    /// It waits for us to be on the tree: the transient state of the specifications.
    Waiting,
    /// It is in the forwarding cache.
    Active,
}

/// A reason for a link to be on the tree, or to be spared part of it.
#[derive(Clone, Debug)]
pub struct Child {
    pub link: Link,
    pub source: Ipv4Net,
    pub origin: Origin,
    pub wish: Wish,
    pub standing: Standing,
    /// Its last join named another core than the tree has.
    pub dissents: bool,
    /// When a router last asked for it.
    pub refreshed: Time,
    /// When a multicast quit takes effect, unless it is overridden; or when remembered members go,
    /// unless they are confirmed.
    pub leaving: Time,
    /// The join that is still to be acknowledged.
    pub unacknowledged: Option<Box<Asked>>,
}

/// What an ack copies from its join.
#[derive(Clone, Debug)]
pub struct Asked {
    pub originator: Ipv4Addr,
    pub options: Options,
}

impl Child {
    pub fn new(now: Time, link: Link, source: Ipv4Net, origin: Origin, wish: Wish) -> Self {
        let standing = match (origin, wish) {
            (_, Wish::Prune) => Standing::Active,
            (Origin::Router(_), _) => Standing::Waiting,
            _ => Standing::Idle,
        };
        let (dissents, leaving, unacknowledged) = (false, Time::NEVER, None);
        Self {
            link,
            source,
            origin,
            wish,
            standing,
            dissents,
            refreshed: now,
            leaving,
            unacknowledged,
        }
    }

    pub fn is_router(&self) -> bool {
        matches!(self.origin, Origin::Router(_))
    }

    pub fn is_active(&self) -> bool {
        self.standing == Standing::Active
    }

    /// Sets a join to end, unless it is set to end sooner.
    pub fn leave_at(&mut self, leaving: Time) {
        if self.wish != Wish::Prune {
            self.leaving = self.leaving.min(leaving);
        }
    }

    /// Whether it is for us to forward to it, now or once we are on the tree.
    pub fn is_ours(&self) -> bool {
        matches!(self.standing, Standing::Waiting | Standing::Active)
    }

    /// Whether it makes its link a branch of the tree.
    pub fn is_branch(&self) -> bool {
        self.is_active() && self.wish != Wish::Prune
    }

    /// Whether it is the routers on `link` that it speaks for, about exactly `source`.
    pub fn is_routers_on(&self, link: Link, source: Ipv4Net) -> bool {
        self.is_router() && self.link == link && self.source == source
    }
}

/// What we have told the upstream router of one link.
#[derive(Clone, Debug)]
pub struct Uplink {
    pub link: Link,
    pub source: Ipv4Net,
    pub wish: Wish,
    /// The router that acknowledged it. While there is one, it anchors us to the tree.
    pub router: Option<Ipv4Addr>,
    /// We no longer want it, but narrower state is not yet anchored without it.
    pub retiring: bool,
    /// When an echo request last covered it.
    pub asked: Time,
    /// When the parent last confirmed it.
    pub refreshed: Time,
    /// When the first echo request that has had no reply was sent.
    pub unanswered: Time,
    pub exchange: Option<Box<Exchange>>,
}

/// A message of ours that is repeated until it is answered.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub purpose: Purpose,
    pub began: Time,
    /// When the present attempt to join began.
    pub attempt: Time,
    /// When it was last sent, and to whom we would have sent it had the link no DR.
    pub sent: Option<(Time, Option<Ipv4Addr>)>,
    /// When to send it next.
    pub due: Time,
    /// How many times the join has timed out.
    pub failures: u32,
    /// The originator that the last join named.
    pub originator: Option<Ipv4Addr>,
    /// A sibling has quit since the join began, and the ack will not undo that.
    pub is_opposed: bool,
    /// It replaces a join for another wish, which the parent may have obeyed.
    pub is_change: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Purpose {
    /// To get, or change, the uplink.
    Join,
    /// To keep it although a sibling has quit.
    Override,
    /// To keep a prune in force. Nothing answers this.
    Prune,
}

impl Uplink {
    pub fn new(now: Time, link: Link, source: Ipv4Net, wish: Wish) -> Self {
        let (router, retiring, unanswered, exchange) = (None, false, Time::NEVER, None);
        Self {
            link,
            source,
            wish,
            router,
            retiring,
            asked: now,
            refreshed: now,
            unanswered,
            exchange,
        }
    }

    pub fn is_anchor(&self) -> bool {
        self.router.is_some()
    }

    /// The join in progress.
    pub fn joining(&self) -> Option<&Exchange> {
        self.exchange.as_deref().filter(|exchange| exchange.purpose == Purpose::Join)
    }

    pub fn begin(&mut self, purpose: Purpose, now: Time, due: Time) {
        let exchange = Exchange {
            purpose,
            began: now,
            attempt: now,
            sent: None,
            due,
            failures: 0,
            originator: None,
            is_opposed: false,
            is_change: false,
        };
        self.exchange = Some(Box::new(exchange));
    }

    /// If it is a prune, has its quit sent at once.
    pub fn prune_again(&mut self) {
        if self.wish == Wish::Prune {
            self.begin(Purpose::Prune, Time::ZERO, Time::ZERO);
        }
    }

    /// An echo request that covers it was sent at `time`.
    pub fn ask(&mut self, time: Time) {
        self.asked = time;
        if self.refreshed <= time {
            self.unanswered = self.unanswered.min(time);
        }
    }

    /// The parent has confirmed the uplink.
    pub fn refresh(&mut self, now: Time) {
        (self.refreshed, self.unanswered) = (now, Time::NEVER);
    }
}

/// Another router that has, or is about to have, a LAN as its child.
#[derive(Clone, Debug)]
pub struct Carrier {
    pub link: Link,
    pub source: Ipv4Net,
    pub router: Ipv4Addr,
    /// We have heard it say so, rather than only passed a join to it.
    pub confirmed: bool,
    /// We have asked, by a quit, whether anyone still depends on it.
    pub challenged: bool,
    /// The echo requests that are still to ask after it, once the quit has had its time.
    pub inquiries: u8,
    /// When to challenge it or, after that, to forget it.
    pub deadline: Time,
    /// Until when a join that we passed to it may still be on its way.
    pub promised: Time,
    /// Until when we take it that some sibling wants the traffic.
    pub vouched: Time,
}

/// A count of recent events, which starts afresh after a quiet spell.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)] // Every tree has three.
pub struct Streak {
    last: Time,
    count: u8,
}

impl Streak {
    /// The events so far, if the last was within `quiet`.
    pub fn count(&self, now: Time, quiet: Duration) -> u8 {
        if now < self.last + quiet { self.count } else { 0 }
    }

    pub fn extend(&mut self, now: Time, quiet: Duration) {
        *self = Self { last: now, count: self.count(now, quiet).saturating_add(1) };
    }
}

/// Most trees have one fact of each kind, which then needs no allocation of its own.
pub type Facts<T> = SmallVec<[T; 1]>;

/// All our state for one set of groups. Its sources share one parent.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    pub core: Option<Ipv4Addr>,
    /// The link towards the core, while anything here needs one.
    pub parent: Option<Link>,
    /// We are the core.
    pub root: bool,
    /// A downstream router may have missed our flush, so probe for a loop once on the tree.
    pub suspect: bool,
    pub children: Facts<Child>,
    pub uplinks: Facts<Uplink>,
    pub carriers: Facts<Carrier>,
    /// Parents lost, for back-off.
    pub losses: Streak,
    /// Joins passed across a LAN, so that none circulates for ever.
    pub redirects: Streak,
    /// Occasions on which our own join was found to go unanswered.
    pub stuck: Streak,
    /// A digest of what the journal holds of it.
    pub written: u64,
}

impl Tree {
    pub fn is_empty(&self) -> bool {
        self.children.is_empty() && self.uplinks.is_empty() && self.carriers.is_empty()
    }

    /// Every link that a fact names, perhaps more than once.
    pub fn links(&self) -> impl Iterator<Item = Link> {
        let children = self.children.iter().map(|child| child.link);
        let uplinks = self.uplinks.iter().map(|uplink| uplink.link);
        children.chain(uplinks).chain(self.carriers.iter().map(|carrier| carrier.link))
    }

    /// The sources that children and carriers name, perhaps more than once.
    pub fn sources(&self) -> impl Iterator<Item = Ipv4Net> {
        let carriers = self.carriers.iter().map(|carrier| carrier.source);
        self.children.iter().map(|child| child.source).chain(carriers)
    }

    /// The sources that we hold because of the routers on a port: they are children, or we have no
    /// child and only overhear them.
    pub fn sources_for(&self, port: PortId) -> impl Iterator<Item = Ipv4Net> {
        let routers = self.children.iter().filter(|child| child.is_router());
        let overheard = self.carriers.iter().filter(|_| self.children.is_empty());
        let facts = routers.map(|it| (it.link, it.source));
        let facts = facts.chain(overheard.map(|it| (it.link, it.source)));
        facts.filter(move |(link, _)| link.port == port).map(|(_, source)| source)
    }

    /// Whether the tree counts against a port's limit.
    pub fn serves(&self, port: PortId) -> bool {
        self.sources_for(port).next().is_some()
    }

    /// Whether routers on `link` have joined, or asked to.
    pub fn has_routers(&self, link: Link) -> bool {
        self.children
            .iter()
            .any(|child| child.link == link && child.is_router() && child.wish != Wish::Prune)
    }

    /// The routers' record on `link` that has exactly this source and wish.
    pub fn routers(&mut self, link: Link, source: Ipv4Net, wish: Wish) -> Option<&mut Child> {
        self.children
            .iter_mut()
            .find(|child| child.is_routers_on(link, source) && child.wish == wish)
    }

    pub fn uplink(&mut self, link: Link, source: Ipv4Net) -> Option<&mut Uplink> {
        self.uplinks.iter_mut().find(|uplink| uplink.link == link && uplink.source == source)
    }
}

/// Appends without spare capacity, since there may be millions of lists.
pub fn push_exact<T>(list: &mut Facts<T>, item: T) -> &mut T {
    let index = list.len();
    list.reserve_exact(1);
    list.push(item);
    &mut list[index]
}
