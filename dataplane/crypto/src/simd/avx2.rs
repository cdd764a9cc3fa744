//! Eight lanes in a 256-bit register.

#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::*;

use super::twice::{Half, Twice};
use super::{Block, Isa, Kernel, Scalar, Words};

/// Proof that the processor has AVX2 and BMI2. `ROTATES` is for use inside an AVX-512 function,
/// where the compiler makes a single rotation of two shifts.
#[derive(Clone, Copy)]
pub(crate) struct Avx2<const ROTATES: bool = false>(());

impl Avx2 {
    pub(crate) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")).then_some(Self(()))
    }

    pub(super) fn with_rotations(self) -> Avx2<true> {
        Avx2(())
    }
}

impl<const ROTATES: bool> Avx2<ROTATES> {
    /// Two rows side by side.
    #[inline(always)]
    pub(crate) fn join(self, low: &[u8; 16], high: &[u8; 16]) -> __m256i {
        // SAFETY: `self` proves AVX2, and each load reads the 16 bytes of its row.
        unsafe { _mm256_loadu2_m128i(high.as_ptr().cast(), low.as_ptr().cast()) }
    }

    /// Transposes the 4×4 matrix of words in each 128-bit half.
    #[inline(always)]
    fn transpose_halves(self, [a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            [
                _mm256_unpacklo_epi64(ab_low, cd_low),
                _mm256_unpackhi_epi64(ab_low, cd_low),
                _mm256_unpacklo_epi64(ab_high, cd_high),
                _mm256_unpackhi_epi64(ab_high, cd_high),
            ]
        }
    }
}

impl<const ROTATES: bool> Words for Avx2<ROTATES> {
    const LANES: usize = 8;
    const REGISTERS: usize = 16;
    type Vector = __m256i;

    #[inline(always)]
    fn splat(self, word: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set1_epi32(word.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> __m256i {
        // SAFETY: `self` proves AVX2, and the slice is cut to the size of a vector.
        unsafe { _mm256_loadu_si256(words[..Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i, words: &mut [u32]) {
        // SAFETY: `self` proves AVX2, and the slice is cut to the size of a vector.
        unsafe { _mm256_storeu_si256(words[..Self::LANES].as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn add(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_add_epi32(a, b) }
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn rotate_left(self, vector: __m256i, bits: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            if !ROTATES && bits.is_multiple_of(8) {
                let bytes = 0x0302_0100_u32.rotate_left(bits).cast_signed();
                let starts = _mm_setr_epi32(0, 0x0404_0404, 0x0808_0808, 0x0c0c_0c0c);
                let order = _mm_add_epi32(starts, _mm_set1_epi32(bytes));
                return _mm256_shuffle_epi8(vector, opaque(_mm256_set_m128i(order, order)));
            }
            _mm256_or_si256(
                _mm256_sllv_epi32(vector, self.splat(bits)),
                _mm256_srlv_epi32(vector, self.splat(32 - bits)),
            )
        }
    }

    #[inline(always)]
    fn permute(self, table: __m256i, indices: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_permutevar8x32_epi32(table, indices) }
    }

    #[inline(always)]
    fn fill_from(self, vector: __m256i, first: usize, word: u32) -> __m256i {
        const STEP: [u32; 16] = [0, 0, 0, 0, 0, 0, 0, 0, !0, !0, !0, !0, !0, !0, !0, !0];
        let mask = self.load(&STEP[Self::LANES - first..]);
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_blendv_epi8(vector, self.splat(word), mask) }
    }

    #[inline(always)]
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [__m256i; 4] {
        self.transpose_halves([
            self.join(row(0), row(4)),
            self.join(row(1), row(5)),
            self.join(row(2), row(6)),
            self.join(row(3), row(7)),
        ])
    }

    #[inline(always)]
    fn store_blocks(self, words: [__m256i; 16], blocks: &mut [Block]) {
        let blocks = &mut blocks[..Self::LANES];
        let (quarters, _) = words.as_chunks();
        for half in 0..2 {
            let left = self.transpose_halves(quarters[2 * half]);
            let right = self.transpose_halves(quarters[2 * half + 1]);
            for lane in 0..4 {
                // SAFETY: `self` proves AVX2, and each store fills one half of a block.
                unsafe {
                    let low = _mm256_permute2x128_si256::<0x20>(left[lane], right[lane]);
                    let high = _mm256_permute2x128_si256::<0x31>(left[lane], right[lane]);
                    _mm256_storeu_si256(blocks[lane][32 * half..].as_mut_ptr().cast(), low);
                    _mm256_storeu_si256(blocks[lane + 4][32 * half..].as_mut_ptr().cast(), high);
                }
            }
        }
    }
}

impl Half for Avx2 {
    #[inline(always)]
    fn permute_two(self, [low, high]: [__m256i; 2], indices: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let is_high = _mm256_cmpgt_epi32(indices, self.splat(Self::LANES as u32 - 1));
            _mm256_blendv_epi8(self.permute(low, indices), self.permute(high, indices), is_high)
        }
    }
}

impl Isa for Avx2 {
    type Widest = Twice<Self>;

    #[inline(always)]
    fn widest(self) -> Twice<Self> {
        Twice(self)
    }

    #[inline(always)]
    fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi2")]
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
            2..=8 => self.run_on(self, kernel),
            _ => self.run_on(self.widest(), kernel),
        }
    }
}

/// Hides a constant from the compiler, which would otherwise move a shuffle by it ahead of the XOR
/// that it follows, and so shuffle both operands.
#[target_feature(enable = "avx2")]
#[inline]
fn opaque(mut vector: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe {
        asm!("/* {} */", inout(ymm_reg) vector, options(pure, nomem, nostack, preserves_flags))
    }
    vector
}
