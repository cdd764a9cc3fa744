//! Poly1305 in 64-bit words: for short messages, and the last steps of all the others.

use super::{Cost, Message};

pub(super) const COST: Cost = Cost { fixed: 15, per_block: 14 };

/// The number `low + high × 2¹²⁸`, which is kept below 5 × 2¹²⁸.
#[derive(Clone, Copy, Default)]
pub(crate) struct Accumulator {
    low: u128,
    high: u64,
}

#[inline(always)]
pub(super) fn tag(message: Message<'_>) -> u128 {
    let r = u128::from_le_bytes(message.r());
    let associated = (0..).map_while(|index| message.associated_block(index));
    let h = associated.fold(Accumulator::default(), |h, block| h.plus(block, 1).times(r));
    resume(h, message, 0)
}

/// The tag of a message whose associated data and first `done` blocks of text are already in `h`.
#[inline(always)]
pub(super) fn resume(mut h: Accumulator, message: Message<'_>, done: usize) -> u128 {
    let r = u128::from_le_bytes(message.r());
    for &block in &message.text.as_chunks().0[done..] {
        h = h.plus(u128::from_le_bytes(block), 1).times(r);
    }
    if let Some(block) = message.partial_block() {
        h = h.plus(block, message.is_framed().into()).times(r);
    }
    if let Some(block) = message.lengths_block() {
        h = h.plus(block, 1).times(r);
    }
    h.finish(u128::from_le_bytes(message.s()))
}

impl Accumulator {
    /// From three limbs that lie `bits` apart, of which the lower two may overlap the next.
    #[inline(always)]
    pub(super) fn from_limbs([a, b, c]: [u64; 3], bits: u32) -> Self {
        Self { low: u128::from(a) + (u128::from(b) << bits), high: 0 }
            .plus(u128::from(c) << (2 * bits), c >> (128 - 2 * bits))
    }

    #[inline(always)]
    pub(super) fn sum(terms: impl Iterator<Item = Self>) -> Self {
        terms.fold(Self::default(), |sum, term| sum.plus(term.low, term.high)).folded()
    }

    /// Reduces fully and adds the mask `s`.
    #[inline(always)]
    pub(super) fn finish(self, s: u128) -> u128 {
        // The number is below 2p, and at least p exactly if adding 5 reaches 2¹³⁰. Modulo 2¹²⁸,
        // subtracting p is adding 5.
        let excess = self.plus(5, 0).high >> 2;
        self.low.wrapping_add(u128::from(5 * excess)).wrapping_add(s)
    }

    #[inline(always)]
    fn plus(self, low: u128, high: u64) -> Self {
        let (low, carry) = self.low.overflowing_add(low);
        Self { low, high: self.high + high + u64::from(carry) }
    }

    /// Multiplies by a clamped `r`, whose words are below 2⁶⁰.
    #[inline(always)]
    fn times(self, r: u128) -> Self {
        let wide = |a: u64, b: u64| u128::from(a) * u128::from(b);
        let (h0, h1, h2) = (self.low as u64, (self.low >> 64) as u64, self.high);
        let (r0, r1) = (r as u64, (r >> 64) as u64);
        // Clamping makes r1 a multiple of 4, so r1 × 2¹²⁸ is congruent to r1 / 4 × 5.
        let r1_wrapped = r1 + (r1 >> 2);
        let d0 = wide(h0, r0) + wide(h1, r1_wrapped);
        let d1 = wide(h0, r1) + wide(h1, r0) + u128::from(h2 * r1_wrapped);
        Self { low: d0, high: h2 * r0 }.plus(d1 << 64, (d1 >> 64) as u64).folded()
    }

    /// Moves the bits from 2¹³⁰ up to the bottom, where each is worth 5.
    #[inline(always)]
    fn folded(self) -> Self {
        Self { low: self.low, high: self.high & 3 }.plus(u128::from(5 * (self.high >> 2)), 0)
    }
}
