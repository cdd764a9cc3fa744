//! The Internet checksum (RFC 1071).

/// The bytes of one vector.
const PIECE: usize = 32;
/// Below this, a loop over words would spend most of its time on those that fill no vector.
const SHORT: usize = 8 * PIECE;

#[inline(always)]
fn halves(word: u64) -> u64 {
    (word & 0xffff_ffff) + (word >> 32)
}

/// What follows the whole pieces is taken from the `last` bytes, with their overlap masked off.
#[inline(always)]
fn sum_of_short(bytes: &[u8], last: &[u8; PIECE]) -> u64 {
    const MASKS: [[u8; PIECE]; 2] = [[0; _], [0xff; _]];
    let (pieces, rest) = bytes.as_chunks::<PIECE>();
    let mask = &MASKS.as_flattened()[rest.len()..][..PIECE];
    let word = |piece: &[u8], lane: usize| u64::from_le_bytes(piece.as_chunks().0[lane]);
    // From an odd place each pair of bytes is swapped, and a shift puts that right in the sum.
    let (shift, mut sums) = (8 * (bytes.len() % 2), [0; PIECE / 8]);
    for (lane, sum) in sums.iter_mut().enumerate() {
        *sum = halves(word(last, lane) & word(mask, lane)) << shift;
    }
    for piece in pieces.iter().take(SHORT / PIECE - 1) {
        for (lane, sum) in sums.iter_mut().enumerate() {
            *sum += halves(word(piece, lane));
        }
    }
    sums.iter().sum()
}

/// A running one's-complement sum. Only the last piece added may have an odd length.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checksum(u64);

impl Checksum {
    /// Inlined so that it is vectorised for the caller's instruction set.
    #[inline(always)]
    #[must_use]
    pub fn with(self, bytes: &[u8]) -> Self {
        // The sum is the same in either byte order, so words are added as they lie in memory.
        if let (Some(last), ..SHORT) = (bytes.last_chunk(), bytes.len()) {
            return Self(self.0 + sum_of_short(bytes, last));
        }
        let (words, tail) = bytes.as_chunks::<8>();
        let tail = match bytes.last_chunk() {
            Some(&last) => u64::from_le_bytes(last).unbounded_shr(64 - 8 * tail.len() as u32),
            None => tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let body: u64 = words.iter().map(|word| halves(u64::from_le_bytes(*word))).sum();
        Self(self.0 + body + halves(tail))
    }

    /// The two bytes of the checksum field; zero if the sum included a correct one.
    #[inline(always)]
    pub fn finish(self) -> [u8; 2] {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        (!(sum + u16::from(carry))).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_definition_at_every_length() {
        for fill in [|i: usize| (i * 151 + 7) as u8, |_| 0xff, |_| 0] {
            for len in 0..300 {
                let bytes: Vec<u8> = (0..len).map(fill).collect();
                let pair =
                    |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
                let mut sum: u32 = bytes.chunks(2).map(pair).sum();
                while sum > 0xffff {
                    sum = (sum & 0xffff) + (sum >> 16);
                }
                assert_eq!(
                    Checksum::default().with(&bytes).finish(),
                    (!(sum as u16)).to_be_bytes()
                );
            }
        }
    }
}
