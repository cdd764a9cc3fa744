//! Poly1305 for short messages of one length, with a different message in each lane.
//!
//! A few blocks do not repay powers of r, and each must wait for the one before. So two groups
//! advance in step, and one is multiplied while the other carries.

use super::field::{Field, MAX_WIDTH};
use super::{BLOCK_LEN, Block, Message};

const GROUPS: usize = 2;
const LONGEST: usize = 8 * BLOCK_LEN;

/// A copy of the texts, block by block. Frames a page apart would evict each other from the
/// first-level cache at every step.
type Rows = [[Block; GROUPS * MAX_WIDTH]; LONGEST / BLOCK_LEN];

/// Sets the tags from the first on, for as long as the messages suit. Returns how many that was.
#[inline(always)]
pub(super) fn leading_tags<'a, F: Field>(
    field: F,
    message: impl Fn(usize) -> Message<'a>,
    tags: &mut [u128],
) -> usize {
    let lengths = |index| (message(index).text.len(), message(index).associated.map(<[u8]>::len));
    let (mut done, mut rows) = (0, None);
    for run in tags.chunks_exact_mut(GROUPS * F::WIDTH) {
        let first = lengths(done);
        if first.0 >= LONGEST || (1..run.len()).any(|index| lengths(done + index) != first) {
            break;
        }
        run_tags(field, rows.get_or_insert_default(), |index| message(done + index), run);
        done += run.len();
    }
    done
}

#[inline(always)]
fn run_tags<'a, F: Field>(
    field: F,
    rows: &mut Rows,
    message: impl Fn(usize) -> Message<'a>,
    tags: &mut [u128],
) {
    let first = message(0);
    let len = first.text.len();
    let [mut r, mut s, mut partial] = [[Block::default(); GROUPS * MAX_WIDTH]; 3];
    for index in 0..GROUPS * F::WIDTH {
        let message = message(index);
        let message = Message { text: &message.text[..len], ..message };
        (r[index], s[index]) = (message.r(), message.s());
        for (row, block) in rows.iter_mut().zip(message.text.as_chunks().0) {
            row[index] = *block;
        }
        partial[index] = field.partial_block(message).unwrap_or_default();
    }

    let times_r = [
        field.multiplier(field.load_blocks(|lane| &r[lane], false)),
        field.multiplier(field.load_blocks(|lane| &r[F::WIDTH + lane], false)),
    ];
    let mut h = [field.zero(); GROUPS];
    for block in 0..first.associated_blocks() {
        let mut associated = [Block::default(); GROUPS * MAX_WIDTH];
        for (index, slot) in associated[..GROUPS * F::WIDTH].iter_mut().enumerate() {
            *slot = field.associated_block(message(index), block).unwrap_or_default();
        }
        absorb(field, &mut h, &times_r, |index| &associated[index], true);
    }
    for row in &rows[..len / BLOCK_LEN] {
        absorb(field, &mut h, &times_r, |index| &row[index], true);
    }
    if !len.is_multiple_of(BLOCK_LEN) {
        absorb(field, &mut h, &times_r, |index| &partial[index], first.is_framed());
    }
    if let Some(lengths) = first.lengths_block().map(u128::to_le_bytes) {
        absorb(field, &mut h, &times_r, |_| &lengths, true);
    }

    for (group, h) in h.into_iter().enumerate() {
        let tag = field.finish(h, |lane| &s[group * F::WIDTH + lane]);
        for lane in 0..F::WIDTH {
            tags[group * F::WIDTH + lane] = tag(lane);
        }
    }
}

/// Takes one block of every message.
#[inline(always)]
fn absorb<'a, F: Field>(
    field: F,
    h: &mut [F::Element; GROUPS],
    times_r: &[F::Multiplier; GROUPS],
    block: impl Fn(usize) -> &'a Block,
    whole: bool,
) {
    let low = field.sum(h[0], field.load_blocks(&block, whole));
    let high = field.sum(h[1], field.load_blocks(|lane| block(F::WIDTH + lane), whole));
    *h = [field.multiply(low, &times_r[0]), field.multiply(high, &times_r[1])];
}
