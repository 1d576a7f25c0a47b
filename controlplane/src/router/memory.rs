//! The router's [journal](crate::journal): its parts' memories as records, and back.

use std::net::Ipv4Addr;

use log::warn;
use pith_ipc::{LinkId, PortId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Router;
use crate::cache::Hop;
use crate::journal::Record;
use crate::network::{Context, Neighbor};
use crate::{Time, bfd, bootstrap, border, cbt, igmp, pim};

/// The first byte of a record's key and of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
enum Part {
    Links = 0,
    Subnets = 1,
    Cbt = 2,
    Bfd = 3,
    Igmp = 4,
    Bootstrap = 5,
    Border = 6,
    Pim = 7,
}

/// What a predecessor left, until the kernel's state is known.
#[derive(Debug, Default)]
pub(super) struct Inheritance {
    links: Vec<(LinkId, Hop)>,
    subnets: Vec<(Neighbor, Ipv4Addr)>,
    cbt: Vec<cbt::Memory>,
    bfd: Vec<bfd::Memory>,
    igmp: Vec<igmp::Memory>,
    bootstrap: Vec<bootstrap::Memory>,
    border: Vec<border::Memory>,
    pim: Vec<pim::Memory>,
    /// How many memories that is.
    size: usize,
}

impl Inheritance {
    fn add(&mut self, value: &[u8]) -> Option<()> {
        fn push<M: DeserializeOwned>(memories: &mut Vec<M>, bytes: &[u8]) -> Option<()> {
            postcard::from_bytes(bytes).ok().map(|memory| memories.push(memory))
        }
        let (part, bytes) = value.split_first()?;
        self.size += 1;
        match Part::from_repr(*part)? {
            Part::Links => push(&mut self.links, bytes),
            Part::Subnets => push(&mut self.subnets, bytes),
            Part::Cbt => push(&mut self.cbt, bytes),
            Part::Bfd => push(&mut self.bfd, bytes),
            Part::Igmp => push(&mut self.igmp, bytes),
            Part::Bootstrap => push(&mut self.bootstrap, bytes),
            Part::Border => push(&mut self.border, bytes),
            Part::Pim => push(&mut self.pim, bytes),
        }
    }
}

fn record(part: Part, change: Option<(impl Serialize, Option<impl Serialize>)>) -> Option<Record> {
    fn encode(part: Part, item: &impl Serialize) -> Option<Vec<u8>> {
        postcard::to_extend(item, vec![part as u8]).ok()
    }
    let (subject, memory) = change?;
    Some(Record { key: encode(part, &subject)?, value: memory.and_then(|it| encode(part, &it)) })
}

impl Router {
    /// Starts the journal, and carries on from the values that a predecessor's held, if any.
    ///
    /// Call it before the first [`Self::handle_changes`], with the ports numbered as they were.
    pub fn recover(&mut self, values: impl IntoIterator<Item = Vec<u8>>) {
        let mut inheritance = Inheritance::default();
        let unread = values.into_iter().filter(|value| inheritance.add(value).is_none()).count();
        if unread > 0 {
            warn!("{unread} records of the journal cannot be read, and are left out");
        }
        self.inheritance = Some(inheritance);
    }

    /// The next change to the journal.
    pub fn poll_record(&mut self) -> Option<Record> {
        record(Part::Links, self.cache.poll_memory())
            .or_else(|| record(Part::Subnets, self.network.subnets.poll_memory()))
            .or_else(|| record(Part::Bfd, self.bfd.poll_memory()))
            .or_else(|| record(Part::Igmp, self.igmp.poll_memory()))
            .or_else(|| self.forgotten.take())
            .or_else(|| record(Part::Bootstrap, self.bootstrap.as_mut()?.poll_memory()))
            .or_else(|| record(Part::Border, self.border.poll_memory()))
            .or_else(|| record(Part::Cbt, self.cbt.poll_memory()))
            .or_else(|| record(Part::Pim, self.pim.poll_memory()))
    }

    /// Ends core discovery, and its part of the journal.
    pub(super) fn forget_bootstrap(&mut self) {
        self.bootstrap = None;
        self.forgotten = record(Part::Bootstrap, Some((bootstrap::Subject, None::<()>)));
    }

    /// Numbers the peers and tunnels as they were, before any entry names one.
    pub(super) fn recover_links(&mut self) {
        let Some(inheritance) = &mut self.inheritance else { return };
        self.cache.start_journal();
        self.network.subnets.links.clear();
        for (link, hop) in &mut inheritance.links {
            *link = self.cache.hold(&self.network, *hop, Some(*link)).unwrap_or(*link);
        }
        self.network.subnets.recover(std::mem::take(&mut inheritance.subnets));
        self.hold_peers();
    }

    /// Gives the protocols their memories, and draws every consequence. Until that is done the cache
    /// lacks entries by which the workers still forward, so it cannot wait for later turns.
    pub(super) fn recover_protocols(&mut self, now: Time) {
        let Some(inheritance) = self.inheritance.take() else { return };
        self.bfd.recover(now, inheritance.bfd);
        // The protocols had drawn the consequences of these failures already.
        while let Some(event) = self.bfd.poll_event() {
            if let bfd::Event::Failed(neighbor) = event {
                self.network.set_failed(neighbor, true);
            }
        }
        self.igmp.recover(now, inheritance.igmp);
        for port in (0..).map(PortId).take(self.settings.interfaces.len()) {
            self.follow_querier(port);
        }
        if let Some(bootstrap) = &mut self.bootstrap {
            bootstrap.recover(now, &self.network, inheritance.bootstrap);
        }
        self.cbt.set_learned_cores(Context { now, network: &self.network }, self.learned_cores());
        self.border.recover(now, inheritance.border);
        self.refresh_footing(now);
        self.follow_routes(now);
        let cx = Context { now, network: &self.network };
        self.cbt.recover(cx, inheritance.cbt);
        self.pim.recover(cx, inheritance.pim);
        self.refresh_cores(now);
        // Each round does hundreds of memories, so the bound only guards against spinning.
        for _ in 0..inheritance.size + 1 {
            self.handle_timeout(now);
            if self.next_deadline().is_none_or(|deadline| deadline > now) {
                break;
            }
        }
        inheritance.links.into_iter().for_each(|(link, _)| self.cache.release(link));
    }
}
