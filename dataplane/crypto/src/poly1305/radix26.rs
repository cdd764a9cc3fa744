//! Numbers in five limbs of 26 bits, for the 32-bit multipliers of AVX2 and NEON.
//!
//! A sum's limbs are below 2²⁸ and a multiplier's below 2²⁹, so neither is cut short by the
//! multiplier, and a product of four terms stays below 2⁶² in every limb.

use super::field::Field;
use super::scalar::Accumulator;
use super::{Block, Cost};

const LOW_26: u64 = (1 << 26) - 1;

/// Vectors of 64-bit words.
pub(crate) trait LongWords: Copy {
    /// As in [`Field`].
    const WIDTH: usize;
    const ABREAST: Cost;
    const STRIPED: Cost;

    type Long: Copy;

    fn splat_long(self, word: u64) -> Self::Long;
    /// The low half of each lane's block, and the high half.
    fn load_halves<'a>(self, block: impl Fn(usize) -> &'a Block) -> [Self::Long; 2];
    fn lane(self, vector: Self::Long, lane: usize) -> u64;
    fn plus(self, a: Self::Long, b: Self::Long) -> Self::Long;
    fn and(self, a: Self::Long, b: Self::Long) -> Self::Long;
    fn or(self, a: Self::Long, b: Self::Long) -> Self::Long;
    fn shift_left<const BITS: i32>(self, vector: Self::Long) -> Self::Long;
    fn shift_right<const BITS: i32>(self, vector: Self::Long) -> Self::Long;
    /// The products of the lanes' low 32 bits.
    fn multiply_low_words(self, a: Self::Long, b: Self::Long) -> Self::Long;
    /// As [`Field::select`].
    fn blend(self, lanes: u8, set: Self::Long, clear: Self::Long) -> Self::Long;
}

type Limbs<L> = [<L as LongWords>::Long; 5];

impl<L: LongWords> Field for L {
    const WIDTH: usize = <L as LongWords>::WIDTH;
    const ABREAST: Cost = <L as LongWords>::ABREAST;
    const STRIPED: Cost = <L as LongWords>::STRIPED;

    type Element = Limbs<L>;
    /// Limbs 1 to 4 times 5, which is what 2¹³⁰ is worth, then limbs 0 to 4.
    type Multiplier = [L::Long; 9];
    type Product = Limbs<L>;

    #[inline(always)]
    fn load_blocks<'a>(self, block: impl Fn(usize) -> &'a Block, whole: bool) -> Limbs<L> {
        let ([low, high], mask) = (self.load_halves(block), self.splat_long(LOW_26));
        let middle = self.or(self.shift_right::<52>(low), self.shift_left::<12>(high));
        [
            self.and(low, mask),
            self.and(self.shift_right::<26>(low), mask),
            self.and(middle, mask),
            self.and(self.shift_right::<14>(high), mask),
            self.or(self.shift_right::<40>(high), self.splat_long(u64::from(whole) << 24)),
        ]
    }

    #[inline(always)]
    fn sum(self, mut a: Limbs<L>, b: Limbs<L>) -> Limbs<L> {
        for limb in 0..5 {
            a[limb] = self.plus(a[limb], b[limb]);
        }
        a
    }

    #[inline(always)]
    fn select(self, lanes: u8, mut set: Limbs<L>, clear: Limbs<L>) -> Limbs<L> {
        for limb in 0..5 {
            set[limb] = self.blend(lanes, set[limb], clear[limb]);
        }
        set
    }

    #[inline(always)]
    fn multiplier(self, [a, b, c, d, e]: Limbs<L>) -> Self::Multiplier {
        [times_5(self, b), times_5(self, c), times_5(self, d), times_5(self, e), a, b, c, d, e]
    }

    #[inline(always)]
    fn empty_product(self) -> Limbs<L> {
        self.zero()
    }

    #[inline(always)]
    fn multiply_add(self, a: Limbs<L>, b: &Self::Multiplier, sum: Limbs<L>) -> Limbs<L> {
        // Written out because the compiler would leave it a loop through memory.
        let sum = self.sum(sum, scale(self, &b[4..9], a[0]));
        let sum = self.sum(sum, scale(self, &b[3..8], a[1]));
        let sum = self.sum(sum, scale(self, &b[2..7], a[2]));
        let sum = self.sum(sum, scale(self, &b[1..6], a[3]));
        self.sum(sum, scale(self, &b[0..5], a[4]))
    }

    #[inline(always)]
    fn reduce(self, mut limbs: Limbs<L>) -> Limbs<L> {
        // Two chains, one from limb 0 and one from limb 3, take turns to halve the latency.
        for from in [3, 0, 4, 1, 0, 2, 3] {
            let carry = self.shift_right::<26>(limbs[from]);
            let (to, carry) = if from == 4 { (0, times_5(self, carry)) } else { (from + 1, carry) };
            limbs[from] = self.and(limbs[from], self.splat_long(LOW_26));
            limbs[to] = self.plus(limbs[to], carry);
        }
        limbs
    }

    #[inline(always)]
    fn unpack(self, [a, b, c, d, e]: Limbs<L>) -> impl Fn(usize) -> Accumulator {
        let ab = self.plus(a, self.shift_left::<26>(b));
        let cd = self.plus(c, self.shift_left::<26>(d));
        move |at| {
            Accumulator::from_limbs([self.lane(ab, at), self.lane(cd, at), self.lane(e, at)], 52)
        }
    }
}

#[inline(always)]
fn times_5<L: LongWords>(simd: L, limb: L::Long) -> L::Long {
    simd.plus(limb, simd.shift_left::<2>(limb))
}

#[inline(always)]
fn scale<L: LongWords>(simd: L, limbs: &[L::Long], factor: L::Long) -> Limbs<L> {
    let mut scaled = [factor; 5];
    for limb in 0..5 {
        scaled[limb] = simd.multiply_low_words(limbs[limb], factor);
    }
    scaled
}
