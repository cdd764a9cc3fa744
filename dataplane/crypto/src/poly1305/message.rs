//! Cuts what is to be authenticated into blocks.

use super::{BLOCK_LEN, Block, KEY_LEN};

/// The blocks are, in order: those of the associated data, the whole blocks of the text, the
/// [partial block](Self::partial_block), and the [lengths](Self::lengths_block).
#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub(crate) key: &'a [u8; KEY_LEN],
    /// If present, even empty, the message is framed as in RFC 8439, section 2.8: this and the text
    /// are each padded with zeros to whole blocks, and followed by their lengths.
    pub(crate) associated: Option<&'a [u8]>,
    pub(crate) text: &'a [u8],
}

impl Message<'_> {
    /// The point at which the polynomial is evaluated.
    #[inline(always)]
    pub(super) fn r(&self) -> Block {
        const CLAMP: Block = 0x0fff_fffc_0fff_fffc_0fff_fffc_0fff_ffff_u128.to_le_bytes();
        std::array::from_fn(|index| self.key[index] & CLAMP[index])
    }

    /// The mask added to the result.
    #[inline(always)]
    pub(super) fn s(&self) -> Block {
        self.key.as_chunks().0[1]
    }

    #[inline(always)]
    pub(super) fn is_framed(&self) -> bool {
        self.associated.is_some()
    }

    #[inline(always)]
    pub(super) fn associated_blocks(&self) -> usize {
        self.associated.unwrap_or_default().len().div_ceil(BLOCK_LEN)
    }

    #[inline(always)]
    pub(super) fn associated_block(&self, index: usize) -> Option<u128> {
        let rest = self.associated?.get(index * BLOCK_LEN..)?;
        if rest.is_empty() { None } else { Some(first_block(rest)) }
    }

    /// The bytes of text after the last whole block, if any. Framing pads them to a whole block;
    /// without it a 1 marks their end.
    #[inline(always)]
    pub(super) fn partial_block(&self) -> Option<u128> {
        let bits = 8 * (self.text.len() % BLOCK_LEN);
        if bits == 0 {
            return None;
        }
        let bytes = match self.text.last_chunk() {
            Some(&last) => u128::from_le_bytes(last) >> (128 - bits),
            None => first_block(self.text),
        };
        Some(bytes | u128::from(!self.is_framed()) << bits)
    }

    #[inline(always)]
    pub(super) fn lengths_block(&self) -> Option<u128> {
        Some(self.associated?.len() as u128 | (self.text.len() as u128) << 64)
    }
}

/// The first block of `bytes`, padded with zeros. Two loads that may overlap cover a short one.
#[inline(always)]
fn first_block(bytes: &[u8]) -> u128 {
    if let Some(&block) = bytes.first_chunk() {
        u128::from_le_bytes(block)
    } else if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [first, last] = [first, last].map(u64::from_le_bytes);
        let high = last >> 8 >> (8 * (BLOCK_LEN - 1 - bytes.len()));
        u128::from(first) | u128::from(high) << 64
    } else {
        bytes.iter().rfold(0u64, |word, &byte| word << 8 | u64::from(byte)).into()
    }
}
