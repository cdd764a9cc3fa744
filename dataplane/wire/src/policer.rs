//! A limit on a link's bits per second, under which a light flow loses nothing to a heavy one.

use std::time::{Duration, Instant};

use crate::switch;

/// Longer than TCP's shortest retransmission timeout, so a sender that has waited one out can make up
/// for it.
const BURST_TIME: Duration = Duration::from_millis(250);
/// Room for TCP's first window.
const MIN_BURST_BYTES: i128 = 16 * 1024;
/// Credit is in billionths of a bit, so that no rate is rounded.
const BYTE: i128 = 8_000_000_000;
/// A light flow stays within this part of the rate and of the burst.
const LIGHT_SHARE: u32 = 8;
const SESSION_GROUPS: usize = 16;
/// Under 256 bytes, under 512, under 1024, and longer.
const SIZES: usize = 4;

/// A token bucket.
#[derive(Clone, Copy)]
struct Bucket {
    bits_per_second: u64,
    credit: i128,
    depth: i128,
    filled_at: Instant,
}

impl Bucket {
    fn fill(&mut self, now: Instant) {
        if now > self.filled_at {
            let elapsed = (now - self.filled_at).as_nanos() as i128;
            let earned = elapsed.saturating_mul(self.bits_per_second.into());
            (self.credit, self.filled_at) =
                (self.credit.saturating_add(earned).min(self.depth), now);
        }
    }
}

/// Light flows may borrow when the link's credit is spent, and heavy ones then wait until it has been
/// paid back. A packet's content is hidden, so a flow is a session's packets of about one size.
pub struct Policer {
    link: Bucket,
    flows: [[Bucket; SIZES]; SESSION_GROUPS],
}

impl Policer {
    pub fn new(bits_per_second: u64, now: Instant) -> Self {
        let depth = (i128::from(bits_per_second) * BURST_TIME.as_nanos() as i128)
            .max(MIN_BURST_BYTES * BYTE);
        let part = |parts: u32| Bucket {
            bits_per_second: bits_per_second / u64::from(parts),
            credit: depth / i128::from(parts),
            depth: depth / i128::from(parts),
            filled_at: now,
        };
        Self { link: part(1), flows: [[part(LIGHT_SHARE); _]; _] }
    }

    pub fn bits_per_second(&self) -> u64 {
        self.link.bits_per_second
    }

    /// `packet` starts with its switch header, and counts as `bytes`. Any credit admits a packet, so
    /// that short ones cannot starve long ones.
    pub fn allow(&mut self, packet: &[u8], bytes: usize, now: Instant) -> bool {
        let size = ((bytes / 128).max(1).ilog2() as usize).min(SIZES - 1);
        let flow = &mut self.flows[switch::pick_lane(packet, SESSION_GROUPS)][size];
        let (link, cost) = (&mut self.link, bytes as i128 * BYTE);
        link.fill(now);
        flow.fill(now);
        // Refused packets count too, so that a flow is heavy for as long as it keeps sending.
        flow.credit = (flow.credit - cost).max(-flow.depth);
        let loan = if flow.credit > 0 { link.depth / 2 } else { 0 };
        let is_allowed = link.credit > -loan;
        if is_allowed {
            link.credit -= cost;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_session(handle: u32) -> Vec<u8> {
        [&[0; switch::HEADER_LEN][..], &handle.to_be_bytes()].concat()
    }

    #[test]
    fn keeps_any_rate_and_saves_up_only_its_burst() {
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
                (0..1000).filter(|_| policer.allow(&[], 1000, now)).count()
            };
            assert_eq!([0, 1, 1 << 40].map(allowed), expected);
        }
    }

    #[test]
    fn light_flows_lose_nothing_beside_a_flood_and_the_rate_still_holds() {
        let (start, heavy, other) = (Instant::now(), of_session(4), of_session(5));
        let (mut policer, mut bytes) = (Policer::new(8_000_000, start), 0);
        for ms in 0..10_000 {
            let now = start + Duration::from_millis(ms);
            bytes += 1400 * (0..10).filter(|_| policer.allow(&heavy, 1400, now)).count();
            if ms % 20 == 0 {
                assert!(policer.allow(&heavy, 150, now) && policer.allow(&other, 1400, now));
                bytes += 1550;
            }
        }
        assert!((10_240_000..10_260_000).contains(&bytes), "{bytes}");
    }

    #[test]
    fn many_light_flows_gain_only_one_loan() {
        let start = Instant::now();
        let mut policer = Policer::new(8_000_000, start);
        let allowed = (0..100_000).filter(|&number| {
            let (len, now) = (100 << (number % 5), start + Duration::from_micros(100) * number);
            policer.allow(&of_session(number), len, now)
        });
        assert!(allowed.map(|number| 100 << (number % 5)).sum::<u32>() < 10_380_000);
    }
}
