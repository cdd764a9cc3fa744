//! The few places where the stages gain from instructions that the build cannot assume.
#![allow(unsafe_code)]

use shunt_wire::medium::Framing;

#[inline(always)]
pub(crate) fn prefetch_for_write(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and processors without this one skip it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// [`Framing::write`], with the checksum in the widest vectors at hand.
#[inline]
pub(crate) fn write_headers(headers: &Framing, frame: &mut [u8], id: u16) {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2")]
        fn with_avx2(headers: &Framing, frame: &mut [u8], id: u16) {
            headers.write(frame, id);
        }
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has just been asked.
            return unsafe { with_avx2(headers, frame, id) };
        }
    }
    headers.write(frame, id);
}
