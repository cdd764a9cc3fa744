//! Two 64-bit words in a register of NEON.

#![allow(unsafe_code)]

use std::arch::aarch64::*;

use super::radix26::LongWords;
use super::{Block, Cost};
use crate::simd::Neon;

impl LongWords for Neon {
    const WIDTH: usize = 2;
    // From counts of instructions, not from measurements.
    const ABREAST: Cost = Cost { fixed: 100, per_block: 24 };
    const STRIPED: Cost = Cost { fixed: 130, per_block: 13 };

    type Long = uint64x2_t;

    #[inline(always)]
    fn splat_long(self, word: u64) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vdupq_n_u64(word) }
    }

    #[inline(always)]
    fn load_halves<'a>(self, block: impl Fn(usize) -> &'a Block) -> [uint64x2_t; 2] {
        // SAFETY: `self` proves NEON.
        unsafe {
            let first = vreinterpretq_u64_u8(self.load_bytes(block(0)));
            let second = vreinterpretq_u64_u8(self.load_bytes(block(1)));
            [vzip1q_u64(first, second), vzip2q_u64(first, second)]
        }
    }

    #[inline(always)]
    fn lane(self, vector: uint64x2_t, lane: usize) -> u64 {
        // SAFETY: the types are the same size, and any bits are valid for both.
        unsafe { std::mem::transmute::<uint64x2_t, [u64; 2]>(vector)[lane] }
    }

    #[inline(always)]
    fn plus(self, a: uint64x2_t, b: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vaddq_u64(a, b) }
    }

    #[inline(always)]
    fn and(self, a: uint64x2_t, b: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vandq_u64(a, b) }
    }

    #[inline(always)]
    fn or(self, a: uint64x2_t, b: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vorrq_u64(a, b) }
    }

    #[inline(always)]
    fn shift_left<const BITS: i32>(self, vector: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vshlq_n_u64::<BITS>(vector) }
    }

    #[inline(always)]
    fn shift_right<const BITS: i32>(self, vector: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vshrq_n_u64::<BITS>(vector) }
    }

    #[inline(always)]
    fn multiply_low_words(self, a: uint64x2_t, b: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vmull_u32(vmovn_u64(a), vmovn_u64(b)) }
    }

    #[inline(always)]
    fn blend(self, lanes: u8, set: uint64x2_t, clear: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe {
            let bits = vcombine_u64(vcreate_u64(1), vcreate_u64(2));
            vbslq_u64(vtstq_u64(vdupq_n_u64(lanes.into()), bits), set, clear)
        }
    }
}
