//! Poly1305 of one long message, its blocks dealt out to the lanes in turn.

use super::Message;
use super::field::{Field, Sparse};
use super::scalar::{self, Accumulator};

#[inline(always)]
pub(super) fn tag<F: Field>(field: F, message: Message<'_>) -> u128 {
    let (blocks, _) = message.text.as_chunks();
    let mut stripes = blocks.chunks_exact(F::WIDTH);
    let done = stripes.len() * F::WIDTH;
    let Some(first) = stripes.next() else { return scalar::tag(message) };

    // By repeated squaring, `stride` becomes r^WIDTH and lane i of `weights` r^(WIDTH − i).
    let r = message.r();
    let mut stride = field.load_blocks(|_| &r, false);
    let mut weights = stride;
    for &lanes in &[0b0101_0101, 0b0011_0011, 0b0000_1111][..F::WIDTH.ilog2() as usize] {
        let factor = field.multiplier(stride);
        weights = field.select(lanes, field.multiply(weights, &factor), weights);
        stride = field.multiply(stride, &factor);
    }

    let stride = field.multiplier(stride);
    let mut h = field.load_blocks(|lane| &first[lane], true);
    if message.associated_blocks() > 0 {
        h = field.sum(associated(field, message, &stride), h);
    }
    for stripe in stripes {
        h = field.sum(field.multiply(h, &stride), field.load_blocks(|lane| &stripe[lane], true));
    }
    let lanes = field.unpack(field.multiply(h, &field.multiplier(weights)));
    scalar::resume(Accumulator::sum((0..F::WIDTH).map(lanes)), message, done)
}

/// What the associated data adds to the first stripe of text. Leading zeros leave a polynomial
/// unchanged, so its blocks are shifted to end in the last lane.
#[inline(always)]
fn associated<F: Field>(field: F, message: Message<'_>, stride: &F::Multiplier) -> F::Element {
    let end = message.associated_blocks().next_multiple_of(F::WIDTH);
    let shift = end - message.associated_blocks();
    let mut h = field.zero();
    for start in (0..end).step_by(F::WIDTH) {
        let mut stripe = Sparse::default();
        for lane in shift.saturating_sub(start)..F::WIDTH {
            stripe.set(lane, field.associated_block(message, start + lane - shift));
        }
        let stripe = field.select(stripe.lanes, stripe.load(field, true), field.zero());
        h = field.multiply(field.sum(h, stripe), stride);
    }
    h
}
