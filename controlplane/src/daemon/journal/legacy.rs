//! What a predecessor has left, and whether to believe it.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use log::warn;
use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::Uid;

use super::format::{Contents, Fault, Header};
use crate::daemon::numbering::Numbering;

/// The deaths after which a journal is set aside.
const MOST_STRIKES: u32 = 3;

/// Why a journal is not used.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] Fault),
    #[error("it is not a file that only this user can write")]
    Exposed,
    #[error("it was not written in this boot")]
    OtherBoot,
    #[error("its writer has been gone for {0:.1?}, which is more than stale_time")]
    Stale(Duration),
    #[error("it was written under another version of CBT")]
    OtherProtocol,
    #[error("{MOST_STRIKES} control planes have died with it")]
    Fatal,
}

/// A journal that is to be believed.
pub struct Legacy {
    /// Positioned after `frames`.
    pub file: File,
    pub frames: Vec<u8>,
    pub numbering: Numbering,
    pub values: Vec<Vec<u8>>,
    /// As they were before this process added one, in case it dies of the recovery.
    pub strikes: u32,
}

impl Legacy {
    /// Takes over the journal at `path`, for a writer that `ours` and `numbering` describe.
    pub fn claim(
        path: &Path,
        ours: Header,
        numbering: &Numbering,
        stale_time: Option<Duration>,
    ) -> Option<Self> {
        match Self::try_claim(path, ours, numbering, stale_time) {
            Ok(legacy) => return Some(legacy),
            Err(Refusal::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err(why @ (Refusal::Fatal | Refusal::Format(Fault::Damaged))) => {
                let aside = path.with_extension("bad");
                warn!("setting {} aside as {}: {why}", path.display(), aside.display());
                // If it stays, the new journal replaces it.
                let _ = fs::rename(path, aside);
            }
            Err(why) => warn!("not using {}: {why}", path.display()),
        }
        None
    }

    fn try_claim(
        path: &Path,
        ours: Header,
        numbering: &Numbering,
        stale_time: Option<Duration>,
    ) -> Result<Self, Refusal> {
        let flags = O_NOFOLLOW | O_NONBLOCK;
        let mut file = File::options().read(true).write(true).custom_flags(flags).open(path)?;
        let about = file.metadata()?;
        if !about.is_file() || about.uid() != Uid::effective().as_raw() || about.mode() & 0o22 != 0
        {
            return Err(Refusal::Exposed);
        }
        let mut frames = Vec::new();
        (&file).take(Header::SIZE as u64).read_to_end(&mut frames)?;
        let header = Header::parse(&std::mem::take(&mut frames))?;
        let age = ours.alive.saturating_sub(header.alive);
        if header.boot != ours.boot || ours.boot == super::UNKNOWN_BOOT {
            return Err(Refusal::OtherBoot);
        } else if stale_time.is_some_and(|stale_time| age > stale_time) {
            return Err(Refusal::Stale(age));
        } else if header.strikes >= MOST_STRIKES {
            return Err(Refusal::Fatal);
        }
        file.write_all_at(&Header { strikes: header.strikes + 1, ..header }.emit(), 0)?;
        file.read_to_end(&mut frames)?;
        let Contents { numbering: theirs, values, length } = Contents::parse(&frames)?;
        if theirs.version != numbering.version {
            return Err(Refusal::OtherProtocol);
        }
        let values =
            values.into_iter().filter_map(|(_, value)| value.map(<[u8]>::to_vec)).collect();
        frames.truncate(length);
        file.set_len((Header::SIZE + length) as u64)?;
        file.seek(io::SeekFrom::End(0))?;
        Ok(Self { file, frames, numbering: theirs, values, strikes: header.strikes })
    }
}
