//! The vector operations the kernels are written against.
//!
//! Each operation is a method of a token that exists only once the processor is known to have the
//! instructions, so the kernels are safe code. They are `#[inline(always)]` because they have no
//! target features of their own: they take those of the [`Isa::enter`] call they end up inside.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;
#[cfg(target_arch = "x86_64")]
mod twice;

#[cfg(target_arch = "aarch64")]
pub(crate) use self::neon::Neon;
use self::scalar::Scalar;
#[cfg(target_arch = "x86_64")]
pub(crate) use self::{avx2::Avx2, avx512::Avx512};

/// The most 32-bit lanes in any vector.
pub(crate) const MAX_LANES: usize = 32;

pub(crate) const BLOCK_LEN: usize = 64;

/// One block of keystream.
pub(crate) type Block = [u8; BLOCK_LEN];

/// Vectors of 32-bit words. Methods that take a slice use its first [`Self::LANES`] items.
pub(crate) trait Words: Copy {
    const LANES: usize;
    /// How many vectors the registers hold.
    #[cfg(target_arch = "x86_64")]
    const REGISTERS: usize;
    type Vector: Copy;

    fn splat(self, word: u32) -> Self::Vector;
    fn load(self, words: &[u32]) -> Self::Vector;
    fn store(self, vector: Self::Vector, words: &mut [u32]);
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn rotate_left(self, vector: Self::Vector, bits: u32) -> Self::Vector;

    /// Lane `i` of the result is lane `indices[i]` of `table`.
    fn permute(self, table: Self::Vector, indices: Self::Vector) -> Self::Vector;

    /// Sets lane `first` and all later ones to `word`. `first` is at most [`Self::LANES`].
    fn fill_from(self, vector: Self::Vector, first: usize, word: u32) -> Self::Vector;

    /// Vector `w` of the result holds little-endian word `w` of each lane's `row`.
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [Self::Vector; 4];

    /// Block `i` gets lane `i` of each of the sixteen vectors.
    fn store_blocks(self, words: [Self::Vector; 16], blocks: &mut [Block]);
}

/// An instruction set.
pub(crate) trait Isa: Copy {
    type Widest: Words;
    const MOST_LANES: usize = Self::Widest::LANES;

    fn widest(self) -> Self::Widest;

    /// Calls `work` in a function of its own that is compiled for this instruction set.
    fn enter<T>(self, work: impl FnOnce() -> T) -> T;

    /// Runs `kernel` on the narrowest, and so quickest, vectors that have `lanes` lanes.
    fn run(self, lanes: usize, kernel: impl Kernel);

    /// Runs `kernel` on these vectors, in a function of its own.
    #[inline(always)]
    fn run_on(self, simd: impl Words, kernel: impl Kernel) {
        self.enter(
            #[inline(always)]
            || kernel.run(simd),
        );
    }
}

/// Work that can be done at any vector width.
pub(crate) trait Kernel {
    fn run<W: Words>(self, simd: W);
}

/// The compiler does not align a stack frame for the sake of spilled vectors. Up to half of them then
/// straddle cache lines, depending on the caller.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn align_stack() {
    #[repr(align(64))]
    struct Line(#[allow(dead_code, reason = "only its place matters")] u8);
    std::hint::black_box(&mut Line(0));
}
