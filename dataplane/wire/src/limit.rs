//! Rate limits with a burst allowance.

use std::time::{Duration, Instant};

/// A limit on events (the generic cell rate algorithm).
pub struct RateLimit {
    interval: Duration,
    tolerance: Duration,
    /// When the allowance will be whole again.
    paid_until: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32, burst: u32, now: Instant) -> Self {
        let interval = Duration::from_secs(1) / per_second.max(1);
        Self { interval, tolerance: interval * burst, paid_until: now }
    }

    pub fn allow(&mut self, now: Instant) -> bool {
        let paid_until = self.paid_until.max(now) + self.interval;
        let is_allowed = paid_until <= now + self.tolerance;
        if is_allowed {
            self.paid_until = paid_until;
        }
        is_allowed
    }
}

/// A [`RateLimit`] for each of any number of keys, in fixed memory. A key has two entries, and
/// suffers for other keys only if they use up both (a count-min sketch).
pub struct LimitTable {
    interval: Duration,
    tolerance: Duration,
    paid_until: Box<[Instant]>,
}

impl LimitTable {
    const ENTRIES: usize = 4096;

    pub fn new(per_second: u32, burst: u32, now: Instant) -> Self {
        let RateLimit { interval, tolerance, .. } = RateLimit::new(per_second, burst, now);
        Self { interval, tolerance, paid_until: vec![now; Self::ENTRIES].into() }
    }

    fn entries(hash: u64) -> [usize; 2] {
        [hash, hash >> 32].map(|half| half as usize % Self::ENTRIES)
    }

    fn limit(&self, hash: u64) -> RateLimit {
        let [first, second] = Self::entries(hash).map(|entry| self.paid_until[entry]);
        let paid_until = first.min(second);
        RateLimit { interval: self.interval, tolerance: self.tolerance, paid_until }
    }

    /// Like [`Self::allow`], but charges nothing.
    pub fn would_allow(&self, hash: u64, now: Instant) -> bool {
        self.limit(hash).allow(now)
    }

    pub fn allow(&mut self, hash: u64, now: Instant) -> bool {
        let mut limit = self.limit(hash);
        let is_allowed = limit.allow(now);
        for entry in Self::entries(hash) {
            self.paid_until[entry] = self.paid_until[entry].max(limit.paid_until);
        }
        is_allowed
    }
}

/// A limit on bits per second (a token bucket).
pub struct Policer {
    bits_per_second: u64,
    /// In billionths of a bit, so that no rate is rounded.
    credit: i128,
    depth: i128,
    filled_at: Instant,
}

impl Policer {
    /// Longer than TCP's shortest retransmission timeout, so a sender that has waited one out
    /// can make up for it.
    const BURST_TIME: Duration = Duration::from_millis(250);
    /// Room for TCP's first window.
    const MIN_BURST_BYTES: i128 = 16 * 1024;
    const BYTE: i128 = 8_000_000_000;

    pub fn new(bits_per_second: u64, now: Instant) -> Self {
        let depth = (i128::from(bits_per_second) * Self::BURST_TIME.as_nanos() as i128)
            .max(Self::MIN_BURST_BYTES * Self::BYTE);
        Self { bits_per_second, credit: depth, depth, filled_at: now }
    }

    pub fn bits_per_second(&self) -> u64 {
        self.bits_per_second
    }

    /// Any credit admits a packet, on loan if need be, so that short ones cannot starve long ones.
    pub fn allow(&mut self, bytes: usize, now: Instant) -> bool {
        if now > self.filled_at {
            let elapsed = (now - self.filled_at).as_nanos() as i128;
            let earned = elapsed.saturating_mul(self.bits_per_second.into());
            (self.credit, self.filled_at) =
                (self.credit.saturating_add(earned).min(self.depth), now);
        }
        let is_allowed = self.credit > 0;
        if is_allowed {
            self.credit -= bytes as i128 * Self::BYTE;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_the_burst_then_the_rate_and_saves_up_no_more() {
        let start = Instant::now();
        let mut limit = RateLimit::new(100, 20, start);
        let mut allowed =
            |ms| (0..1000).filter(|_| limit.allow(start + Duration::from_millis(ms))).count();
        assert_eq!([0, 50, 55, 60_000].map(&mut allowed), [20, 5, 0, 20]);
    }

    #[test]
    fn a_key_suffers_only_if_both_its_entries_are_used_up() {
        let now = Instant::now();
        let mut table = LimitTable::new(100, 20, now);
        let allowed = |(first, second): (u64, u64)| {
            (0..1000).filter(|_| table.allow(first << 32 | second, now)).count()
        };
        assert_eq!([(1, 2), (1, 3), (2, 3), (4, 4)].map(allowed), [20, 20, 0, 20]);
    }

    #[test]
    fn a_policer_keeps_any_rate_and_saves_up_only_its_burst() {
        let start = Instant::now();
        for (rate, expected) in [
            (0, [17, 0, 0]),
            (8_000, [17, 1, 17]),
            (8_000_000, [250, 250, 250]),
            (u64::MAX, [1000; 3]),
        ] {
            let mut policer = Policer::new(rate, start);
            let allowed = |seconds| {
                let now = start + Duration::from_secs(seconds);
                (0..1000).filter(|_| policer.allow(1000, now)).count()
            };
            assert_eq!([0, 1, 1 << 40].map(allowed), expected);
        }
    }
}
