//! Between the router's numbers for the ports and the data plane's, by name.
//!
//! A port that one side lacks is left out of all that crosses. Adjacencies are numbered by the
//! control plane alone, and pass as they are.

use std::collections::BTreeMap;

use pith_ipc::description::PortDescription;
use pith_ipc::{Adjacency, Arrival, Entry, LinkId, Peer, PortId, Signal, Update};

use crate::settings::Interface;

/// The two numberings at one moment.
#[derive(Debug)]
pub struct Translation {
    /// By our number.
    down: Vec<Option<PortId>>,
    /// By theirs.
    up: Vec<Option<PortId>>,
    /// Their interfaces that we lack.
    strangers: Vec<PortId>,
    /// The names that only one side has.
    pub unmatched: Vec<String>,
}

impl Translation {
    pub fn new(ours: &[Interface], theirs: &[PortDescription]) -> Self {
        let numbered = (0..).map(PortId).zip(theirs);
        let configured = numbered.filter(|(_, it)| !it.helper && !it.name.is_empty());
        let mut left: BTreeMap<_, _> = configured.map(|(port, it)| (&it.name, port)).collect();
        let down: Vec<_> = ours.iter().map(|interface| left.remove(&interface.name)).collect();
        let (mut up, mut unmatched) = (vec![None; theirs.len()], Vec::new());
        for ((port, interface), theirs) in (0..).map(PortId).zip(ours).zip(&down) {
            match theirs {
                Some(theirs) => up[theirs.index()] = Some(port),
                None if interface.is_vacant() => {}
                None => unmatched.push(interface.name.clone()),
            }
        }
        unmatched.extend(left.keys().copied().cloned());
        Self { down, up, strangers: left.into_values().collect(), unmatched }
    }

    /// Our number for one of their ports.
    pub fn ours(&self, port: PortId) -> Option<PortId> {
        *self.up.get(port.index())?
    }

    fn theirs(&self, port: PortId) -> Option<PortId> {
        *self.down.get(port.index())?
    }

    /// A signal in our terms.
    pub fn signal(&self, signal: Signal) -> Option<Signal> {
        let arrival = match signal.arrival {
            Arrival::Port(port) => Arrival::Port(self.ours(port)?),
            Arrival::Peer(port, link) => Arrival::Peer(self.ours(port)?, link),
            Arrival::Tunnel | Arrival::Register { .. } => signal.arrival,
        };
        Some(Signal { arrival, ..signal })
    }

    /// Adds an update in their terms to `out`.
    pub fn update(&self, update: Update, out: &mut impl Extend<Update>) {
        let translated = match update {
            Update::Port(port, state) => self.theirs(port).map(|port| Update::Port(port, state)),
            Update::Guard(port, guard) => self.theirs(port).map(|port| Update::Guard(port, guard)),
            Update::Adjacency(link, adjacency) => {
                Some(Update::Adjacency(link, adjacency.and_then(|it| self.adjacency(it))))
            }
            Update::Entry(key, entry) => Some(Update::Entry(key, entry.map(|it| self.entry(it)))),
            Update::Listeners(mut all) => {
                keep(&mut all, |(port, group)| Some((self.theirs(port)?, group)));
                Some(Update::Listeners(all))
            }
            Update::SyncEnd => {
                // A sweep leaves the ports as they are.
                out.extend(self.strangers.iter().map(|port| Update::Port(*port, None)));
                Some(update)
            }
            Update::SyncBegin
            | Update::LocalAddresses(_)
            | Update::Rendezvous(..)
            | Update::Rps(..)
            | Update::Homes(_)
            | Update::Encapsulators(_)
            | Update::StaleTime(_) => Some(update),
        };
        out.extend(translated);
    }

    fn adjacency(&self, mut adjacency: Adjacency) -> Option<Adjacency> {
        let (Adjacency::Peer { port, .. }
        | Adjacency::Tunnel { port, .. }
        | Adjacency::Register { port, .. }
        | Adjacency::Vxlan(Peer { port, .. })) = &mut adjacency;
        *port = self.theirs(*port)?;
        Some(adjacency)
    }

    fn entry(&self, mut entry: Entry) -> Entry {
        let link =
            |link: LinkId| link.port().map_or(Some(link), |it| self.theirs(it).map(LinkId::from));
        keep(&mut entry.accept, link);
        keep(&mut entry.outputs, link);
        keep(&mut entry.carried, |port| self.theirs(port));
        entry.switch = entry.switch.and_then(|(from, mut outputs)| {
            keep(&mut outputs, link);
            Some((link(from)?, outputs))
        });
        entry
    }
}

/// Translates a sorted set, leaving out what has no translation.
fn keep<T: Copy + Ord>(set: &mut Vec<T>, translate: impl Fn(T) -> Option<T>) {
    set.retain_mut(|item| translate(*item).map(|translated| *item = translated).is_some());
    set.sort_unstable();
}

#[cfg(test)]
mod tests {
    use pith_ipc::Key;

    use super::*;

    #[test]
    fn ports_are_matched_by_name_and_the_rest_left_out() {
        let theirs = [("c", false), ("", false), ("b", true), ("a", false), ("x", false)]
            .map(|(name, helper)| PortDescription { name: name.into(), problem: None, helper });
        let translation = Translation::new(&["a", "b", "", "c"].map(Interface::new), &theirs);
        assert_eq!(translation.unmatched, ["b", "x"]);
        let ours = [0, 1, 2, 3, 9].map(|port| translation.ours(PortId(port)).map(|port| port.0));
        assert_eq!(ours, [Some(3), None, None, Some(0), None]);

        let entry = |links: &[u16], from| {
            let links = Vec::from_iter(links.iter().copied().map(LinkId));
            let switch = Some((LinkId(from), links.clone()));
            let entry = Entry { accept: links.clone(), outputs: links, switch, ..Entry::default() };
            Update::Entry(Key::any_source([239, 1, 1, 1].into()), Some(entry))
        };
        let peer = Adjacency::Peer { port: PortId(1), mac: Default::default() };
        let mut out = Vec::new();
        for update in [
            entry(&[0, 1, 3, 2000], 0),
            Update::Port(PortId(1), None),
            Update::Adjacency(LinkId(2000), Some(peer)),
            Update::SyncEnd,
        ] {
            translation.update(update, &mut out);
        }
        let lost = Update::Adjacency(LinkId(2000), None);
        assert_eq!(
            out,
            [entry(&[0, 3, 2000], 3), lost, Update::Port(PortId(4), None), Update::SyncEnd]
        );
    }
}
