//! The control plane's process: the loop that gives the [`Router`] its packets, its clock and the
//! kernel's state, and carries out what it decides.
//!
//! The loop never waits for anything but its next event. Whatever can block has a thread, which
//! reports by `mail`: netlink, the data plane's greeting, and the clients of the control socket.
//! One turn takes a bounded share of each input, then fires the timers, writes the journal and the
//! cache updates, and sends packets, in that order. So a flood cannot make a timer late, a timer
//! does not expire with its refresh waiting unread, nobody has seen more than a successor would
//! know, and a branch forwards by the time that its ack is seen.

mod control;
mod error;
mod event;
mod ip;
mod journal;
mod kernel;
mod life;
mod listeners;
mod mail;
mod numbering;
mod plane;
mod privileges;
mod session;
mod sockets;
mod source;
mod translation;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use pith_ipc::{LinkId, PortId};

use crate::network::Change;
use crate::settings::{Interface, Settings};
use crate::{Packet, Router, Tally, Time};
pub use control::{
    Caller, CounterHelp, Listener, QueryError, Topic, counter_help, explain, process, query,
};
pub use error::Error;
use error::failed_to;
use event::Event;
use journal::Journal;
use kernel::{Kernel, Resolve};
use mail::{Mail, Mailbox};
pub use plane::{ControlPlane, Handle, Setup, needs_restart, run};
pub use privileges::CAPABILITIES;
use session::{Flow, Session};
use sockets::Sockets;
use source::{Share, Source};

// A turn's shares. Each is a few milliseconds of work at most.
const MAIL_PER_TURN: usize = 8;
const PACKETS_OUT_PER_TURN: usize = 1024;
const UPDATES_PER_TURN: usize = 4096;

/// Until the update ring is tried again.
const BACK_PRESSURE: Duration = Duration::from_millis(1);
/// Between the chores: well within the 15 s for which the kernel at least trusts a neighbour.
const CHORE_INTERVAL: Duration = Duration::from_secs(3);
/// From the kernel's own report until its groups are read, so that a burst is read once.
const LISTING_DELAY: Duration = Duration::from_millis(10);
/// The longest that the last quits and flushes may take.
const FAREWELL: Duration = Duration::from_secs(2);
/// A farewell that has sent nothing for this long has nothing left to send.
const FAREWELL_SILENCE: Duration = Duration::from_millis(20);

struct Daemon {
    /// As it was given.
    configured: Setup,
    /// Its settings, with the ports numbered as the router has them.
    settings: Settings,
    router: Router,
    origin: Instant,
    poll: Poll,
    /// The sources that may have more to read. Readiness is only reported as it begins.
    ready: BTreeSet<Source>,
    /// Those that became ready before the router could take their packets.
    waiting: BTreeSet<Source>,
    mailbox: Mailbox,
    mail: Receiver<Mail>,
    sockets: Sockets,
    session: Option<Session>,
    /// Followed from the first session on: a router that cannot forward must not become a DR.
    kernel: Option<Kernel>,
    /// Kept from then until the farewell.
    journal: Option<Journal>,
    /// Until then there is no state to give a data plane, which keeps forwarding by what it has,
    /// and packets wait where they are.
    knows_network: bool,
    /// Whether traffic depends on this process already, so that it must do without what it can.
    is_successor: bool,
    tally: Tally<Event>,
    /// The longest that timers and BFD have had to wait.
    longest_turn: Duration,
    /// When the output that the last turn left over is to be taken up.
    resume: Time,
    next_chores: Time,
    /// When to read what programs have joined.
    next_listing: Time,
    last_sent: Time,
    stopping_since: Option<Time>,
}

impl Daemon {
    fn new(configured: Setup, stop: BorrowedFd<'_>) -> Result<Self, Error> {
        let poll = Poll::new().map_err(failed_to("create a poll"))?;
        let (mailbox, mail) = Mailbox::new().map_err(failed_to("create an eventfd"))?;
        Source::Stop.register(poll.registry(), &stop).map_err(failed_to("poll for signals"))?;
        Source::Mail.register(poll.registry(), mailbox.bell()).map_err(failed_to("poll a bell"))?;
        let sockets = Sockets::open(&configured.settings.interfaces, poll.registry())
            .map_err(failed_to("open raw sockets, which need CAP_NET_RAW"))?;
        Ok(Self {
            settings: configured.settings.clone(),
            router: new_router(&configured),
            configured,
            origin: Instant::now(),
            poll,
            ready: BTreeSet::new(),
            waiting: BTreeSet::new(),
            mailbox,
            mail,
            sockets,
            session: None,
            kernel: None,
            journal: None,
            knows_network: false,
            is_successor: false,
            tally: Tally::default(),
            longest_turn: Duration::ZERO,
            resume: Time::ZERO,
            next_chores: Time::ZERO,
            next_listing: Time::NEVER,
            last_sent: Time::ZERO,
            stopping_since: None,
        })
    }

    fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    fn has_finished(&self) -> bool {
        self.stopping_since.is_some_and(|since| {
            let now = self.now();
            now - since >= FAREWELL || now - self.last_sent.max(since) >= FAREWELL_SILENCE
        })
    }

    fn wait(&mut self, events: &mut Events) -> Result<(), Error> {
        let now = self.now();
        let deadlines = [
            self.router.poll_timeout(),
            Some(self.next_listing),
            (!self.ready.is_empty()).then_some(now),
            self.stopping_since.map(|_| now + BACK_PRESSURE),
        ];
        let deadline = deadlines.into_iter().flatten().fold(self.next_chores, Time::min);
        match self.poll.poll(events, Some(deadline.min(self.resume) - now)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                return Err(Error::System("poll", error));
            }
            _ => self.ready.extend(events.iter().map(|event| Source::from(event.token()))),
        }
        Ok(())
    }

    fn turn(&mut self) -> Result<(), Error> {
        let now = self.now();
        for source in std::mem::take(&mut self.ready) {
            if self.serve(now, source)? {
                self.ready.insert(source);
            }
        }
        if self.router.poll_timeout().is_some_and(|deadline| deadline <= now) {
            self.router.handle_timeout(now);
        }
        while let Some(meter) = self.router.poll_meter() {
            let reading = self.session.as_ref().map_or(0, |session| session.read(meter));
            self.router.handle_meter(now, meter, reading);
        }
        self.resume =
            self.write_journal(now).min(self.write_updates(now)).min(self.send_packets(now));
        if self.session.as_ref().is_some_and(Session::is_broken) {
            self.detach("a ring in the shared memory is damaged")?;
        }
        self.do_chores(now);
        self.longest_turn = self.longest_turn.max(self.now() - now);
        Ok(())
    }

    /// Takes a turn's share from one source, and says whether it may have more.
    fn serve(&mut self, now: Time, source: Source) -> Result<bool, Error> {
        match source {
            Source::Stop if self.stopping_since.is_none() => self.stop(now),
            Source::Session if self.session.as_ref().is_some_and(|it| !it.is_connected()) => {
                self.detach("the data plane has ended the session")?;
            }
            Source::Stop | Source::Session => {}
            Source::Mail => return self.read_mail(now),
            _ if !self.knows_network => drop(self.waiting.insert(source)),
            Source::Frames => {
                let Self { session: Some(session), router, tally, .. } = self else {
                    return Ok(false);
                };
                let more = session.receive(Share::TURN, |peer, packet| {
                    tally.count(Event::ReceivedFromWorkers);
                    deliver(router, tally, now, peer, packet);
                });
                let signal = |signal| router.handle_signal(now, signal);
                return Ok(session.receive_signals(Share::TURN, signal) || more);
            }
            Source::Bfd(_) | Source::Igmp | Source::Cbt | Source::Pim => {
                return Ok(self.read_socket(now, source));
            }
        }
        Ok(false)
    }

    fn read_socket(&mut self, now: Time, source: Source) -> bool {
        let mut share = Share::TURN;
        while share.remains() {
            let Some(packet) = self.sockets.receive(source) else { return false };
            share.spend(packet.iter().flatten().map(|packet| packet.payload.len()).sum());
            if let Some(packet) = packet.transpose() {
                self.tally.count(Event::ReceivedFromKernel);
                deliver(&mut self.router, &mut self.tally, now, None, packet);
            } else {
                // The kernel's own report: a program may have joined or left.
                self.next_listing = self.next_listing.min(now + LISTING_DELAY);
            }
        }
        true
    }

    fn read_mail(&mut self, now: Time) -> Result<bool, Error> {
        self.mailbox.bell().clear();
        for _ in 0..MAIL_PER_TURN {
            match self.mail.try_recv() {
                Ok(Mail::Changes(changes)) => self.handle_changes(now, changes),
                Ok(Mail::DataPlane(client)) => self.attach(now, *client)?,
                Ok(Mail::Reconfigure(setup, reply)) => {
                    // The goodbyes on a port that goes are sent before its socket is closed.
                    self.reconfigure(now, *setup, reply);
                    break;
                }
                Ok(Mail::Question(question)) => {
                    // One a turn, however many clients there are.
                    question(self);
                    break;
                }
                Ok(Mail::Failed(error)) => return Err(error),
                Err(_) => return Ok(false),
            }
        }
        Ok(true)
    }

    fn handle_changes(&mut self, now: Time, mut changes: Vec<Change>) {
        // The kernel's thread may have spoken before it heard of a reload.
        let is_vacant = |port: &PortId| {
            self.settings.interfaces.get(port.index()).is_none_or(Interface::is_vacant)
        };
        changes.retain(|it| !matches!(it, Change::Device(port, Some(_)) if is_vacant(port)));
        for change in &changes {
            if let Change::Device(port, device) = change {
                self.sockets.set_device(*port, device.as_ref(), self.poll.registry());
                self.next_listing = now;
            }
        }
        if std::mem::replace(&mut self.knows_network, true) {
            return self.router.handle_changes(now, changes);
        }
        // The first state that a data plane is given must be whole, or it would sweep the rest.
        self.list_programs(now);
        self.router.handle_changes(now, changes);
        self.router.resynchronise();
        self.ready.append(&mut self.waiting);
    }

    fn list_programs(&mut self, now: Time) {
        self.next_listing = now + CHORE_INTERVAL;
        let port = |ifindex| self.sockets.port(ifindex);
        self.router.set_listeners(now, listeners::read(self.settings.igmp.ssm_range, port));
    }

    /// Returns when to go on.
    fn write_journal(&mut self, now: Time) -> Time {
        match &mut self.journal {
            Some(journal) if self.knows_network => {
                journal.write(now, || self.router.poll_record(), &mut self.tally)
            }
            _ => Time::NEVER,
        }
    }

    /// Returns when to go on.
    fn write_updates(&mut self, now: Time) -> Time {
        if !self.knows_network {
            return Time::NEVER;
        }
        let next = || self.router.poll_update();
        let live = self.session.as_mut().and_then(|session| Some((session.beat(now)?, session)));
        let Some((next_beat, session)) = live else {
            // The next session begins with everything.
            return std::iter::from_fn(next).nth(UPDATES_PER_TURN).map_or(Time::NEVER, |_| now);
        };
        match session.send(UPDATES_PER_TURN, next, &mut self.tally) {
            Flow::Done => next_beat,
            Flow::More => now,
            Flow::Blocked => now + BACK_PRESSURE,
        }
    }

    /// Returns when to go on.
    fn send_packets(&mut self, now: Time) -> Time {
        for _ in 0..PACKETS_OUT_PER_TURN {
            let Some(packet) = self.router.poll_transmit(now) else { return Time::NEVER };
            self.tally.count(self.sockets.send(&packet));
            self.last_sent = self.now();
        }
        now
    }

    fn do_chores(&mut self, now: Time) {
        let is_due = now >= self.next_chores;
        if is_due {
            self.next_chores = now + CHORE_INTERVAL;
            self.sockets.retry(self.poll.registry());
        }
        if now >= self.next_listing {
            self.list_programs(now);
            self.resume = now;
        }
        let Some(kernel) = &self.kernel else { return };
        while let Some(neighbor) = self.router.poll_resolve() {
            kernel.resolve(Resolve::Also(neighbor));
        }
        if is_due {
            kernel.resolve(Resolve::Only(self.router.next_hops()));
        }
    }
}

fn new_router(Setup { settings, policy, .. }: &Setup) -> Router {
    let mut router = Router::new(settings, RandomState::new().hash_one(0));
    router.reconfigure(Time::ZERO, settings, policy);
    router
}

fn deliver(
    router: &mut Router,
    tally: &mut Tally<Event>,
    now: Time,
    peer: Option<LinkId>,
    packet: Result<Packet, Event>,
) {
    match (packet, peer) {
        (Ok(packet), Some(peer)) => router.handle_peer_packet(now, peer, packet),
        (Ok(packet), None) => router.handle_packet(now, packet),
        (Err(fault), _) => tally.count(fault),
    }
}
