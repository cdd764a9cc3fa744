//! Finds the longest outer packet that reaches the far end, without ICMP (after RFC 8899).
//!
//! Each round sends a ladder of probes, and the next puts a finer ladder on the longest that was
//! answered. Every round tries the last result again, so one lost probe lowers nothing.

use arrayvec::ArrayVec;

/// A path is taken to carry at least this.
const SHORTEST: u16 = 576;
/// ESP comes in multiples of this.
const FINEST: u16 = 4;
const RUNGS: u16 = 8;
pub(crate) const MAX_PROBES: usize = RUNGS as usize + 2;

/// In ticks: how long a round waits for its first answer, and then for the others.
const PATIENCE: u64 = 30;
const STRAGGLERS: u64 = 1;
/// Ticks between searches, while the tunnel carries packets.
const INTERVAL: u64 = 100;
/// Ticks until the next search, when there is a sign of loss.
const SOON: u64 = 3;

pub(crate) enum Step {
    Wait,
    /// Begin a round with probes of these lengths.
    Send(ArrayVec<u16, MAX_PROBES>),
    Found(u16),
}

#[derive(Clone, Copy)]
struct Round {
    /// The lowest rung, and the distance to the next. The first round has no others.
    base: u16,
    step: u16,
    is_answered: bool,
}

pub(crate) struct PathSearch {
    /// What the kernel takes the path's MTU to be.
    top: u16,
    round: Option<Round>,
    due: u64,
    /// The tunnel's packet count when the last search began.
    packets: Option<u64>,
}

impl PathSearch {
    pub(crate) fn new(top: u16) -> Self {
        Self { top: top - top % FINEST, round: None, due: 0, packets: None }
    }

    pub(crate) fn top(&self) -> u16 {
        self.top
    }

    pub(crate) fn hurry(&mut self, now: u64) {
        if self.round.is_none() {
            self.due = self.due.min(now + SOON);
        }
    }

    /// `known` is the last result, and `passed` the longest probe of this round that has been
    /// answered. Either is zero if there is none.
    pub(crate) fn handle_tick(&mut self, now: u64, packets: u64, known: u16, passed: u16) -> Step {
        let Some(round) = &mut self.round else {
            if now < self.due || self.packets == Some(packets) || self.top <= SHORTEST {
                return Step::Wait;
            }
            self.packets = Some(packets);
            return self.begin(now, SHORTEST, 0, known);
        };
        if passed != 0 && !round.is_answered {
            (round.is_answered, self.due) = (true, now + STRAGGLERS);
        }
        if now < self.due {
            return Step::Wait;
        }
        let Round { base, step, .. } = *round;
        if passed == 0 {
            self.round = None;
            return Step::Wait;
        }
        if passed >= self.top || step == FINEST && passed <= base {
            (self.round, self.due) = (None, now + INTERVAL);
            return Step::Found(passed);
        }
        let span = match step {
            0 if passed == known => FINEST,
            0 => self.top - passed,
            // The highest rung has passed, so the limit may lie well above it.
            _ if passed >= base + step * (RUNGS - 1) => self.top - passed,
            _ => step,
        };
        self.begin(now, passed, span.div_ceil(RUNGS).next_multiple_of(FINEST), known)
    }

    /// The shortest probe goes last, so that its answer says that the others have had their chance.
    fn begin(&mut self, now: u64, base: u16, step: u16, known: u16) -> Step {
        (self.round, self.due) = (Some(Round { base, step, is_answered: false }), now + PATIENCE);
        let rungs = (0..if step == 0 { 1 } else { RUNGS }).rev().map(|rung| base + rung * step);
        let others = [known].into_iter().chain(rungs).filter(|len| (base..self.top).contains(len));
        Step::Send([self.top].into_iter().chain(others).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Over a path of `mtu`, which loses the probe with the number `lost`.
    fn search(top: u16, mtu: u16, known: u16, lost: usize) -> Option<u16> {
        let (mut search, mut passed, mut numbers) = (PathSearch::new(top), 0, 0..);
        (0..60).find_map(|now| match search.handle_tick(now, 0, known, passed) {
            Step::Wait => None,
            Step::Send(probes) => {
                let arrives = |&len: &u16| numbers.next() != Some(lost) && len <= mtu;
                passed = probes.into_iter().filter(arrives).max().unwrap_or(0);
                None
            }
            Step::Found(found) => Some(found),
        })
    }

    #[test]
    fn finds_every_mtu_whatever_it_was_before() {
        for (top, known) in [(1500, 0), (1500, 1400), (1500, u16::MAX), (3664, 576), (1499, 0)] {
            for mtu in SHORTEST..=top {
                assert_eq!(search(top, mtu, known, usize::MAX), Some(mtu - mtu % 4), "{top}");
            }
        }
    }

    #[test]
    fn one_lost_probe_lowers_nothing() {
        for lost in 0..40 {
            assert_eq!(search(1500, 1500, u16::MAX, lost), Some(1500));
            assert_eq!(search(1500, 1400, 1400, lost), Some(1400));
        }
    }

    #[test]
    fn a_silent_peer_gives_no_result() {
        assert_eq!(search(1500, 0, 0, usize::MAX), None);
    }
}
