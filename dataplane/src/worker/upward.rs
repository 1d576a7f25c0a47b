//! All that a worker tells the control plane: control frames, signals, meters and its ledger.

use pith_ipc::activity::Recorder;
use pith_ipc::channel::{FrameSender, SignalSender};
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::session::Shared;
use pith_ipc::trace::Feed;
use pith_ipc::{LinkId, Meters, PortId, Signal};

use super::ledger::Ledger;
use super::signals::Signals;
use crate::packet::Flow;
use crate::{Ingress, Verdict};

/// One worker's ends of the shared memory.
#[derive(Debug)]
pub struct Upward {
    pub(super) ledger: Ledger,
    pub(super) reporter: Reporter,
}

impl Upward {
    /// Takes every worker's ends. Each must have one owner.
    pub fn all(shared: &Shared) -> Vec<Self> {
        let region = &shared.region;
        let rings = FrameSender::all(region, &shared.frames_bell).into_iter();
        let rings = rings.zip(SignalSender::all(region));
        let books = Recorder::all(region).into_iter().zip(Feed::all(region));
        let ends = |(worker, ((control, signals), (recorder, feed)))| {
            let counters: &Counters = &region.worker_counters()[worker];
            let reporter = Reporter {
                counters: counters.clone(),
                signals: Signals::new(signals),
                meters: Meters::clone(&region.worker_meters()[worker]),
                control,
                unannounced: false,
            };
            Self { ledger: Ledger::new(worker, counters.clone(), recorder, feed), reporter }
        };
        rings.zip(books).enumerate().map(ends).collect()
    }
}

/// What the routing protocols act on.
#[derive(Debug)]
pub struct Reporter {
    counters: Counters,
    pub signals: Signals,
    meters: Meters,
    control: FrameSender,
    /// Whether frames or signals wait that the control plane has not been told of.
    unannounced: bool,
}

impl Reporter {
    /// Hands over the IP packet of a control frame.
    pub fn send(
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
        self.counters.add(port, Counter::ControlFrames, 1);
        self.unannounced = true;
        Ok(())
    }

    /// Meters and signals `datagrams` like ones, from this source to this group, that came by `port`.
    #[inline]
    pub fn report(
        &mut self,
        verdict: &Verdict,
        (port, ingress): (PortId, Ingress),
        (source, group): Flow,
        datagrams: usize,
    ) {
        if let Some(meter) = verdict.meter {
            self.meters.add(meter, datagrams as u64);
        }
        if verdict.signals {
            let signal = Signal { source, group, arrival: ingress.into() };
            if let Some(outcome) = self.signals.raise(signal, verdict.version) {
                self.counters.add(port, outcome, 1);
                self.unannounced |= outcome == Counter::Signals;
            }
        }
    }

    /// Wakes the control plane if anything has been sent since the last call.
    #[inline]
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.control.notify();
        }
    }
}
