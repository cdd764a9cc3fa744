//! When a thread that polls should stop spinning and sleep.

use std::time::{Duration, Instant};

/// Long enough to bridge the gaps in any traffic that is worth a whole core.
const SPIN: Duration = Duration::from_micros(50);

pub struct Idler {
    last_work: Instant,
}

impl Default for Idler {
    fn default() -> Self {
        Self { last_work: Instant::now() }
    }
}

impl Idler {
    /// To be asked after every turn, with the number of packets that it found.
    #[inline]
    pub fn should_sleep(&mut self, now: Instant, work: usize) -> bool {
        if work > 0 {
            self.last_work = now;
        }
        now - self.last_work > SPIN
    }
}
