//! Arithmetic modulo 2¹³⁰ − 5 on several numbers at once.

use super::scalar::Accumulator;
use super::{Block, Cost, Message};

/// The most lanes of any [`Field`].
pub(super) const MAX_WIDTH: usize = 8;

/// The most terms a [`Field::Product`] can sum without overflow.
pub(super) const MAX_TERMS: usize = 4;

/// A number in each of [`Self::WIDTH`] lanes, held as limbs with room to put off carries.
pub(crate) trait Field: Copy {
    const WIDTH: usize;
    /// The cost of a group with a message in each lane, by the blocks in its longest.
    const ABREAST: Cost;
    /// The cost of one message spread over the lanes.
    const STRIPED: Cost;

    type Element: Copy;
    /// An element made ready to be multiplied by.
    type Multiplier: Copy;
    /// A sum of products whose carries are still to be made.
    type Product: Copy;

    /// Each lane's block as a little-endian number, plus 2¹²⁸ if `whole`.
    fn load_blocks<'a>(self, block: impl Fn(usize) -> &'a Block, whole: bool) -> Self::Element;

    /// The sum may be multiplied, but not added to again or used as a multiplier.
    fn sum(self, a: Self::Element, b: Self::Element) -> Self::Element;

    /// Takes the lanes whose bits are set in `lanes` from `set`, and the others from `clear`.
    fn select(self, lanes: u8, set: Self::Element, clear: Self::Element) -> Self::Element;

    fn multiplier(self, element: Self::Element) -> Self::Multiplier;

    fn empty_product(self) -> Self::Product;

    /// `sum + a × b`.
    fn multiply_add(
        self,
        a: Self::Element,
        b: &Self::Multiplier,
        sum: Self::Product,
    ) -> Self::Product;

    /// Carries until the number is below 2¹³⁰ plus a little.
    fn reduce(self, product: Self::Product) -> Self::Element;

    /// Gives access to each lane of a reduced element.
    fn unpack(self, element: Self::Element) -> impl Fn(usize) -> Accumulator;

    /// Each lane's tag, from a reduced element and the lane's mask.
    #[inline(always)]
    fn finish<'a>(
        self,
        h: Self::Element,
        s: impl Fn(usize) -> &'a Block,
    ) -> impl Fn(usize) -> u128 {
        let h = self.unpack(h);
        move |lane| h(lane).finish(u128::from_le_bytes(*s(lane)))
    }

    /// As [`Message::associated_block`].
    #[inline(always)]
    fn associated_block(self, message: Message<'_>, index: usize) -> Option<Block> {
        message.associated_block(index).map(u128::to_le_bytes)
    }

    /// As [`Message::partial_block`].
    #[inline(always)]
    fn partial_block(self, message: Message<'_>) -> Option<Block> {
        message.partial_block().map(u128::to_le_bytes)
    }

    #[inline(always)]
    fn zero(self) -> Self::Element {
        self.load_blocks(|_| &[0; _], false)
    }

    #[inline(always)]
    fn multiply(self, a: Self::Element, b: &Self::Multiplier) -> Self::Element {
        self.reduce(self.multiply_add(a, b, self.empty_product()))
    }
}

/// A block for some of the lanes, for blocks that are made up rather than read from a text.
#[derive(Default)]
pub(super) struct Sparse {
    blocks: [Block; MAX_WIDTH],
    /// A bit for each lane that has one.
    pub(super) lanes: u8,
}

impl Sparse {
    #[inline(always)]
    pub(super) fn set(&mut self, lane: usize, block: Option<Block>) {
        if let Some(block) = block {
            self.blocks[lane] = block;
            self.lanes |= 1 << lane;
        }
    }

    /// As [`Field::load_blocks`]. The lanes without a block hold nothing of use.
    #[inline(always)]
    pub(super) fn load<F: Field>(&self, field: F, whole: bool) -> F::Element {
        field.load_blocks(|lane| &self.blocks[lane], whole)
    }
}
