//! What a soak test found.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::Protocol;
use super::growth::Summary;

/// A promise that the soak test holds the routers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Check {
    /// No datagram goes round the ring.
    Loop,
    /// Once settled, no host gets a datagram twice.
    Duplicate,
    /// Once settled, every member gets every datagram.
    Loss,
    /// Once settled, no other host gets any.
    Stray,
    /// Every frame sent is received, and every one received is forwarded or counted as dropped.
    Counters,
    /// At rest, every worker has all its buffers.
    Buffers,
    /// No process keeps gaining memory.
    Memory,
    /// No process keeps gaining descriptors.
    Descriptors,
    /// No process ends unless it is killed.
    Crash,
}

/// A broken promise.
#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    /// Which.
    pub check: Check,
    /// How.
    pub detail: String,
}

impl Check {
    /// `Ok` if the promise `holds`.
    pub(super) fn require(
        self,
        holds: bool,
        detail: impl FnOnce() -> String,
    ) -> Result<(), Violation> {
        if holds { Ok(()) } else { Err(Violation { check: self, detail: detail() }) }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.check, self.detail)
    }
}

impl std::error::Error for Violation {}

/// The account of a run.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// What the routers spoke.
    pub protocol: Protocol,
    /// What decided the events.
    pub seed: u64,
    /// How long it ran.
    pub seconds: f64,
    /// The rounds begun.
    pub rounds: u64,
    /// The events of each kind.
    pub events: BTreeMap<&'static str, u64>,
    /// The longest time from the end of a round's events, with every router ready, to the start
    /// of a flawless window.
    pub slowest_settling_seconds: f64,
    /// What the hosts sent.
    pub datagrams_sent: u64,
    /// What reached them.
    pub copies_received: u64,
    /// Those that had to arrive exactly once, and did.
    pub copies_verified: u64,
    /// The frames put on any wire, at times when all of them had to be accounted for.
    pub frames_audited: u64,
    /// How the processes grew.
    pub growth: Summary,
    /// What ended the run early.
    pub violation: Option<Violation>,
}

impl Report {
    pub(super) fn new(protocol: Protocol, seed: u64) -> Self {
        Self { protocol, seed, ..Self::default() }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { protocol, seed, seconds, rounds, growth, .. } = self;
        let events = self.events.iter().map(|(kind, count)| format!("{count} {kind}"));
        writeln!(out, "{protocol}, seed {seed}: {rounds} rounds in {seconds:.0} s")?;
        writeln!(out, "events      {}", Vec::from_iter(events).join(", "))?;
        writeln!(out, "settling    {:.1} s at the slowest", self.slowest_settling_seconds)?;
        writeln!(
            out,
            "datagrams   {} sent; {} copies received, {} of them when exactly one was due",
            self.datagrams_sent, self.copies_received, self.copies_verified
        )?;
        writeln!(out, "frames      {} accounted for", self.frames_audited)?;
        match growth.processes_judged {
            0 => write!(out, "growth      not judged: the run was too short"),
            judged => write!(
                out,
                "growth      at most {} KiB and {} descriptor{}, in {judged} processes",
                growth.most_kib,
                growth.most_descriptors,
                if growth.most_descriptors == 1 { "" } else { "s" }
            ),
        }
    }
}
