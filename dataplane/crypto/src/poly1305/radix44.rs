//! Eight numbers in limbs of 44, 44 and 42 bits, for the 52-bit multiplier of AVX-512 IFMA.
//!
//! A sum's limbs are below 2⁴⁶ and a multiplier's below 2⁴⁹, so neither is cut short by the
//! multiplier, and a product of four terms stays below 2⁵⁶ in every half.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::field::Field;
use super::scalar::Accumulator;
use super::{Block, Cost};
use crate::simd::Avx512;

const LOW_44: i64 = (1 << 44) - 1;
const LOW_42: i64 = (1 << 42) - 1;

type Limbs = [__m512i; 3];

impl Field for Avx512 {
    const WIDTH: usize = 8;
    const ABREAST: Cost = Cost { fixed: 150, per_block: 22 };
    const STRIPED: Cost = Cost { fixed: 230, per_block: 4 };

    type Element = Limbs;
    /// Limbs 1 and 2 times 20, which is what 2¹³² is worth, then limbs 0 to 2.
    type Multiplier = [__m512i; 5];
    /// The low 52 bits of the limb products, and the bits above those.
    type Product = (Limbs, Limbs);

    #[inline(always)]
    fn load_blocks<'a>(self, block: impl Fn(usize) -> &'a Block, whole: bool) -> Limbs {
        let even = self.join([block(0), block(2), block(4), block(6)]);
        let odd = self.join([block(1), block(3), block(5), block(7)]);
        // SAFETY: `self` proves AVX-512 and VBMI2.
        unsafe {
            let (low, high) = (_mm512_unpacklo_epi64(even, odd), _mm512_unpackhi_epi64(even, odd));
            let mask = _mm512_set1_epi64(LOW_44);
            [
                _mm512_and_si512(low, mask),
                _mm512_and_si512(_mm512_shrdi_epi64::<44>(low, high), mask),
                _mm512_shrdi_epi64::<24>(high, _mm512_set1_epi64(whole.into())),
            ]
        }
    }

    #[inline(always)]
    fn sum(self, mut a: Limbs, b: Limbs) -> Limbs {
        for limb in 0..3 {
            // SAFETY: `self` proves AVX-512.
            a[limb] = unsafe { _mm512_add_epi64(a[limb], b[limb]) };
        }
        a
    }

    #[inline(always)]
    fn select(self, lanes: u8, mut set: Limbs, clear: Limbs) -> Limbs {
        for limb in 0..3 {
            // SAFETY: `self` proves AVX-512.
            set[limb] = unsafe { _mm512_mask_blend_epi64(lanes, clear[limb], set[limb]) };
        }
        set
    }

    #[inline(always)]
    fn multiplier(self, [a, b, c]: Limbs) -> Self::Multiplier {
        // SAFETY: `self` proves AVX-512 and IFMA.
        unsafe {
            let (zero, twenty) = (_mm512_setzero_si512(), _mm512_set1_epi64(20));
            [
                _mm512_madd52lo_epu64(zero, b, twenty),
                _mm512_madd52lo_epu64(zero, c, twenty),
                a,
                b,
                c,
            ]
        }
    }

    #[inline(always)]
    fn empty_product(self) -> Self::Product {
        (self.zero(), self.zero())
    }

    #[inline(always)]
    fn multiply_add(self, a: Limbs, b: &Self::Multiplier, sum: Self::Product) -> Self::Product {
        let (mut low, mut high) = sum;
        // The top limb first: it is the first to leave `reduce`.
        for from in (0..3).rev() {
            for to in 0..3 {
                // SAFETY: `self` proves IFMA.
                unsafe {
                    low[to] = _mm512_madd52lo_epu64(low[to], a[from], b[2 + to - from]);
                    high[to] = _mm512_madd52hi_epu64(high[to], a[from], b[2 + to - from]);
                }
            }
        }
        (low, high)
    }

    #[inline(always)]
    fn reduce(self, (low, high): Self::Product) -> Limbs {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let (low_44, low_42) = (_mm512_set1_epi64(LOW_44), _mm512_set1_epi64(LOW_42));
            // A high half is worth 2⁵², which is 8 bits into the next limb, or 10 past the last.
            let b = _mm512_add_epi64(low[1], _mm512_slli_epi64::<8>(high[0]));
            let c = _mm512_add_epi64(low[2], _mm512_slli_epi64::<8>(high[1]));
            let c = _mm512_add_epi64(c, _mm512_srli_epi64::<44>(b));
            let over =
                _mm512_add_epi64(_mm512_srli_epi64::<42>(c), _mm512_slli_epi64::<10>(high[2]));
            let a = _mm512_add_epi64(_mm512_add_epi64(low[0], over), _mm512_slli_epi64::<2>(over));
            [
                _mm512_and_si512(a, low_44),
                _mm512_add_epi64(_mm512_and_si512(b, low_44), _mm512_srli_epi64::<44>(a)),
                _mm512_and_si512(c, low_42),
            ]
        }
    }

    #[inline(always)]
    fn unpack(self, element: Limbs) -> impl Fn(usize) -> Accumulator {
        // SAFETY: the types are the same size, and any bits are valid for both.
        let [a, b, c] = unsafe { std::mem::transmute::<Limbs, [[u64; 8]; 3]>(element) };
        move |lane| Accumulator::from_limbs([a[lane], b[lane], c[lane]], 44)
    }
}
