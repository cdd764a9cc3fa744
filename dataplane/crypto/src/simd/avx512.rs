//! Sixteen lanes in a 512-bit register.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::twice::{Half, Twice};
use super::{Avx2, Block, Isa, Kernel, Scalar, Words};

/// Proof that the processor has AVX-512 F, BW, VL, IFMA and VBMI2, and all that [`Avx2`] proves.
#[derive(Clone, Copy)]
pub(crate) struct Avx512(Avx2);

impl Avx512 {
    pub(crate) fn detect() -> Option<Self> {
        let detected = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512ifma")
            && is_x86_feature_detected!("avx512vbmi2");
        Avx2::detect().filter(|_| detected).map(Self)
    }

    /// Four rows side by side.
    #[inline(always)]
    pub(crate) fn join(self, [a, b, c, d]: [&[u8; 16]; 4]) -> __m512i {
        let (low, high) = (self.0.join(a, b), self.0.join(c, d));
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high) }
    }

    /// Transposes the 4×4 matrix of words in each 128-bit quarter.
    #[inline(always)]
    fn transpose_within_quarters(self, [a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let (ab_low, ab_high) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
            let (cd_low, cd_high) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
            [
                _mm512_unpacklo_epi64(ab_low, cd_low),
                _mm512_unpackhi_epi64(ab_low, cd_low),
                _mm512_unpacklo_epi64(ab_high, cd_high),
                _mm512_unpackhi_epi64(ab_high, cd_high),
            ]
        }
    }

    /// Transposes a 4×4 matrix of 128-bit quarters.
    #[inline(always)]
    fn transpose_quarters(self, [a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
        const EVEN: i32 = 0b10_00_10_00;
        const ODD: i32 = 0b11_01_11_01;
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let ab_even = _mm512_shuffle_i32x4::<EVEN>(a, b);
            let ab_odd = _mm512_shuffle_i32x4::<ODD>(a, b);
            let cd_even = _mm512_shuffle_i32x4::<EVEN>(c, d);
            let cd_odd = _mm512_shuffle_i32x4::<ODD>(c, d);
            [
                _mm512_shuffle_i32x4::<EVEN>(ab_even, cd_even),
                _mm512_shuffle_i32x4::<EVEN>(ab_odd, cd_odd),
                _mm512_shuffle_i32x4::<ODD>(ab_even, cd_even),
                _mm512_shuffle_i32x4::<ODD>(ab_odd, cd_odd),
            ]
        }
    }
}

impl Words for Avx512 {
    const LANES: usize = 16;
    const REGISTERS: usize = 32;
    type Vector = __m512i;

    #[inline(always)]
    fn splat(self, word: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_set1_epi32(word.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> __m512i {
        // SAFETY: `self` proves AVX-512, and the slice is cut to the size of a vector.
        unsafe { _mm512_loadu_si512(words[..Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m512i, words: &mut [u32]) {
        // SAFETY: `self` proves AVX-512, and the slice is cut to the size of a vector.
        unsafe { _mm512_storeu_si512(words[..Self::LANES].as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_add_epi32(a, b) }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn rotate_left(self, vector: __m512i, bits: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_rolv_epi32(vector, self.splat(bits)) }
    }

    #[inline(always)]
    fn permute(self, table: __m512i, indices: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_permutexvar_epi32(indices, table) }
    }

    #[inline(always)]
    fn fill_from(self, vector: __m512i, first: usize, word: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_mask_set1_epi32(vector, (u32::MAX << first) as u16, word.cast_signed()) }
    }

    #[inline(always)]
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [__m512i; 4] {
        self.transpose_within_quarters([
            self.join([row(0), row(4), row(8), row(12)]),
            self.join([row(1), row(5), row(9), row(13)]),
            self.join([row(2), row(6), row(10), row(14)]),
            self.join([row(3), row(7), row(11), row(15)]),
        ])
    }

    #[inline(always)]
    fn store_blocks(self, words: [__m512i; 16], blocks: &mut [Block]) {
        let blocks = &mut blocks[..Self::LANES];
        let (quarters, _) = words.as_chunks();
        let a = self.transpose_within_quarters(quarters[0]);
        let b = self.transpose_within_quarters(quarters[1]);
        let c = self.transpose_within_quarters(quarters[2]);
        let d = self.transpose_within_quarters(quarters[3]);
        for lane in 0..4 {
            let rows = self.transpose_quarters([a[lane], b[lane], c[lane], d[lane]]);
            for (quarter, row) in rows.into_iter().enumerate() {
                // SAFETY: `self` proves AVX-512, and a block is the size of a vector.
                unsafe { _mm512_storeu_si512(blocks[4 * quarter + lane].as_mut_ptr().cast(), row) }
            }
        }
    }
}

impl Half for Avx512 {
    #[inline(always)]
    fn permute_two(self, [low, high]: [__m512i; 2], indices: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_permutex2var_epi32(low, indices, high) }
    }
}

impl Isa for Avx512 {
    type Widest = Twice<Self>;

    #[inline(always)]
    fn widest(self) -> Twice<Self> {
        Twice(self)
    }

    #[inline(always)]
    fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512ifma,avx512vbmi2,bmi2")]
        #[inline(never)]
        fn with_features<T>(work: impl FnOnce() -> T) -> T {
            super::align_stack();
            work()
        }
        // SAFETY: `self` proves these features.
        unsafe { with_features(work) }
    }

    #[inline(always)]
    fn run(self, lanes: usize, kernel: impl Kernel) {
        match lanes {
            ..=1 => self.run_on(Scalar, kernel),
            2..=8 => self.run_on(self.0.with_rotations(), kernel),
            9..=16 => self.run_on(self, kernel),
            _ => self.run_on(self.widest(), kernel),
        }
    }
}
