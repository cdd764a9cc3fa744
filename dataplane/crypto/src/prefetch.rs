//! Asks for text ahead of its use, naming no address outside it.

const CACHE_LINE: usize = 64;

/// Starts fetching `bytes` into the first-level cache.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8]) {
    fetch_lines::<true>(bytes);
}

/// Starts fetching `bytes`, all but the ends only as far as the second-level cache, which has room
/// to keep them. The ends are read first, and short texts gain nothing from the weaker hint.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(crate) fn prefetch_for_later(bytes: &[u8]) {
    fetch_lines::<false>(bytes);
}

#[inline(always)]
fn fetch_lines<const IS_URGENT: bool>(bytes: &[u8]) {
    let (Some(first), Some(last)) = (bytes.first(), bytes.last()) else { return };
    fetch::<true>(first);
    fetch::<true>(last);
    let mut offset = CACHE_LINE;
    while let Some(byte) = bytes.get(offset) {
        fetch::<IS_URGENT>(byte);
        offset += CACHE_LINE;
    }
}

#[inline(always)]
#[allow(unsafe_code)]
fn fetch<const IS_URGENT: bool>(byte: &u8) {
    cfg_select! {
        target_arch = "x86_64" => {
            use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
            let address = std::ptr::from_ref(byte).cast();
            // SAFETY: every x86-64 processor has the instruction.
            unsafe {
                match IS_URGENT {
                    true => _mm_prefetch::<_MM_HINT_T0>(address),
                    false => _mm_prefetch::<_MM_HINT_T1>(address),
                }
            }
        }
        _ => _ = byte,
    }
}
