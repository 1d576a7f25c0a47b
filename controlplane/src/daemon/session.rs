//! The control plane's side of its session with a data plane.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{io, thread};

use log::{error, warn};
use mio::Registry;
use mio::unix::SourceFd;
use pith_ipc::channel::{ChannelError, FrameReceiver, SignalReceiver, UpdateSender};
use pith_ipc::ring::RingError;
use pith_ipc::session::{Client, HEARTBEAT, SessionError};
use pith_ipc::{LinkId, Meter, Signal, Update};

use super::event::Event;
use super::mail::{Mail, Mailbox};
use super::source::{Share, Source};
use super::translation::Translation;
use super::{Error, ip};
use crate::settings::Interface;
use crate::{Packet, Tally, Time};

/// The least and the most time between attempts to connect. They slow down as the wait grows.
const RECONNECT_INTERVALS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(50)];
/// For this long, a connection that fails may only have reached a data plane that is ending.
const DYING: Duration = Duration::from_secs(1);

/// Waits for a data plane on a thread of its own, since a greeting may be slow to come, and
/// sends it as [`Mail::DataPlane`].
pub fn connect(run_dir: PathBuf, mailbox: Mailbox) -> Result<(), Error> {
    let wait = move || {
        let (start, [least, most], mut complained) = (Instant::now(), RECONNECT_INTERVALS, false);
        loop {
            thread::sleep((start.elapsed() / 50).clamp(least, most));
            match Client::connect(&run_dir) {
                Ok(client) => return mailbox.send(Mail::DataPlane(Box::new(client))),
                Err(SessionError::NotRunning(_)) => {}
                Err(error @ SessionError::Greeting(_)) => {
                    if start.elapsed() >= DYING && !std::mem::replace(&mut complained, true) {
                        warn!("{error}; trying again");
                    }
                }
                Err(error) => return mailbox.send(Mail::Failed(error.into())),
            }
        }
    };
    let thread = thread::Builder::new().name("pith-connect".into()).spawn(wait);
    thread.map(drop).map_err(|error| Error::System("start a thread", error))
}

/// How the writing of updates ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// None is left.
    Done,
    /// The turn's share has been written.
    More,
    /// The ring is full.
    Blocked,
}

/// The rings of one data plane.
pub struct Session {
    client: Client,
    updates: UpdateSender,
    frames: Vec<FrameReceiver>,
    signals: Vec<SignalReceiver>,
    translation: Translation,
    /// The updates, already translated, for which the ring has had no room.
    held: VecDeque<Update>,
    /// Whether a ring has been found damaged, so that only a new session can be trusted.
    broken: bool,
    next_beat: Time,
}

impl Session {
    /// Takes over a data plane's rings.
    pub fn open(client: Client, ours: &[Interface], registry: &Registry) -> Result<Self, Error> {
        let translation = Translation::new(ours, &client.description.ports);
        Source::Session
            .register(registry, &client)
            .and_then(|()| Source::Frames.register(registry, &client.shared.frames_bell))
            .map_err(|error| Error::System("poll the data plane", error))?;
        let region = &client.shared.region;
        let updates = UpdateSender::new(region, client.shared.updates_bell.clone());
        let (frames, signals) = (FrameReceiver::all(region), SignalReceiver::all(region));
        Ok(Self {
            updates,
            frames,
            signals,
            client,
            translation,
            held: VecDeque::new(),
            broken: false,
            next_beat: Time::ZERO,
        })
    }

    /// Follows a change of our interfaces. A resynchronisation must come next.
    pub fn renumber(&mut self, ours: &[Interface]) {
        self.translation = Translation::new(ours, &self.client.description.ports);
    }

    /// The interfaces that only one plane has.
    pub fn unmatched(&self) -> &[String] {
        &self.translation.unmatched
    }

    /// Ends the session. The data plane may still hold the bell, which would keep it registered.
    pub fn close(self, registry: &Registry) -> io::Result<()> {
        registry.deregister(&mut SourceFd(&self.client.shared.frames_bell.as_fd().as_raw_fd()))
    }

    /// The data plane's process.
    pub fn pid(&self) -> u32 {
        self.client.description.pid
    }

    /// Whether the data plane is still there. This asks the kernel.
    pub fn is_connected(&self) -> bool {
        self.client.is_connected()
    }

    /// Tells the data plane, if it is time to, that we are at work. Returns when to do so again, or
    /// `None` if it has cut us off: then no update may be written.
    pub fn beat(&mut self, now: Time) -> Option<Time> {
        if now >= self.next_beat {
            self.next_beat = self.client.beat().then_some(now + HEARTBEAT / 2)?;
        }
        Some(self.next_beat)
    }

    /// Whether a ring has been found damaged.
    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Takes a share of frames from each worker, and says whether any may be left.
    pub fn receive(
        &mut self,
        share: Share,
        mut take: impl FnMut(Option<LinkId>, Result<Packet, Event>),
    ) -> bool {
        self.client.shared.frames_bell.clear();
        let mut more = false;
        'workers: for ring in &mut self.frames {
            let mut share = share;
            while share.remains() {
                match ring.receive_from() {
                    Ok(Some(frame)) => {
                        share.spend(frame.packet.len());
                        let port = self.translation.ours(frame.port).ok_or(Event::UnknownPort);
                        take(frame.peer, port.and_then(|it| ip::parse(Some(it), frame.packet)));
                    }
                    Ok(None) => continue 'workers,
                    Err(_) => {
                        self.broken = true;
                        continue 'workers;
                    }
                }
            }
            more = true;
        }
        more
    }

    /// The same for signals, which ring the frames' bell and so are taken after them.
    pub fn receive_signals(&mut self, share: Share, mut take: impl FnMut(Signal)) -> bool {
        let mut more = false;
        for ring in &mut self.signals {
            let mut share = share;
            while share.remains()
                && let Ok(Some(signal)) = ring.receive().inspect_err(|_| self.broken = true)
            {
                share.spend(size_of::<Signal>());
                self.translation.signal(signal).into_iter().for_each(&mut take);
            }
            more |= !share.remains();
        }
        more
    }

    /// What the workers have counted on a meter.
    pub fn read(&self, meter: Meter) -> u64 {
        self.client.shared.region.meter(meter)
    }

    /// Writes up to `budget` updates, and rings once.
    pub fn send(
        &mut self,
        budget: usize,
        mut next: impl FnMut() -> Option<Update>,
        tally: &mut Tally<Event>,
    ) -> Flow {
        let mut written = 0;
        let flow = loop {
            if written == budget {
                break Flow::More;
            }
            let Some(update) = self.held.pop_front() else {
                let Some(update) = next() else { break Flow::Done };
                self.translation.update(update, &mut self.held);
                continue;
            };
            match self.updates.send(&update) {
                Ok(()) => tally.count(Event::UpdatesSent),
                Err(ChannelError::Ring(fault @ (RingError::Full | RingError::Corrupt))) => {
                    tally.count(Event::UpdateRingFull);
                    self.broken |= fault == RingError::Corrupt;
                    self.held.push_front(update);
                    break Flow::Blocked;
                }
                Err(fault) => {
                    tally.count(Event::UpdateRefused);
                    error!("an update could not be sent to the data plane: {fault}");
                }
            }
            written += 1;
        };
        if written > 0 || flow == Flow::Blocked {
            self.updates.notify();
        }
        flow
    }
}
