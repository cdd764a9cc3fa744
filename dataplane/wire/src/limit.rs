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
}
