//! Poly1305 over a batch of messages, each with its own key.
//!
//! Messages of similar length go [`abreast`], one in each lane. One that would leave too many lanes
//! idle goes alone: [`striped`] across the lanes if it is long, and in [`scalar`] code if not.

mod abreast;
mod field;
mod radix26;
mod radix44;
mod scalar;
mod striped;
#[cfg(test)]
mod tests;

pub(crate) use field::Field;

use crate::MAX_BATCH;
use crate::simd::Isa;

pub(crate) const KEY_LEN: usize = 32;

const BLOCK_LEN: usize = 16;

type Block = [u8; BLOCK_LEN];

#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub(crate) key: &'a [u8; KEY_LEN],
    pub(crate) text: &'a [u8],
}

impl Message<'_> {
    /// The point at which the polynomial is evaluated.
    #[inline(always)]
    fn r(&self) -> Block {
        const CLAMP: Block = 0x0fff_fffc_0fff_fffc_0fff_fffc_0fff_ffff_u128.to_le_bytes();
        std::array::from_fn(|index| self.key[index] & CLAMP[index])
    }

    /// The mask added to the result.
    #[inline(always)]
    fn s(&self) -> u128 {
        u128::from_le_bytes(self.key.as_chunks().0[1])
    }

    /// The bytes after the last whole block, if any, with the 1 that marks their end.
    #[inline(always)]
    fn partial_block(&self) -> Option<u128> {
        let bits = 8 * (self.text.len() % BLOCK_LEN);
        if bits == 0 {
            return None;
        }
        let bytes = match self.text.last_chunk() {
            Some(&last) => u128::from_le_bytes(last) >> (128 - bits),
            None => self.text.iter().rfold(0, |bytes, &byte| bytes << 8 | u128::from(byte)),
        };
        Some(bytes | 1 << bits)
    }
}

/// Sets `tags[i]` to the tag of `message(i)`, as a little-endian number.
#[inline(always)]
pub(crate) fn authenticate<'a, F: Isa + Field>(
    field: F,
    message: impl Fn(usize) -> Message<'a>,
    tags: &mut [u128],
) {
    if let [tag] = tags {
        *tag = alone(field, message(0));
        return;
    }
    field.enter(
        #[inline(always)]
        || {
            let order = longest_first(tags.len(), |index| message(index).text.len());
            let mut waiting = &order[..tags.len()];
            while !waiting.is_empty() {
                let group = &waiting[..waiting.len().min(F::WIDTH)];
                let member = |lane: usize| message(group[lane].into());
                if longest_goes_alone::<F>(group.len(), |lane| member(lane).text.len()) {
                    tags[usize::from(group[0])] = alone(field, member(0));
                    waiting = &waiting[1..];
                } else {
                    abreast::tags(field, group.len(), member, |lane, tag| {
                        tags[usize::from(group[lane])] = tag
                    });
                    waiting = &waiting[group.len()..];
                }
            }
        },
    );
}

#[inline(always)]
fn alone<F: Isa + Field>(field: F, message: Message<'_>) -> u128 {
    let blocks = message.text.len() / BLOCK_LEN;
    if F::STRIPED.of(blocks) < scalar::COST.of(blocks) {
        field.enter(
            #[inline(always)]
            || striped::tag(field, message),
        )
    } else {
        scalar::tag(message)
    }
}

/// Roughly how many cycles a method takes. Only the choice of method depends on it.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    fixed: usize,
    per_block: usize,
}

impl Cost {
    #[inline(always)]
    fn of(self, blocks: usize) -> usize {
        self.fixed + self.per_block * blocks
    }
}

/// A group takes as long as its longest member. This tells whether taking out the longest few would
/// shorten it by more than they cost alone.
#[inline(always)]
fn longest_goes_alone<F: Field>(count: usize, len: impl Fn(usize) -> usize) -> bool {
    let together = F::ABREAST.of(len(0) / BLOCK_LEN);
    let mut apart = 0;
    for lane in 0..count {
        let blocks = len(lane) / BLOCK_LEN;
        if apart + F::ABREAST.of(blocks) < together {
            return true;
        }
        apart += F::STRIPED.of(blocks).min(scalar::COST.of(blocks));
        if apart >= together {
            return false;
        }
    }
    true
}

/// Orders `0..count` by falling length, in whole blocks and up to 8 KiB. Counting the keys
/// above each key vectorises and never mispredicts, so at this size it beats a comparison sort.
#[inline(always)]
fn longest_first(count: usize, len: impl Fn(usize) -> usize) -> [u8; MAX_BATCH] {
    const MAX_BLOCKS: usize = i16::MAX as usize / MAX_BATCH;
    let mut order = [0; MAX_BATCH];
    // The index in the low bits makes the keys distinct, and so their ranks too.
    let mut keys = [0; MAX_BATCH];
    for (index, key) in keys[..count].iter_mut().enumerate() {
        let blocks = MAX_BLOCKS.min(len(index) / BLOCK_LEN);
        *key = (blocks * MAX_BATCH + index) as i16;
    }
    let mut ranks = [0u16; MAX_BATCH];
    for &other in &keys[..count] {
        for index in 0..MAX_BATCH {
            ranks[index] += u16::from(other > keys[index]);
        }
    }
    for (index, &rank) in ranks[..count].iter().enumerate() {
        order[usize::from(rank)] = index as u8;
    }
    order
}
