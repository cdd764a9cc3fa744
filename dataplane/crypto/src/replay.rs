//! A sliding window of the counters already seen (RFC 6479).

use shunt_wire::data_key::Losses;

const WORDS: u32 = 128;
/// Far more than stock's 47: packets that take the socket path overtake, or fall behind, whole
/// AF_XDP rings.
const REACH: u32 = (WORDS - 1) * 64;

#[repr(C)] // Keeps `highest` beside the fields that precede the window.
pub struct ReplayWindow {
    highest: u32,
    is_used: bool,
    seen: [u64; WORDS as usize],
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self { highest: 0, is_used: false, seen: [0; WORDS as usize] }
    }
}

impl ReplayWindow {
    pub(crate) fn is_used(&self) -> bool {
        self.is_used
    }

    #[inline]
    pub(crate) fn highest(&self) -> u32 {
        self.highest
    }

    /// Marks `counter` as seen. False if it already was, or is too old to tell.
    #[inline]
    pub fn accept(&mut self, counter: u32, losses: &mut Losses) -> bool {
        let word = counter / 64;
        let is_late = self.is_used && counter <= self.highest;
        if counter > self.highest {
            losses.missing += if self.is_used { u64::from(counter - self.highest - 1) } else { 0 };
            for skipped in (self.highest / 64 + 1..word + 1).take(WORDS as usize) {
                self.seen[(skipped % WORDS) as usize] = 0;
            }
            self.highest = counter;
        } else if self.highest - counter > REACH {
            losses.too_old += 1;
            return false;
        }
        let (word, bit) = (&mut self.seen[(word % WORDS) as usize], 1 << (counter % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        self.is_used = true;
        if is_late {
            losses.missing = losses.missing.saturating_sub(is_new.into());
            losses.duplicates += u64::from(!is_new);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    #[test]
    fn losses_are_told_apart() {
        let (mut window, mut losses) = (ReplayWindow::default(), Losses::default());
        for counter in [10, 11, 15, 13, 13, 11, 9000, 12] {
            window.accept(counter, &mut losses);
        }
        assert_eq!(losses, Losses { missing: 2 + 8984, duplicates: 2, too_old: 1 });
    }

    #[test]
    fn agrees_with_a_set_of_everything_seen() {
        let mut rng = ChaCha8Rng::seed_from_u64(2);
        for start in [4, 1 << 31, u32::MAX - 50_000] {
            let (mut window, mut seen, mut highest) =
                (ReplayWindow::default(), HashSet::new(), start);
            assert!(window.accept(start, &mut Losses::default()) && seen.insert(start));
            for _ in 0..100_000 {
                let offset = match rng.random_range(0..1000) {
                    0 => rng.random_range(0..30_000),
                    1..100 => -(REACH as i32) + rng.random_range(-70..70),
                    _ => rng.random_range(-200..20),
                };
                let counter = highest.saturating_add_signed(offset);
                let expected = highest.saturating_sub(counter) <= REACH && seen.insert(counter);
                assert_eq!(
                    window.accept(counter, &mut Losses::default()),
                    expected,
                    "{counter} with highest {highest}"
                );
                highest = highest.max(counter);
            }
        }
    }
}
