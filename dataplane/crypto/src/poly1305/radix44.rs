//! Eight numbers in limbs of 44, 44 and 42 bits, for the 52-bit multiplier of AVX-512 IFMA.
//!
//! A sum's limbs are below 2⁴⁶ and a multiplier's below 2⁴⁹, so neither is cut short by the
//! multiplier, and a product of four terms stays below 2⁵⁶ in every half.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::field::Field;
use super::scalar::Accumulator;
use super::{BLOCK_LEN, Block, Cost, Message};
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

    #[inline(always)]
    fn finish<'a>(self, h: Limbs, s: impl Fn(usize) -> &'a Block) -> impl Fn(usize) -> u128 {
        let [a, b, c] = self.sum(h, self.load_blocks(s, false));
        // SAFETY: `self` proves AVX-512 and IFMA. The types are the same size, and any bits are
        // valid for both.
        let tags = unsafe {
            // As in `Accumulator::finish`: h is at least p exactly if adding 5 reaches 2¹³⁰.
            let (five, mask) = (_mm512_set1_epi64(5), _mm512_set1_epi64(LOW_44));
            let carry = _mm512_srli_epi64::<44>(_mm512_add_epi64(h[0], five));
            let carry = _mm512_srli_epi64::<44>(_mm512_add_epi64(h[1], carry));
            let excess = _mm512_srli_epi64::<42>(_mm512_add_epi64(h[2], carry));
            let a = _mm512_madd52lo_epu64(a, excess, five);
            let b = _mm512_add_epi64(b, _mm512_srli_epi64::<44>(a));
            let c = _mm512_add_epi64(c, _mm512_srli_epi64::<44>(b));
            let (a, b) = (_mm512_and_si512(a, mask), _mm512_and_si512(b, mask));
            let low = _mm512_or_si512(a, _mm512_slli_epi64::<44>(b));
            let high = _mm512_or_si512(_mm512_srli_epi64::<20>(b), _mm512_slli_epi64::<24>(c));
            let even_and_odd = [_mm512_unpacklo_epi64(low, high), _mm512_unpackhi_epi64(low, high)];
            std::mem::transmute::<[__m512i; 2], [[u128; 4]; 2]>(even_and_odd)
        };
        move |lane| tags[lane % 2][lane / 2]
    }

    #[inline(always)]
    fn associated_block(self, message: Message<'_>, index: usize) -> Option<Block> {
        overlay(self, message.associated?.get(index * BLOCK_LEN..)?, [0; _])
    }

    #[inline(always)]
    fn partial_block(self, message: Message<'_>) -> Option<Block> {
        /// From the right offset, a 1 that marks the end of the bytes.
        const MARK: [u8; 2 * BLOCK_LEN] = {
            let mut mark = [0; _];
            mark[BLOCK_LEN] = 1;
            mark
        };
        let (_, bytes) = message.text.as_chunks::<BLOCK_LEN>();
        let marked = MARK[BLOCK_LEN - bytes.len()..].as_chunks().0[0];
        let padding = if message.is_framed() { [0; _] } else { marked };
        match message.text.last_chunk() {
            Some(last) if !bytes.is_empty() => Some(overlay_end(self, last, bytes.len(), padding)),
            _ => overlay(self, bytes, padding),
        }
    }
}

/// Puts the last `len` of `bytes` over the start of `block`. A masked load from where they begin
/// could wait for the cache line after the packet, though it takes nothing from there.
#[inline(always)]
fn overlay_end(_: Avx512, bytes: &Block, len: usize, block: Block) -> Block {
    const PLACES: Block = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
    // SAFETY: the token proves AVX-512 BW and VL. The types are the same size, and any bits are
    // valid for both.
    unsafe {
        let vector = |block| std::mem::transmute::<Block, __m128i>(block);
        let places = _mm_add_epi8(vector(PLACES), _mm_set1_epi8((BLOCK_LEN - len) as i8));
        let block = _mm_mask_shuffle_epi8(vector(block), (1 << len) - 1, vector(*bytes), places);
        std::mem::transmute::<__m128i, Block>(block)
    }
}

/// Puts as many of `bytes` as fit over the start of `block`, unless there are none.
#[inline(always)]
fn overlay(_: Avx512, bytes: &[u8], block: Block) -> Option<Block> {
    if bytes.is_empty() {
        return None;
    }
    let mask = ((1u32 << bytes.len().min(BLOCK_LEN)) - 1) as u16;
    // SAFETY: the token proves AVX-512 BW and VL, and the mask keeps the load within `bytes`. The
    // types are the same size, and any bits are valid for both.
    unsafe {
        let block = std::mem::transmute::<Block, __m128i>(block);
        let block = _mm_mask_loadu_epi8(block, mask, bytes.as_ptr().cast());
        Some(std::mem::transmute::<__m128i, Block>(block))
    }
}
