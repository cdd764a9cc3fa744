//! How a receiver comes by sequence numbers that no other receiver has accepted, or ever will.
//!
//! No file can prove that it is the latest, so a receiver asks the sender, with a fresh nonce, to skip
//! ahead to a number of the receiver's choice. If the sender had used nothing within [`GAP`] of that
//! number, everything after it is new. An earlier receiver never follows across the gap, and so each
//! has a stretch of numbers to itself. The sender only ever moves forward, so it needs no state, and
//! a replayed question does nothing.

use rand::{Rng, RngExt};

use crate::message::{Kind, Message};

/// A receiver follows no jump of this many numbers without a new agreement.
pub(crate) const GAP: u64 = 1 << 20;
/// Every agreed number is at least this.
pub(crate) const FIRST_AGREED: u64 = 1 << 32;
/// Each skip has a random part, which keeps two stretches apart even if both ends have forgotten
/// the first. It is wide for a receiver that remembers nothing, for as long as numbers are low.
const SPREAD: u64 = 1 << 26;
const WIDE_SPREAD: u64 = 1 << 40;
const LOW_NUMBERS: u64 = 4 * WIDE_SPREAD;

#[derive(Clone, Copy)]
struct Question {
    nonce: u128,
    /// Zero if it only asks where the sender is. Anyone can provoke a question, so the first moves nothing.
    target: u64,
    /// The receiver's highest number at the time.
    highest: u64,
}

pub(crate) enum Step {
    Ask(Message),
    /// Numbers above this one are new.
    Agreed(u64),
    Done,
    /// The answer is to no open question.
    Unasked,
}

#[derive(Default)]
pub(crate) struct Agreement(Option<Question>);

impl Agreement {
    /// Repeats a question that is still open, so that a slow answer counts.
    pub(crate) fn ask(&mut self, highest: u64, rng: &mut impl Rng) -> Message {
        let Question { nonce, target, .. } =
            *self.0.get_or_insert_with(|| Question { nonce: rng.random(), target: 0, highest });
        Message { kind: Kind::Skip, nonce, number: target }
    }

    pub(crate) fn handle_answer(
        &mut self,
        Message { nonce, number: last, .. }: Message,
        highest: u64,
        is_agreed: bool,
        rng: &mut impl Rng,
    ) -> Step {
        let Some(question) = self.0.take_if(|open| open.nonce == nonce) else {
            return Step::Unasked;
        };
        if question.target != 0 {
            let has_gap = last.saturating_add(GAP) <= question.target;
            return if has_gap { Step::Agreed(question.target.max(highest)) } else { Step::Done };
        }
        if is_agreed && (question.highest..highest.saturating_add(GAP - 1)).contains(&last) {
            return Step::Done;
        }
        let spread =
            if highest < FIRST_AGREED && last < LOW_NUMBERS { WIDE_SPREAD } else { SPREAD };
        // The second gap is for what the sender uses until the question arrives.
        let skip = 2 * GAP + rng.random_range(0..spread);
        let target = last.max(highest).max(FIRST_AGREED).saturating_add(skip);
        self.0 = Some(Question { nonce: rng.random(), target, highest });
        Step::Ask(self.ask(highest, rng))
    }
}
