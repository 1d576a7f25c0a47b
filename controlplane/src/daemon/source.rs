//! What can wake the loop, and how much of its time each may take.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use pith_ipc::PortId;

/// A descriptor that the loop polls. Those that are ready are served in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// The request to stop.
    Stop,
    /// A port's BFD socket. It comes before the mail, since the kernel's changes also fire timers.
    Bfd(PortId),
    /// The mailbox's bell.
    Mail,
    /// The connection to the data plane, which is readable once that has gone.
    Session,
    /// The bell of the workers' rings.
    Frames,
    /// The raw socket for IGMP.
    Igmp,
    /// The raw socket for CBT.
    Cbt,
    /// The raw socket for PIM.
    Pim,
}

const SINGLE: [Source; 7] = [
    Source::Stop,
    Source::Mail,
    Source::Session,
    Source::Frames,
    Source::Igmp,
    Source::Cbt,
    Source::Pim,
];

impl Source {
    /// Has `fd` wake the loop as this source, once each time that more arrives.
    pub fn register(self, registry: &Registry, fd: &impl AsFd) -> io::Result<()> {
        let token = match self {
            Self::Bfd(port) => SINGLE.len() + port.index(),
            _ => SINGLE.iter().take_while(|other| **other != self).count(),
        };
        registry.register(&mut SourceFd(&fd.as_fd().as_raw_fd()), Token(token), Interest::READABLE)
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        let bfd = || Self::Bfd(PortId((token - SINGLE.len()) as u16));
        SINGLE.get(token).copied().unwrap_or_else(bfd)
    }
}

/// How much more may be read from one source. It is counted in bytes, because the work that a
/// packet causes grows with the groups that it lists.
#[derive(Clone, Copy, Debug)]
pub struct Share(usize);

impl Share {
    /// For one turn: 256 joins, or reports of some 2,000 groups.
    pub const TURN: Self = Self(16 << 10);
    /// More than any ring holds.
    pub const BACKLOG: Self = Self(64 << 20);
    /// What even the shortest packet costs.
    const LEAST: usize = 64;

    /// Whether any is left.
    pub fn remains(self) -> bool {
        self.0 > 0
    }

    /// Accounts for one packet.
    pub fn spend(&mut self, bytes: usize) {
        self.0 = self.0.saturating_sub(bytes.max(Self::LEAST));
    }
}
