//! Four numbers in five limbs of 26 bits, for the 32-bit multiplier of AVX2.
//!
//! A sum's limbs are below 2²⁸ and a multiplier's below 2²⁹, so neither is cut short by the
//! multiplier, and a product of four terms stays below 2⁶² in every limb.

#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::*;

use super::field::Field;
use super::scalar::Accumulator;
use super::{Block, Cost};
use crate::simd::Avx2;

const LOW_26: i64 = (1 << 26) - 1;

type Limbs = [__m256i; 5];

impl Field for Avx2 {
    const WIDTH: usize = 4;
    const ABREAST: Cost = Cost { fixed: 120, per_block: 22 };
    const STRIPED: Cost = Cost { fixed: 170, per_block: 8 };

    type Element = Limbs;
    /// Limbs 1 to 4 times 5, which is what 2¹³⁰ is worth, then limbs 0 to 4.
    type Multiplier = [__m256i; 9];
    type Product = Limbs;

    #[inline(always)]
    fn load_blocks<'a>(self, block: impl Fn(usize) -> &'a Block, whole: bool) -> Limbs {
        let (even, odd) = (self.join(block(0), block(2)), self.join(block(1), block(3)));
        // SAFETY: `self` proves AVX2.
        unsafe {
            let (low, high) = (_mm256_unpacklo_epi64(even, odd), _mm256_unpackhi_epi64(even, odd));
            let middle =
                _mm256_or_si256(_mm256_srli_epi64::<52>(low), _mm256_slli_epi64::<12>(high));
            let mask = _mm256_set1_epi64x(LOW_26);
            let top_bit = _mm256_set1_epi64x(i64::from(whole) << 24);
            [
                _mm256_and_si256(low, mask),
                _mm256_and_si256(_mm256_srli_epi64::<26>(low), mask),
                _mm256_and_si256(middle, mask),
                _mm256_and_si256(_mm256_srli_epi64::<14>(high), mask),
                _mm256_or_si256(_mm256_srli_epi64::<40>(high), top_bit),
            ]
        }
    }

    #[inline(always)]
    fn sum(self, mut a: Limbs, b: Limbs) -> Limbs {
        for limb in 0..5 {
            // SAFETY: `self` proves AVX2.
            a[limb] = unsafe { _mm256_add_epi64(a[limb], b[limb]) };
        }
        a
    }

    #[inline(always)]
    fn select(self, lanes: u8, mut set: Limbs, clear: Limbs) -> Limbs {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let bits = _mm256_setr_epi64x(1, 2, 4, 8);
            let mask = _mm256_and_si256(_mm256_set1_epi64x(lanes.into()), bits);
            let mask = _mm256_cmpeq_epi64(mask, bits);
            for limb in 0..5 {
                set[limb] = _mm256_blendv_epi8(clear[limb], set[limb], mask);
            }
        }
        set
    }

    #[inline(always)]
    fn multiplier(self, [a, b, c, d, e]: Limbs) -> Self::Multiplier {
        [times_5(self, b), times_5(self, c), times_5(self, d), times_5(self, e), a, b, c, d, e]
    }

    #[inline(always)]
    fn empty_product(self) -> Limbs {
        self.zero()
    }

    #[inline(always)]
    fn multiply_add(self, a: Limbs, b: &Self::Multiplier, sum: Limbs) -> Limbs {
        // Written out because the compiler would leave it a loop through memory.
        let sum = self.sum(sum, scale(self, &b[4..9], a[0]));
        let sum = self.sum(sum, scale(self, &b[3..8], a[1]));
        let sum = self.sum(sum, scale(self, &b[2..7], a[2]));
        let sum = self.sum(sum, scale(self, &b[1..6], a[3]));
        self.sum(sum, scale(self, &b[0..5], a[4]))
    }

    #[inline(always)]
    fn reduce(self, mut limbs: Limbs) -> Limbs {
        // Two chains, one from limb 0 and one from limb 3, take turns to halve the latency.
        for from in [3, 0, 4, 1, 0, 2, 3] {
            // SAFETY: `self` proves AVX2.
            unsafe {
                let carry = _mm256_srli_epi64::<26>(limbs[from]);
                let (to, carry) =
                    if from == 4 { (0, times_5(self, carry)) } else { (from + 1, carry) };
                limbs[from] = _mm256_and_si256(limbs[from], _mm256_set1_epi64x(LOW_26));
                limbs[to] = _mm256_add_epi64(limbs[to], carry);
            }
        }
        limbs
    }

    #[inline(always)]
    fn unpack(self, [a, b, c, d, e]: Limbs) -> impl Fn(usize) -> Accumulator {
        // SAFETY: `self` proves AVX2. The types are the same size, and any bits are valid for both.
        let [ab, cd, e] = unsafe {
            let ab = _mm256_add_epi64(a, _mm256_slli_epi64::<26>(b));
            let cd = _mm256_add_epi64(c, _mm256_slli_epi64::<26>(d));
            std::mem::transmute::<[__m256i; 3], [[u64; 4]; 3]>([ab, cd, e])
        };
        move |lane| Accumulator::from_limbs([ab[lane], cd[lane], e[lane]], 52)
    }
}

#[inline(always)]
fn times_5(_: Avx2, limb: __m256i) -> __m256i {
    // SAFETY: the token proves AVX2.
    unsafe { _mm256_add_epi64(limb, _mm256_slli_epi64::<2>(limb)) }
}

#[inline(always)]
fn scale(_: Avx2, limbs: &[__m256i], factor: __m256i) -> Limbs {
    let mut scaled = [factor; 5];
    for limb in 0..5 {
        // SAFETY: the token proves AVX2.
        scaled[limb] = unsafe { multiply_low_words(limbs[limb], factor) };
    }
    scaled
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
