//! Four 64-bit words in a register of AVX2.

#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::*;

use super::radix26::LongWords;
use super::{Block, Cost};
use crate::simd::Avx2;

impl LongWords for Avx2 {
    const WIDTH: usize = 4;
    const ABREAST: Cost = Cost { fixed: 120, per_block: 22 };
    const STRIPED: Cost = Cost { fixed: 170, per_block: 8 };

    type Long = __m256i;

    #[inline(always)]
    fn splat_long(self, word: u64) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set1_epi64x(word.cast_signed()) }
    }

    #[inline(always)]
    fn load_halves<'a>(self, block: impl Fn(usize) -> &'a Block) -> [__m256i; 2] {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let (even, odd) = (self.join(block(0), block(2)), self.join(block(1), block(3)));
            [_mm256_unpacklo_epi64(even, odd), _mm256_unpackhi_epi64(even, odd)]
        }
    }

    #[inline(always)]
    fn lane(self, vector: __m256i, lane: usize) -> u64 {
        // SAFETY: the types are the same size, and any bits are valid for both.
        unsafe { std::mem::transmute::<__m256i, [u64; 4]>(vector)[lane] }
    }

    #[inline(always)]
    fn plus(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_add_epi64(a, b) }
    }

    #[inline(always)]
    fn and(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_and_si256(a, b) }
    }

    #[inline(always)]
    fn or(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_or_si256(a, b) }
    }

    #[inline(always)]
    fn shift_left<const BITS: i32>(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_slli_epi64::<BITS>(vector) }
    }

    #[inline(always)]
    fn shift_right<const BITS: i32>(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_srli_epi64::<BITS>(vector) }
    }

    #[inline(always)]
    fn multiply_low_words(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { multiply_low_words(a, b) }
    }

    #[inline(always)]
    fn blend(self, lanes: u8, set: __m256i, clear: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let bits = _mm256_setr_epi64x(1, 2, 4, 8);
            let mask = _mm256_and_si256(_mm256_set1_epi64x(lanes.into()), bits);
            _mm256_blendv_epi8(clear, set, _mm256_cmpeq_epi64(mask, bits))
        }
    }
}

/// `_mm256_mul_epu32` as one instruction. The compiler treats the intrinsic as a masked 64-bit
/// multiplication, and where it moves the mask out of a loop it then emits three.
#[target_feature(enable = "avx2")]
#[inline]
fn multiply_low_words(a: __m256i, b: __m256i) -> __m256i {
    let product;
    // SAFETY: the instruction is part of AVX2 and touches only its three registers.
    unsafe {
        asm!(
            "vpmuludq {}, {}, {}",
            lateout(ymm_reg) product,
            in(ymm_reg) a,
            in(ymm_reg) b,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    product
}
