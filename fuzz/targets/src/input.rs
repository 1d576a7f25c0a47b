//! The shapes that inputs share.

use etherparse::checksum::Sum16BitWords;

/// Cuts an input into records, each behind two bytes of length. The last may be short.
pub fn records(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first_chunk()?;
        let (record, rest) = rest.split_at(rest.len().min(u16::from_be_bytes(*length).into()));
        input = rest;
        Some(record)
    })
}

/// The input that has these records.
pub fn joined(records: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let framed = |record: Vec<u8>| [&(record.len() as u16).to_be_bytes()[..], &record].concat();
    records.into_iter().flat_map(framed).collect()
}

/// A message of CBT, IGMP or PIM with its checksum made right.
pub fn sealed(message: &[u8]) -> Vec<u8> {
    let mut message = message.to_vec();
    if message.len() >= 4 {
        message[2..4].fill(0);
        let sum = Sum16BitWords::new().add_slice(&message).ones_complement();
        message[2..4].copy_from_slice(&sum.to_ne_bytes());
    }
    message
}

/// Reads hexadecimal, with any spaces.
pub fn hex(text: &str) -> Vec<u8> {
    let digits = Vec::from_iter(text.chars().filter_map(|digit| digit.to_digit(16)));
    digits.as_chunks().0.iter().map(|[high, low]| (high << 4 | low) as u8).collect()
}
