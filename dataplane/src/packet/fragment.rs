//! Cutting an IP packet, which may itself be a fragment, to fit an MTU (RFC 791, 3.2).

use pith_ipc::counters::Counter;

use super::{DONT_FRAGMENT, FRAGMENT_OFFSET, Header, IP, MORE_FRAGMENTS, checksum};

const LONGEST_HEADER: usize = 60;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Set in the type of an option that every fragment carries.
const COPIED: u8 = 0x80;

/// The fragments of one packet.
#[derive(Debug)]
pub struct Fragments<'a> {
    original: Header,
    options: &'a [u8],
    payload: &'a [u8],
    mtu: usize,
}

impl<'a> Fragments<'a> {
    /// Plans the cut of a packet with a sound `header`, unless it may not be cut.
    pub fn new(header: &'a [u8], payload: &'a [u8], mtu: usize) -> Result<Self, Counter> {
        let original = Header::peek(header)?;
        if original.word(6) & DONT_FRAGMENT != 0 || mtu < header.len() + 8 {
            return Err(Counter::TooBig);
        }
        if original.offset() + payload.len() > usize::from(u16::MAX) {
            return Err(Counter::Malformed);
        }
        Ok(Self { original, options: &header[IP..], payload, mtu })
    }

    /// Calls `emit` with each fragment's header and payload, in order.
    pub fn emit(self, mut emit: impl FnMut(&[u8], &[u8])) {
        let mut header = [0; LONGEST_HEADER];
        let mut length = IP + self.options.len();
        header[..IP].copy_from_slice(&self.original.0);
        header[IP..length].copy_from_slice(self.options);
        let (mut offset, mut rest) = (self.original.offset(), self.payload);
        while !rest.is_empty() {
            let room = self.mtu - length;
            let (piece, after) =
                rest.split_at(if rest.len() <= room { rest.len() } else { room & !7 });
            let more = if after.is_empty() { 0 } else { MORE_FRAGMENTS };
            let flags = self.original.word(6) & !FRAGMENT_OFFSET | more;
            header[0] = 0x40 | (length / 4) as u8;
            header[2..4].copy_from_slice(&((length + piece.len()) as u16).to_be_bytes());
            header[6..8].copy_from_slice(&(flags | (offset / 8) as u16).to_be_bytes());
            checksum::seal(&mut header[..length]);
            emit(&header[..length], piece);
            (offset, rest) = (offset + piece.len(), after);
            length = IP + copied_options(self.options, &mut header[IP..]);
        }
    }
}

/// Writes the options that later fragments carry, and returns their padded length.
fn copied_options(mut options: &[u8], into: &mut [u8]) -> usize {
    into.fill(END_OF_OPTIONS);
    let mut written = 0;
    loop {
        let length = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, length @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => length.into(),
            _ => break,
        };
        let Some((option, rest)) = options.split_at_checked(length) else { break };
        if option[0] & COPIED != 0 {
            into[written..][..length].copy_from_slice(option);
            written += length;
        }
        options = rest;
    }
    written.next_multiple_of(4)
}
