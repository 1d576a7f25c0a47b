//! The XDP program that steers frames to pith's workers, and its loader.
//!
//! The program is in `bpf/`. One [`Steering`] serves every port. It is attached by links that only
//! this process holds, so however the process ends, the kernel takes the program off.

mod gauge;
mod hooks;
mod layout;
mod mapped;
mod offload;
mod steering;

use std::io;

pub use gauge::Gauge;
pub use hooks::{Hook, Hooked};
pub use layout::{MAX_QUEUES, Tally};
pub use offload::{Capacity, Fanout, Flow, Offload};
pub use steering::{Attachment, Nature, PROGRAM, Role, Steering, Verdict, program_name};

/// Why the kernel would not take the program, or a change to its maps.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The maps could not be made.
    #[error(transparent)]
    Load(#[from] aya::EbpfError),
    /// A program could not be loaded, attached or run.
    #[error(transparent)]
    Program(#[from] aya::programs::ProgramError),
    /// A map could not be read or written.
    #[error(transparent)]
    Map(#[from] aya::maps::MapError),
    /// A device could not be put in a map.
    #[error(transparent)]
    Device(#[from] aya::maps::xdp::XdpMapError),
    /// The system refused something else.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The loader and the program disagree.
    #[error("the XDP object has no {0}")]
    Missing(&'static str),
}

impl Error {
    /// The system's own error at the bottom of this one.
    pub fn cause(&self) -> Option<&io::Error> {
        use aya::maps::MapError;
        use aya::programs::ProgramError;
        match self {
            Self::Program(ProgramError::SyscallError(call))
            | Self::Map(MapError::SyscallError(call)) => Some(&call.io_error),
            Self::Io(error) => Some(error),
            _ => std::iter::successors(std::error::Error::source(self), |error| error.source())
                .find_map(|error| error.downcast_ref()),
        }
    }
}

/// Takes a map out of the loaded object.
fn take<M>(object: &mut aya::Ebpf, name: &'static str) -> Result<M, Error>
where
    M: TryFrom<aya::maps::Map, Error = aya::maps::MapError>,
{
    Ok(object.take_map(name).ok_or(Error::Missing(name))?.try_into()?)
}

/// Finds a program in the loaded object.
fn program<'a, P>(object: &'a mut aya::Ebpf, name: &'static str) -> Result<&'a mut P, Error>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    Ok(object.program_mut(name).ok_or(Error::Missing(name))?.try_into()?)
}
