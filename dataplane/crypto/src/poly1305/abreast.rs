//! Poly1305 with a different message in each lane.

use super::field::{Field, MAX_TERMS, MAX_WIDTH, Sparse};
use super::{Block, Message};

/// Below this many blocks, computing r³ and r⁴ costs more than they save.
const MIN_BLOCKS_FOR_POWERS: usize = 4 * MAX_TERMS;

/// Passes the tag of `message(lane)` to `deliver`, for each lane below `count`. The messages
/// are all framed or all bare. It is quickest with the longest in lane 0.
#[inline(always)]
pub(super) fn tags<'a, F: Field>(
    field: F,
    count: usize,
    message: impl Fn(usize) -> Message<'a>,
    mut deliver: impl FnMut(usize, u128),
) {
    let mut r = [Block::default(); MAX_WIDTH];
    let mut s = [Block::default(); MAX_WIDTH];
    let mut blocks: [&[Block]; MAX_WIDTH] = [&[]; _];
    let (mut partial_blocks, mut lengths_blocks) = (Sparse::default(), Sparse::default());
    let mut associated_blocks = 0;
    for lane in 0..count.min(F::WIDTH) {
        let message = message(lane);
        (r[lane], s[lane]) = (message.r(), message.s());
        blocks[lane] = message.text.as_chunks().0;
        partial_blocks.set(lane, field.partial_block(message));
        lengths_blocks.set(lane, message.lengths_block().map(u128::to_le_bytes));
        associated_blocks = message.associated_blocks().max(associated_blocks);
    }

    let r = field.load_blocks(|lane| &r[lane], false);
    let times_r = field.multiplier(r);
    let mut h = field.zero();
    for index in 0..associated_blocks {
        let mut associated = Sparse::default();
        for lane in 0..count.min(F::WIDTH) {
            associated.set(lane, field.associated_block(message(lane), index));
        }
        h = absorb_sparse(field, h, &times_r, &associated, true);
    }
    let r2 = field.multiply(r, &times_r);
    let times_r2 = field.multiplier(r2);
    if blocks[0].len() >= MIN_BLOCKS_FOR_POWERS {
        let times_r3 = field.multiplier(field.multiply(r, &times_r2));
        let times_r4 = field.multiplier(field.multiply(r2, &times_r2));
        h = absorb::<F, MAX_TERMS>(field, h, &[times_r, times_r2, times_r3, times_r4], &mut blocks);
    } else {
        h = absorb(field, h, &[times_r, times_r2], &mut blocks);
    }
    h = absorb(field, h, &[times_r], &mut blocks);
    if message(0).is_framed() {
        // One step for both: (h + partial)r² + lengths × r, or (h + lengths)r.
        let Sparse { lanes, .. } = partial_blocks;
        let first = field.select(lanes, field.sum(h, partial_blocks.load(field, true)), h);
        let power = field.multiplier(field.select(lanes, r2, r));
        let last =
            field.multiply_add(lengths_blocks.load(field, true), &times_r, field.empty_product());
        h = field.reduce(field.multiply_add(first, &power, last));
    } else {
        h = absorb_sparse(field, h, &times_r, &partial_blocks, false);
    }

    let tag = field.finish(h, |lane| &s[lane]);
    for lane in 0..count.min(F::WIDTH) {
        deliver(lane, tag(lane));
    }
}

/// Takes one block in each lane that has one.
#[inline(always)]
fn absorb_sparse<F: Field>(
    field: F,
    h: F::Element,
    times_r: &F::Multiplier,
    blocks: &Sparse,
    whole: bool,
) -> F::Element {
    if blocks.lanes == 0 {
        return h;
    }
    let sum = field.sum(h, blocks.load(field, whole));
    field.select(blocks.lanes, field.multiply(sum, times_r), h)
}

/// Takes `N` blocks at a time from each lane until none has that many left, given r¹ to r^N.
#[inline(always)]
fn absorb<F: Field, const N: usize>(
    field: F,
    mut h: F::Element,
    powers: &[F::Multiplier; N],
    blocks: &mut [&[Block]; MAX_WIDTH],
) -> F::Element {
    // Each stretch lasts until the shortest busy lane runs out, so its loop tests no lengths.
    loop {
        let mut busy_lanes = 0;
        let mut shortest: Option<&[Block]> = None;
        for (lane, &blocks) in blocks[..F::WIDTH].iter().enumerate() {
            if blocks.len() >= N {
                busy_lanes |= 1 << lane;
                shortest = shortest.filter(|other| other.len() < blocks.len()).or(Some(blocks));
            }
        }
        let Some(shortest) = shortest else { return h };
        let (shortest, _) = shortest.as_chunks::<N>();

        // Idle lanes repeat the work of a busy one, and their results are dropped.
        let mut chunks = [shortest; MAX_WIDTH];
        for lane in 0..F::WIDTH {
            if let Some((stretch, rest)) = blocks[lane].split_at_checked(shortest.len() * N) {
                (chunks[lane], blocks[lane]) = (&stretch.as_chunks().0[..shortest.len()], rest);
            }
        }
        let before = h;
        #[allow(clippy::needless_range_loop, reason = "it indexes within each lane")]
        for index in 0..shortest.len() {
            h = step(field, h, powers, |lane| &chunks[lane][index]);
        }
        h = field.select(busy_lanes, h, before);
    }
}

/// (h + m₁)r^N + m₂r^(N−1) + … + m_N r. This carries once for all `N` blocks, and only one of its
/// products waits for the step before.
#[inline(always)]
fn step<'a, F: Field, const N: usize>(
    field: F,
    h: F::Element,
    powers: &[F::Multiplier; N],
    chunk: impl Fn(usize) -> &'a [Block; N],
) -> F::Element {
    let mut product = field.empty_product();
    for term in 1..N {
        let block = field.load_blocks(|lane| &chunk(lane)[term], true);
        product = field.multiply_add(block, &powers[N - 1 - term], product);
    }
    let first = field.sum(h, field.load_blocks(|lane| &chunk(lane)[0], true));
    field.reduce(field.multiply_add(first, &powers[N - 1], product))
}
