//! The first 22 bytes of every test datagram, which is all that fits in a 64-byte frame.
//!
//! | offset | bytes | big-endian field |
//! |---|---|---|
//! | 0 | 2 | `pD` for data, or `pE` for the end of a flow |
//! | 2 | 2 | run |
//! | 4 | 6 | sequence |
//! | 10 | 4 | remaining; all ones if unknown |
//! | 14 | 8 | time sent |
//!
//! The benchmarks' counting XDP program reads the same layout.

const DATA: [u8; 2] = *b"pD";
const END: [u8; 2] = *b"pE";

/// What a test datagram says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Whether it only marks the end of a flow whose length was not announced, or was cut short.
    pub end: bool,
    /// Drawn at random for each run of a generator.
    pub run: u16,
    /// The datagrams of its flow that were sent before it.
    pub sequence: u64,
    /// Those that are to follow it, if known. This is how a sink sees loss at the tail.
    pub remaining: Option<u32>,
    /// The [`wall_clock`](super::wall_clock) when it was queued for sending.
    pub sent: u64,
}

impl Stamp {
    /// Its length on the wire.
    pub const LEN: usize = 22;

    /// Its bytes.
    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..2].copy_from_slice(if self.end { &END } else { &DATA });
        bytes[2..4].copy_from_slice(&self.run.to_be_bytes());
        bytes[4..10].copy_from_slice(&self.sequence.to_be_bytes()[2..]);
        bytes[10..14].copy_from_slice(&self.remaining.unwrap_or(u32::MAX).to_be_bytes());
        bytes[14..].copy_from_slice(&self.sent.to_be_bytes());
        bytes
    }

    /// Reads the stamp of a UDP payload, if it has one.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let bytes = payload.first_chunk::<{ Self::LEN }>()?;
        let number = |from: usize, to: usize| {
            bytes[from..to].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
        };
        let end = bytes.starts_with(&END);
        (end || bytes.starts_with(&DATA)).then(|| Self {
            end,
            run: number(2, 4) as u16,
            sequence: number(4, 10),
            remaining: Some(number(10, 14) as u32).filter(|remaining| *remaining != u32::MAX),
            sent: number(14, 22),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_as_documented() {
        let bytes = b"pD\x01\x02\x03\0\0\0\0\x04\0\0\0\x05\x06\0\0\0\0\0\0\x07";
        let (sequence, sent) = (3 << 40 | 4, 6 << 56 | 7);
        let stamp = Stamp { end: false, run: 0x102, sequence, remaining: Some(5), sent };
        assert_eq!(&stamp.encode(), bytes);
        assert_eq!(Stamp::decode(bytes), Some(stamp));
        let end = Stamp { end: true, remaining: None, ..stamp };
        assert_eq!(Stamp::decode(&end.encode()), Some(end));
        assert_eq!(Stamp::decode(&bytes[..21]), None);
        assert_eq!(Stamp::decode(&[0; 100]), None);
    }
}
