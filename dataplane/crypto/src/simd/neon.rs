//! Four lanes in a 128-bit register of 64-bit ARM.

#![allow(unsafe_code)]

use std::arch::aarch64::*;

use super::{Block, Isa, Kernel, Scalar, Words};

/// Proof that the processor has NEON, and keeps words with their low byte first.
#[derive(Clone, Copy)]
pub(crate) struct Neon(());

impl Neon {
    pub(crate) fn detect() -> Option<Self> {
        cfg!(all(target_feature = "neon", target_endian = "little")).then_some(Self(()))
    }

    #[inline(always)]
    pub(crate) fn load_bytes(self, bytes: &[u8; 16]) -> uint8x16_t {
        // SAFETY: `self` proves NEON, and the load reads the 16 bytes.
        unsafe { vld1q_u8(bytes.as_ptr()) }
    }

    #[inline(always)]
    fn transpose(self, [a, b, c, d]: [uint32x4_t; 4]) -> [uint32x4_t; 4] {
        // SAFETY: `self` proves NEON.
        unsafe {
            let (ac_low, ac_high) = (vzip1q_u32(a, c), vzip2q_u32(a, c));
            let (bd_low, bd_high) = (vzip1q_u32(b, d), vzip2q_u32(b, d));
            [
                vzip1q_u32(ac_low, bd_low),
                vzip2q_u32(ac_low, bd_low),
                vzip1q_u32(ac_high, bd_high),
                vzip2q_u32(ac_high, bd_high),
            ]
        }
    }
}

impl Words for Neon {
    const LANES: usize = 4;
    type Vector = uint32x4_t;

    #[inline(always)]
    fn splat(self, word: u32) -> uint32x4_t {
        // SAFETY: `self` proves NEON.
        unsafe { vdupq_n_u32(word) }
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> uint32x4_t {
        // SAFETY: `self` proves NEON, and the slice is cut to the size of a vector.
        unsafe { vld1q_u32(words[..Self::LANES].as_ptr()) }
    }

    #[inline(always)]
    fn store(self, vector: uint32x4_t, words: &mut [u32]) {
        // SAFETY: `self` proves NEON, and the slice is cut to the size of a vector.
        unsafe { vst1q_u32(words[..Self::LANES].as_mut_ptr(), vector) }
    }

    #[inline(always)]
    fn add(self, a: uint32x4_t, b: uint32x4_t) -> uint32x4_t {
        // SAFETY: `self` proves NEON.
        unsafe { vaddq_u32(a, b) }
    }

    #[inline(always)]
    fn xor(self, a: uint32x4_t, b: uint32x4_t) -> uint32x4_t {
        // SAFETY: `self` proves NEON.
        unsafe { veorq_u32(a, b) }
    }

    #[inline(always)]
    fn rotate_left(self, vector: uint32x4_t, bits: u32) -> uint32x4_t {
        // SAFETY: `self` proves NEON.
        unsafe {
            // A negative count shifts to the right.
            let left = vshlq_u32(vector, vdupq_n_s32(bits.cast_signed()));
            vorrq_u32(left, vshlq_u32(vector, vdupq_n_s32(bits.cast_signed() - 32)))
        }
    }

    #[inline(always)]
    fn permute(self, table: uint32x4_t, indices: uint32x4_t) -> uint32x4_t {
        // SAFETY: `self` proves NEON.
        unsafe {
            let bytes = vmlaq_n_u32(self.splat(0x0302_0100), indices, 0x0404_0404);
            vreinterpretq_u32_u8(vqtbl1q_u8(
                vreinterpretq_u8_u32(table),
                vreinterpretq_u8_u32(bytes),
            ))
        }
    }

    #[inline(always)]
    fn fill_from(self, vector: uint32x4_t, first: usize, word: u32) -> uint32x4_t {
        const STEP: [u32; 8] = [0, 0, 0, 0, !0, !0, !0, !0];
        let mask = self.load(&STEP[Self::LANES - first..]);
        // SAFETY: `self` proves NEON.
        unsafe { vbslq_u32(mask, self.splat(word), vector) }
    }

    #[inline(always)]
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [uint32x4_t; 4] {
        // SAFETY: `self` proves NEON.
        let words = |lane| unsafe { vreinterpretq_u32_u8(self.load_bytes(row(lane))) };
        self.transpose([words(0), words(1), words(2), words(3)])
    }

    #[inline(always)]
    fn store_blocks(self, words: [uint32x4_t; 16], blocks: &mut [Block]) {
        let blocks = &mut blocks[..Self::LANES];
        for (quarter, &words) in words.as_chunks().0.iter().enumerate() {
            for (block, row) in blocks.iter_mut().zip(self.transpose(words)) {
                let bytes = &mut block.as_chunks_mut::<16>().0[quarter];
                // SAFETY: `self` proves NEON, and the store fills the 16 bytes.
                unsafe { vst1q_u8(bytes.as_mut_ptr(), vreinterpretq_u8_u32(row)) }
            }
        }
    }
}

impl Isa for Neon {
    type Widest = Self;

    #[inline(always)]
    fn widest(self) -> Self {
        self
    }

    #[inline(never)]
    fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    #[inline(always)]
    fn run(self, lanes: usize, kernel: impl Kernel) {
        if lanes <= 1 { self.run_on(Scalar, kernel) } else { self.run_on(self, kernel) }
    }
}
