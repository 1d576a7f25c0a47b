//! The journal's bytes: a header of fixed size, and then frames that are only ever appended.
//!
//! A frame holds all the records of one turn, so a successor sees all of a turn or none of it. The
//! first frame holds the numbering of the ports, and so does the one that follows a reload.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::daemon::numbering::Numbering;
use crate::journal::FORMAT_VERSION;
use crate::reader::Reader;

const MAGIC: [u8; 8] = *b"pithjrnl";
/// The records in one frame of a compacted journal.
const CHUNK: usize = 4096;

/// The kernel's name for one boot, as text.
pub type Boot = [u8; 36];

/// Why a journal is not to be believed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it is no journal")]
    Foreign,
    #[error("its format is version {0}, and this program's is {FORMAT_VERSION}")]
    Version(u32),
    #[error("it is damaged")]
    Damaged,
}

/// What is known of the writer. It alone is written in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub boot: Boot,
    /// When the writer was last alive, since that boot.
    pub alive: Duration,
    /// The control planes that have died of this journal, for all that is known.
    pub strikes: u32,
}

impl Header {
    pub const SIZE: usize = 64;

    pub fn emit(&self) -> Vec<u8> {
        let (version, alive) = (FORMAT_VERSION.to_le_bytes(), self.alive.as_millis() as u64);
        let fields =
            [&MAGIC[..], &version, &self.boot, &alive.to_le_bytes(), &self.strikes.to_le_bytes()]
                .concat();
        [&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat()
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let mut reader = Reader::new(bytes);
        if reader.array() != Ok(MAGIC) {
            return Err(Fault::Foreign);
        }
        match reader.array().map(u32::from_le_bytes).or(Err(Fault::Damaged))? {
            FORMAT_VERSION => {}
            other => return Err(Fault::Version(other)),
        }
        let mut fields = || {
            let boot = reader.array().ok()?;
            let alive = Duration::from_millis(u64::from_le_bytes(reader.array().ok()?));
            Some(Self { boot, alive, strikes: u32::from_le_bytes(reader.array().ok()?) })
        };
        fields().filter(|header| bytes.starts_with(&header.emit())).ok_or(Fault::Damaged)
    }
}

/// What one frame says.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Frame<'a> {
    pub numbering: Option<Numbering>,
    /// Keys, and their values from now on.
    #[serde(borrow)]
    pub records: Vec<(&'a [u8], Option<&'a [u8]>)>,
}

impl Frame<'_> {
    /// The length comes twice, so that a damaged one is not taken for a torn tail.
    pub fn emit(&self) -> Vec<u8> {
        // Encoding to a vector has no way to fail.
        let body = postcard::to_stdvec(self).unwrap_or_default();
        let length = body.len() as u32;
        let words = [length, !length, crc32fast::hash(&body)].map(u32::to_le_bytes);
        [words.as_flattened(), &body].concat()
    }
}

/// The sum of some frames.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents<'a> {
    pub numbering: Numbering,
    /// Each key with its last value, in order. It is one allocation, which is given back whole.
    pub values: Vec<(&'a [u8], Option<&'a [u8]>)>,
    /// The bytes of the whole frames. What follows them is a write that was cut short.
    pub length: usize,
}

impl<'a> Contents<'a> {
    pub fn parse(frames: &'a [u8]) -> Result<Self, Fault> {
        let (mut numbering, mut values, mut rest) = (None, Vec::new(), frames);
        while let Some(frame) = next_frame(&mut rest)? {
            numbering = frame.numbering.or(numbering);
            values.extend(frame.records);
        }
        values.reverse();
        values.sort_by_key(|(key, _)| *key);
        values.dedup_by_key(|(key, _)| *key);
        values.retain(|(_, value)| value.is_some());
        let numbering = numbering.ok_or(Fault::Damaged)?;
        Ok(Self { numbering, values, length: frames.len() - rest.len() })
    }

    /// The fewest frames that say the same.
    pub fn emit(self) -> Vec<u8> {
        let mut frames = Frame { numbering: Some(self.numbering), ..Frame::default() }.emit();
        for chunk in self.values.chunks(CHUNK) {
            frames.extend(Frame { numbering: None, records: chunk.to_vec() }.emit());
        }
        frames
    }
}

/// Takes a frame, unless no whole one is left.
fn next_frame<'a>(bytes: &mut &'a [u8]) -> Result<Option<Frame<'a>>, Fault> {
    let mut reader = Reader::new(bytes);
    let [Ok(length), Ok(inverse), Ok(sum)] =
        [(); 3].map(|()| reader.array().map(u32::from_le_bytes))
    else {
        return Ok(None);
    };
    if length != !inverse {
        return Err(Fault::Damaged);
    }
    let Ok(body) = reader.bytes(length as usize) else { return Ok(None) };
    if crc32fast::hash(body) != sum {
        return Err(Fault::Damaged);
    }
    *bytes = reader.rest();
    postcard::from_bytes(body).map(Some).or(Err(Fault::Damaged))
}
