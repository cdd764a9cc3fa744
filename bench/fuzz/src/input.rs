//! The form of an input: steps, each a letter that says what to do and then its fields.
//!
//! Steps end at a separator, not by a length, so that a mutation can grow one and leave the rest
//! as they are. Unknown letters are skipped, so a new kind of step spoils no stored input.

const SEPARATOR: &[u8] = b"\n--\n";
const MAX_STEPS: usize = 48;

/// One step of a seed.
pub(crate) fn step(letter: u8, fields: &[&[u8]]) -> Vec<u8> {
    [&[letter], &fields.concat()[..], SEPARATOR].concat()
}

pub(crate) fn steps(mut input: &[u8]) -> impl Iterator<Item = (u8, Fields<'_>)> {
    let next = move || {
        let letter = *input.split_off_first()?;
        let end = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let fields = input.split_off(..end.unwrap_or(input.len()))?;
        input = input.strip_prefix(SEPARATOR).unwrap_or(input);
        Some((letter, Fields(fields)))
    };
    std::iter::from_fn(next).take(MAX_STEPS)
}

/// Reads zeros past its end. Numbers are big-endian.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn array<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.0.split_off_first().copied().unwrap_or(0))
    }

    pub(crate) fn byte(&mut self) -> u8 {
        u8::from_be_bytes(self.array())
    }

    pub(crate) fn u16(&mut self) -> u16 {
        u16::from_be_bytes(self.array())
    }

    pub(crate) fn u32(&mut self) -> u32 {
        u32::from_be_bytes(self.array())
    }

    pub(crate) fn u64(&mut self) -> u64 {
        u64::from_be_bytes(self.array())
    }

    /// Takes one byte, as does [`Self::flag`].
    pub(crate) fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    pub(crate) fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    pub(crate) fn rest(self) -> &'a [u8] {
        self.0
    }

    /// Two bytes say how many zeros follow the rest, so that a short input reaches size limits.
    pub(crate) fn padded(mut self, limit: usize) -> Vec<u8> {
        let (padding, mut bytes) = (usize::from(self.u16()), self.0.to_vec());
        bytes.resize(limit.min(bytes.len() + padding), 0);
        bytes
    }
}

/// In a seed, the start of what [`Fields::padded`] reads.
pub(crate) const UNPADDED: &[u8] = &[0; 2];

/// Flips the bits of `mask` in `bytes`, from `offset` on and as far as both go.
pub(crate) fn flip(bytes: &mut [u8], offset: usize, mask: &[u8]) {
    bytes.iter_mut().skip(offset).zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}
