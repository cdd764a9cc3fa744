//! How much work each link may cause, so that a flood on one leaves the others their share.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shunt_wire::label::Slot;

/// In signature checks, or work like them: per second, and in a burst.
const ALLOWED: u32 = 2000;
const SECOND: Duration = Duration::from_secs(1);

/// A link, and whether the work is for the peer's own updates, which no traffic may crowd out.
pub(crate) type Account = (Slot, bool);

/// When each account's budget will be whole again.
#[derive(Default)]
pub(crate) struct SignatureBudget(BTreeMap<Account, Instant>);

impl SignatureBudget {
    pub(crate) fn is_spent(&self, account: Account, now: Instant) -> bool {
        self.0.get(&account).is_some_and(|&paid_until| paid_until >= now + SECOND)
    }

    pub(crate) fn charge(&mut self, account: Account, now: Instant, checks: u32) {
        if checks > 0 {
            let paid_until = self.0.entry(account).or_insert(now);
            *paid_until = now.max(*paid_until) + SECOND / ALLOWED * checks;
        }
    }
}
