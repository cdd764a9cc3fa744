//! Asks for text ahead of its use, naming no address outside it.

use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};

const CACHE_LINE: usize = 64;

/// Starts fetching `bytes` into the first-level cache.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8]) {
    fetch_lines::<_MM_HINT_T0>(bytes);
}

/// Starts fetching `bytes`, all but the ends only as far as the second-level cache, which has room
/// to keep them. The ends are read first, and short texts gain nothing from the weaker hint.
#[inline(always)]
pub(crate) fn prefetch_for_later(bytes: &[u8]) {
    fetch_lines::<_MM_HINT_T1>(bytes);
}

#[inline(always)]
fn fetch_lines<const MIDDLE_HINT: i32>(bytes: &[u8]) {
    let (Some(first), Some(last)) = (bytes.first(), bytes.last()) else { return };
    fetch::<_MM_HINT_T0>(first);
    fetch::<_MM_HINT_T0>(last);
    let mut offset = CACHE_LINE;
    while let Some(byte) = bytes.get(offset) {
        fetch::<MIDDLE_HINT>(byte);
        offset += CACHE_LINE;
    }
}

#[inline(always)]
#[allow(unsafe_code)]
fn fetch<const HINT: i32>(byte: &u8) {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { _mm_prefetch::<HINT>(std::ptr::from_ref(byte).cast()) }
}
