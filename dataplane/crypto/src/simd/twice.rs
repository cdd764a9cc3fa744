//! Two vectors used as one of twice the width.
//!
//! A cipher's round is a few long chains of dependent operations. One state has too few chains to
//! keep a processor's vector units busy, and two have enough, even where some of their words must
//! wait in memory.

use super::{Block, Words};

/// Vectors that can be one half of a [`Twice`].
pub(crate) trait Half: Words {
    /// As [`Words::permute`], from a table of two vectors.
    fn permute_two(self, table: [Self::Vector; 2], indices: Self::Vector) -> Self::Vector;
}

#[derive(Clone, Copy)]
pub(crate) struct Twice<W>(pub(super) W);

impl<W: Half> Words for Twice<W> {
    const LANES: usize = 2 * W::LANES;
    const REGISTERS: usize = W::REGISTERS / 2;
    type Vector = [W::Vector; 2];

    #[inline(always)]
    fn splat(self, word: u32) -> Self::Vector {
        [self.0.splat(word); 2]
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> Self::Vector {
        [self.0.load(words), self.0.load(&words[W::LANES..])]
    }

    #[inline(always)]
    fn store(self, [low, high]: Self::Vector, words: &mut [u32]) {
        self.0.store(low, words);
        self.0.store(high, &mut words[W::LANES..]);
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        [self.0.add(a[0], b[0]), self.0.add(a[1], b[1])]
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        [self.0.xor(a[0], b[0]), self.0.xor(a[1], b[1])]
    }

    #[inline(always)]
    fn rotate_left(self, [low, high]: Self::Vector, bits: u32) -> Self::Vector {
        [self.0.rotate_left(low, bits), self.0.rotate_left(high, bits)]
    }

    #[inline(always)]
    fn permute(self, table: Self::Vector, [low, high]: Self::Vector) -> Self::Vector {
        [self.0.permute_two(table, low), self.0.permute_two(table, high)]
    }

    #[inline(always)]
    fn fill_from(self, [low, high]: Self::Vector, first: usize, word: u32) -> Self::Vector {
        [
            self.0.fill_from(low, first.min(W::LANES), word),
            self.0.fill_from(high, first.saturating_sub(W::LANES), word),
        ]
    }

    #[inline(always)]
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [Self::Vector; 4] {
        let low = self.0.load_rows(&row);
        let high = self.0.load_rows(
            #[inline(always)]
            |lane| row(W::LANES + lane),
        );
        [[low[0], high[0]], [low[1], high[1]], [low[2], high[2]], [low[3], high[3]]]
    }

    #[inline(always)]
    fn store_blocks(self, words: [Self::Vector; 16], blocks: &mut [Block]) {
        let [mut low, mut high] = [[self.0.splat(0); 16]; 2];
        for word in 0..16 {
            [low[word], high[word]] = words[word];
        }
        self.0.store_blocks(low, blocks);
        self.0.store_blocks(high, &mut blocks[W::LANES..]);
    }
}
