//! What can wake the loop.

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
    /// The mailbox's bell.
    Mail,
    /// The connection to the data plane, which is readable once that has gone.
    Session,
    /// A port's BFD socket.
    Bfd(PortId),
    /// The bell of the workers' rings.
    Frames,
    /// The raw socket for IGMP.
    Igmp,
    /// The raw socket for CBT.
    Cbt,
}

const SINGLE: [Source; 6] =
    [Source::Stop, Source::Mail, Source::Session, Source::Frames, Source::Igmp, Source::Cbt];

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
