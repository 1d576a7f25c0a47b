//! The Internet checksum (RFC 1071).

use super::UDP;

/// The one's complement sum of `bytes`, as big-endian words.
pub fn sum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_le_bytes(*word));
    fold(words.iter().map(value).sum::<u64>() + value(&last)).swap_bytes()
}

/// Reduces a one's complement sum to 16 bits.
pub fn fold(sum: u64) -> u16 {
    sum.checked_sub(1).map_or(0, |less| (less % 0xffff) as u16 + 1)
}

/// Sets the checksum of an IP header.
pub fn seal(header: &mut [u8]) {
    header[10..12].fill(0);
    let checksum = !sum(header);
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
}

/// Completes a UDP checksum that its sender left to offload, and says whether it changed.
///
/// A virtual device hands such a datagram on with only the sum of the pseudo-header in the field,
/// and XDP is not told. So that very value is the sign. A datagram that has it by chance is either
/// right, and comes out the same, or was damaged in one of the ways that the checksum cannot tell.
pub fn complete_udp(addresses: &[u8], udp: &mut [u8]) -> bool {
    let Some(&[.., high, low, first, second]) = udp.first_chunk::<8>() else { return false };
    let (length, field) = (u16::from_be_bytes([high, low]), u16::from_be_bytes([first, second]));
    let pseudo = fold(u64::from(sum(addresses)) + u64::from(UDP) + u64::from(length));
    if field != pseudo || usize::from(length) != udp.len() {
        return false;
    }
    // Zero would mean that there is no checksum (RFC 768).
    let checksum = Some(!sum(udp)).filter(|checksum| *checksum != 0).unwrap_or(0xffff);
    udp[6..8].copy_from_slice(&checksum.to_be_bytes());
    checksum != field
}
