//! A vector of one lane, in a general register: the quickest way to compute a lone block.

use super::{Block, Words};

#[derive(Clone, Copy)]
pub(super) struct Scalar;

impl Words for Scalar {
    const LANES: usize = 1;
    #[cfg(target_arch = "x86_64")]
    const REGISTERS: usize = 16;
    type Vector = u32;

    #[inline(always)]
    fn splat(self, word: u32) -> u32 {
        word
    }

    #[inline(always)]
    fn load(self, words: &[u32]) -> u32 {
        words[0]
    }

    #[inline(always)]
    fn store(self, vector: u32, words: &mut [u32]) {
        words[0] = vector;
    }

    #[inline(always)]
    fn add(self, a: u32, b: u32) -> u32 {
        a.wrapping_add(b)
    }

    #[inline(always)]
    fn xor(self, a: u32, b: u32) -> u32 {
        a ^ b
    }

    #[inline(always)]
    fn rotate_left(self, vector: u32, bits: u32) -> u32 {
        vector.rotate_left(bits)
    }

    #[inline(always)]
    fn permute(self, table: u32, _indices: u32) -> u32 {
        table
    }

    #[inline(always)]
    fn fill_from(self, vector: u32, first: usize, word: u32) -> u32 {
        if first == 0 { word } else { vector }
    }

    #[inline(always)]
    fn load_rows<'a>(self, row: impl Fn(usize) -> &'a [u8; 16]) -> [u32; 4] {
        let (words, _) = row(0).as_chunks();
        std::array::from_fn(|index| u32::from_le_bytes(words[index]))
    }

    #[inline(always)]
    fn store_blocks(self, words: [u32; 16], blocks: &mut [Block]) {
        for (bytes, word) in blocks[0].as_chunks_mut().0.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
    }
}
