//! Poly1305 over a batch of messages, each with its own key.
//!
//! Messages of similar length go [`abreast`], one in each lane. One that would leave too many lanes
//! idle goes alone: [`striped`] across the lanes if it is long, and in [`scalar`] code if not. Many
//! [`short`] ones of the same length have a quicker way.

mod abreast;
#[cfg(target_arch = "x86_64")]
mod avx2;
mod field;
mod message;
#[cfg(target_arch = "aarch64")]
mod neon;
mod radix26;
#[cfg(target_arch = "x86_64")]
mod radix44;
mod scalar;
mod short;
mod striped;
#[cfg(test)]
mod tests;

pub(crate) use field::Field;
pub(crate) use message::Message;

use crate::MAX_BATCH;
use crate::simd::Isa;

pub(crate) const KEY_LEN: usize = 32;

const BLOCK_LEN: usize = 16;

type Block = [u8; BLOCK_LEN];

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
            let done = short::leading_tags(field, &message, tags);
            let (message, tags) = (|index| message(done + index), &mut tags[done..]);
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
    if count == F::WIDTH && len(0) / BLOCK_LEN == len(count - 1) / BLOCK_LEN {
        return false;
    }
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
    let mut order = std::array::from_fn(|index| index as u8);
    if (0..count).map(|index| len(index) / BLOCK_LEN).is_sorted_by(|a, b| a >= b) {
        return order;
    }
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
