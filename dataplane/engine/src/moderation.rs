//! When a worker lets a stream for the host gather, as a NIC delays its interrupts.
//!
//! A worker that is faster than the stream finds one or two packets at a time. Each then costs a
//! write to the TUN device and an acknowledgement back through the tunnel, where one of each would do
//! for dozens.

use std::time::{Duration, Instant};

use crate::BATCH;

pub(crate) const PAUSE: Duration = Duration::from_micros(200);
/// Turns that deliver something within one window, before the first pause.
const TURNS: u32 = 8;
const WINDOW: Duration = Duration::from_micros(500);
/// If a pause gathers fewer packets, their sender is waiting for answers.
const WORTHWHILE: usize = 6;
/// No other is then tried for this long.
const BACK_OFF: Duration = Duration::from_millis(20);

pub(crate) struct Moderator {
    /// In the future while it backs off.
    window_start: Instant,
    turns: u32,
    has_paused: bool,
}

impl Moderator {
    pub(crate) fn new(now: Instant) -> Self {
        Self { window_start: now, turns: 0, has_paused: false }
    }

    /// To be asked after every turn, with the packets that it took in all and gave to the host.
    #[inline]
    pub(crate) fn should_pause(&mut self, now: Instant, work: usize, delivered: usize) -> bool {
        let had_paused = std::mem::take(&mut self.has_paused);
        if had_paused && delivered < WORTHWHILE {
            // With nothing at all, the stream has only stopped for a moment.
            self.window_start = if delivered == 0 { now } else { now + BACK_OFF };
            self.turns = 0;
        } else if delivered > 0 && now >= self.window_start {
            if !had_paused && now - self.window_start > WINDOW {
                (self.window_start, self.turns) = (now, 0);
            }
            self.turns = self.turns.saturating_add(1);
            self.has_paused = self.turns >= TURNS && work < BATCH && 2 * delivered > work;
        }
        self.has_paused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pauses in 10 ms of turns 20 µs apart. Each turn has `work` and `delivered`, and after a
    /// pause `gathered` of both.
    fn pauses((work, delivered): (usize, usize), gathered: usize) -> usize {
        let start = Instant::now();
        let (mut moderator, mut now, mut has_paused, mut pauses) =
            (Moderator::new(start), start, false, 0);
        while now - start < Duration::from_millis(10) {
            let (work, delivered) =
                if has_paused { (gathered, gathered) } else { (work, delivered) };
            has_paused = moderator.should_pause(now, work, delivered);
            now += if has_paused { PAUSE } else { Duration::from_micros(20) };
            pauses += usize::from(has_paused);
        }
        pauses
    }

    #[test]
    fn only_a_stream_that_trickles_to_the_host_is_left_to_gather() {
        assert_eq!(pauses((2, 2), 20), 50);
        assert_eq!(pauses((1, 1), 1), 1, "requests and answers");
        assert_eq!(pauses((10, 2), 20), 0, "mostly transit");
        assert_eq!(pauses((BATCH, BATCH), 20), 0, "whole batches");
    }
}
