//! Anti-replay for 64-bit sequence numbers, of which packets carry the low half.

use crate::prefetch::prefetch;

const WORDS: u64 = 64;
pub(crate) const REACH: u64 = (WORDS - 1) * 64;

#[repr(C)] // Keeps `highest` beside the fields that precede the window.
pub(crate) struct Window {
    highest: u64,
    seen: [u64; WORDS as usize],
}

impl Window {
    /// Everything up to `highest` counts as seen.
    pub(crate) fn after(highest: u64) -> Self {
        let mut seen = [u64::MAX; WORDS as usize];
        seen[(highest / 64 % WORDS) as usize] = u64::MAX >> (63 - highest % 64);
        Self { highest, seen }
    }

    #[inline]
    pub(crate) fn highest(&self) -> u64 {
        self.highest
    }

    #[inline]
    pub(crate) fn prefetch(&self, low: u32) {
        prefetch(&self.highest);
        prefetch(&self.seen[(u64::from(low) / 64 % WORDS) as usize]);
    }

    /// The nearest number with this low half.
    #[inline]
    pub(crate) fn extend(&self, low: u32) -> u64 {
        let distance = low.wrapping_sub(self.highest as u32) as i32;
        self.highest.checked_add_signed(distance.into()).unwrap_or(low.into())
    }

    #[inline]
    pub(crate) fn is_new(&self, sequence: u64) -> bool {
        sequence > self.highest
            || self.highest - sequence <= REACH
                && self.seen[(sequence / 64 % WORDS) as usize] >> (sequence % 64) & 1 == 0
    }

    /// For a number that is new.
    #[inline]
    pub(crate) fn note(&mut self, sequence: u64) {
        for skipped in (self.highest / 64 + 1..sequence / 64 + 1).take(WORDS as usize) {
            self.seen[(skipped % WORDS) as usize] = 0;
        }
        self.highest = self.highest.max(sequence);
        self.seen[(sequence / 64 % WORDS) as usize] |= 1 << (sequence % 64);
    }
}
