//! [`prepare_plain`](super::prepare_plain) for eight frames at once, where the processor has AVX2.
//!
//! Bytes 10 to 42 of each frame are loaded and transposed, so that each vector holds one
//! little-endian word of all eight headers, and every check is then a few instructions for them all.
#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m256i, _mm256_add_epi32 as add, _mm256_and_si256 as and, _mm256_andnot_si256 as and_not,
    _mm256_cmpeq_epi32 as equal, _mm256_cmpgt_epi32 as greater, _mm256_loadu_si256,
    _mm256_movemask_epi8, _mm256_or_si256 as or, _mm256_permute2x128_si256,
    _mm256_set1_epi32 as all, _mm256_slli_epi32 as left, _mm256_srli_epi32 as right,
    _mm256_sub_epi32 as subtract, _mm256_unpackhi_epi32, _mm256_unpackhi_epi64,
    _mm256_unpacklo_epi32, _mm256_unpacklo_epi64,
};
use std::mem::transmute;

use super::{ETHERNET, IGMP, IP, UDP, load};
use crate::frames::{Frame, Frames};

const LANES: usize = 8;

/// Prepares the leading frames that are plain and unpadded, in whole eights, and returns how many.
#[inline]
pub fn prepare_many(memory: &mut Frames, frames: &[Frame], addresses: &mut [u64]) -> usize {
    if frames.len() < LANES || !is_x86_feature_detected!("avx2") {
        return 0;
    }
    // SAFETY: the processor has AVX2.
    unsafe { prepare_eights(memory, frames, addresses) }
}

#[target_feature(enable = "avx2")]
fn prepare_eights(memory: &mut Frames, frames: &[Frame], addresses: &mut [u64]) -> usize {
    let mut done = 0;
    for (frames, addresses) in frames.as_chunks().0.iter().zip(addresses.as_chunks_mut().0) {
        if !prepare_eight(memory, frames, addresses) {
            break;
        }
        done += LANES;
    }
    done
}

/// Prepares all eight frames, or touches none.
#[inline]
#[target_feature(enable = "avx2")]
fn prepare_eight(
    memory: &mut Frames,
    frames: &[Frame; LANES],
    addresses: &mut [u64; LANES],
) -> bool {
    let (mut rows, mut lengths) = ([all(0); LANES], [0; LANES]);
    for lane in 0..LANES {
        // SAFETY: the slice has the 32 bytes that are read.
        rows[lane] =
            unsafe { _mm256_loadu_si256(memory.head(frames[lane])[10..42].as_ptr().cast()) };
        lengths[lane] = frames[lane].len;
    }
    // SAFETY: any 32 bytes are a vector.
    let lengths = unsafe { transmute::<[u32; LANES], __m256i>(lengths) };
    let [ethertype, first, second, third, source, group, _, udp] = transpose(rows);
    let masked = |word, mask| and(word, all(mask));
    let halves = |word| add(masked(word, 0xffff), right::<16>(word));

    let total = or(right::<24>(first), masked(right::<8>(first), 0xff00));
    let network = masked(source, 0xff);
    let address_sum = add(halves(source), halves(group));
    let header_sum = add(add(address_sum, halves(first)), add(halves(second), halves(third)));
    let udp_sum = add(masked(udp, 0xffff), subtract(all(0xffff), right::<16>(udp)));
    let pseudo_sum = add(add(address_sum, udp_sum), all(i32::from(UDP) << 8));
    let required = [
        equal(right::<16>(ethertype), all(0x0008)),
        equal(masked(first, 0xff), all(0x45)),
        equal(add(total, all(ETHERNET as i32)), lengths),
        greater(total, all(IP as i32 - 1)),
        greater(masked(third, 0xff), all(1)),
        equal(masked(group, 0xf0), all(0xe0)),
        greater(network, all(0)),
        greater(all(224), network),
        equal(halves(header_sum), all(0xffff)),
    ];
    let forbidden = [
        equal(masked(third, 0xff00), all(i32::from(IGMP) << 8)),
        equal(masked(group, 0xff_ffff), all(0xe0)),
        equal(network, all(127)),
        equal(halves(pseudo_sum), all(0xffff)),
    ];
    let plain = required.into_iter().fold(all(-1), |plain, test| and(plain, test));
    let plain = forbidden.into_iter().fold(plain, |plain, test| and_not(test, plain));
    if _mm256_movemask_epi8(plain) != -1 {
        return false;
    }

    // The TTL falls by one and the checksum rises by one, or by two where that carries.
    let carry = greater(right::<16>(third), all(0xfffd));
    let third = add(third, add(all(0xffff), masked(carry, 0x1_0000)));
    let mac = or(left::<16>(masked(group, 0x7f00)), all(0x5e_0001));
    // SAFETY: any 32 bytes are eight integers.
    let [third, mac] = unsafe { transmute::<[__m256i; 2], [[u32; LANES]; 2]>([third, mac]) };
    for lane in 0..LANES {
        let head = memory.head(frames[lane]);
        addresses[lane] = u64::from_le_bytes(load(head, 26));
        head[..4].copy_from_slice(&mac[lane].to_le_bytes());
        head[4..6].copy_from_slice(&((addresses[lane] >> 48) as u16).to_le_bytes());
        head[22..26].copy_from_slice(&third[lane].to_le_bytes());
    }
    true
}

/// Turns eight rows of eight words into the columns.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose([a, b, c, d, e, f, g, h]: [__m256i; LANES]) -> [__m256i; LANES] {
    let quarter = |a, b, c, d| {
        let (ab, cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
        let low = [_mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd)];
        let (ab, cd) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
        [low[0], low[1], _mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd)]
    };
    let (top, bottom) = (quarter(a, b, c, d), quarter(e, f, g, h));
    let low = |at: usize| _mm256_permute2x128_si256::<0x20>(top[at], bottom[at]);
    let high = |at: usize| _mm256_permute2x128_si256::<0x31>(top[at], bottom[at]);
    [low(0), low(1), low(2), low(3), high(0), high(1), high(2), high(3)]
}
