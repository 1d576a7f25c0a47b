//! All that a worker tells the control plane: control frames, signals, meters and counters.

use std::net::Ipv4Addr;

use pith_ipc::channel::{FrameSender, SignalSender};
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::session::Shared;
use pith_ipc::{LinkId, Meters, PortId, Signal};

use super::signals::Signals;
use crate::{Ingress, Verdict};

/// One worker's ends of the shared memory.
#[derive(Debug)]
pub struct Upward {
    pub(super) counters: Counters,
    pub(super) signals: Signals,
    meters: Meters,
    control: FrameSender,
    /// Whether frames or signals wait that the control plane has not been told of.
    unannounced: bool,
}

impl Upward {
    /// Takes every worker's ends. Each must have one owner.
    pub fn all(shared: &Shared) -> Vec<Self> {
        let region = &shared.region;
        let rings = FrameSender::all(region, &shared.frames_bell)
            .into_iter()
            .zip(SignalSender::all(region));
        let blocks =
            region.worker_counters().iter().cloned().zip(region.worker_meters().iter().cloned());
        let ends = |((control, signals), (counters, meters))| Self {
            counters,
            signals: Signals::new(signals),
            meters,
            control,
            unannounced: false,
        };
        rings.zip(blocks).map(ends).collect()
    }

    #[inline]
    pub(super) fn count(&self, port: PortId, counter: Counter, amount: usize) {
        self.counters.add(port, counter, amount as u64);
    }

    /// Hands over the IP packet of a control frame.
    pub(super) fn send(
        &mut self,
        port: PortId,
        peer: Option<LinkId>,
        packet: &[u8],
    ) -> Result<(), Counter> {
        let sent = match peer {
            Some(peer) => self.control.send_from(port, peer, packet),
            None => self.control.send(port, packet),
        };
        sent.map_err(|_| Counter::ControlRingFull)?;
        self.count(port, Counter::ControlFrames, 1);
        self.unannounced = true;
        Ok(())
    }

    /// Meters and signals `datagrams` like ones, from this source to this group, that came by `port`.
    #[inline]
    pub(super) fn report(
        &mut self,
        verdict: &Verdict,
        (port, ingress): (PortId, Ingress),
        (source, group): (Ipv4Addr, Ipv4Addr),
        datagrams: usize,
    ) {
        if let Some(meter) = verdict.meter {
            self.meters.add(meter, datagrams as u64);
        }
        if verdict.signals {
            let signal = Signal { source, group, arrival: ingress.into() };
            if let Some(outcome) = self.signals.raise(signal, verdict.version) {
                self.count(port, outcome, 1);
                self.unannounced |= outcome == Counter::Signals;
            }
        }
    }

    /// Wakes the control plane if anything has been sent since the last call.
    #[inline]
    pub(super) fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.control.notify();
        }
    }
}
