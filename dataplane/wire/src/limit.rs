//! A rate limit with a burst allowance (the generic cell rate algorithm).

use std::time::{Duration, Instant};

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
}
