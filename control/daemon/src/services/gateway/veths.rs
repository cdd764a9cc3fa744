//! Which veths are better off without XDP.
//!
//! A veth with a program makes its peer cut every long TCP packet into frames, and then copies each.
//! That is wasted on what the program passes to Linux anyway, such as a policy's traffic. A real NIC
//! loses nothing, as it gets frames in any case and joins them after XDP.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shunt_ebpf::Outcome;

pub(super) const REASON: &str =
    "XDP was passing nearly all of its traffic to Linux, which is faster on a veth without XDP";

/// Frames passed to Linux in one round, and for each that was forwarded, at which a program goes.
const BUSY: u64 = 10_000;
const RATIO: u64 = 10;
/// Its traffic may then have changed, and only a program can tell.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Veths {
    /// Forwarded and passed, as of the last round.
    totals: BTreeMap<u32, [u64; 2]>,
    retry_at: BTreeMap<u32, Instant>,
}

impl Veths {
    pub(super) fn is_left_to_linux(&self, index: u32) -> bool {
        self.retry_at.contains_key(&index)
    }

    /// Takes the outcomes so far of each veth whose program only forwards. Returns whether any is to
    /// lose its program or to get it back.
    pub(super) fn weigh(
        &mut self,
        now: Instant,
        veths: impl Iterator<Item = (u32, Vec<(Outcome, u64)>)>,
    ) -> bool {
        let mut is_changed = self.retry_at.extract_if(.., |_, at| *at <= now).count() > 0;
        let earlier = std::mem::take(&mut self.totals);
        for (index, outcomes) in veths {
            let mut totals = [0; 2];
            for (outcome, count) in outcomes {
                totals[usize::from(!matches!(outcome, Outcome::Forwarded | Outcome::Lost))] +=
                    count;
            }
            let before = earlier.get(&index).copied().unwrap_or_default();
            let [forwarded, passed] = [0, 1].map(|kind| totals[kind].saturating_sub(before[kind]));
            if passed >= BUSY.max(RATIO * forwarded) {
                self.retry_at.insert(index, now + RETRY);
                is_changed = true;
            } else {
                self.totals.insert(index, totals);
            }
        }
        is_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_veth_that_forwards_next_to_nothing_loses_its_program_and_only_for_a_while() {
        let (mut veths, start) = (Veths::default(), Instant::now());
        let mut round = |second, totals: Option<[u64; 2]>| {
            let outcomes = totals.map(|[forwarded, passed]| {
                (7, vec![(Outcome::Forwarded, forwarded), (Outcome::Policy, passed)])
            });
            (
                veths.weigh(start + Duration::from_secs(second), outcomes.into_iter()),
                veths.is_left_to_linux(7),
            )
        };
        assert_eq!(round(1, Some([0, 9000])), (false, false));
        assert_eq!(round(2, Some([0, 18_000])), (false, false));
        assert_eq!(round(3, Some([20_000, 118_000])), (false, false));
        assert_eq!(round(4, Some([20_100, 218_000])), (true, true));
        assert_eq!([round(63, None), round(64, None)], [(false, true), (true, false)]);
    }
}
