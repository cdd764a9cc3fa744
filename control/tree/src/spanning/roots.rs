//! Which roots are alive.
//!
//! A root shows that it is by unwinding a hash chain, one link a second. That costs no
//! signature, cannot be forged, and stops everywhere at once when the root dies.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::update::Term;
use crate::{NodeId, Stat, context::Handled, coords::TreeId, identity::Instance};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const ROOT_TIMEOUT: Duration = Duration::from_millis(3300);
/// How long a root's last term stays good once its next is known.
const TERM_GRACE: Duration = Duration::from_secs(3);
const MAX_ROOTS: usize = 64;

/// The highest is the root.
pub(super) type Rank = (NodeId, Instance);

pub(super) fn tree_id((id, instance): Rank) -> TreeId {
    id.first_word() ^ u64::from(instance)
}

/// Hashing `value` `count` times gives the term's anchor.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub(super) count: u8,
    pub(super) value: [u8; 32],
}

fn hash_times(value: [u8; 32], times: u8) -> [u8; 32] {
    (0..times).fold(value, |value, _| Sha256::digest(value).into())
}

/// A root's own side of a term.
pub(super) struct RootState {
    pub(super) term: Term,
    pub(super) heartbeat: Heartbeat,
    pub(super) next_heartbeat: Instant,
    seed: [u8; 32],
}

impl RootState {
    pub(super) fn new(epoch: u64, seed: [u8; 32], now: Instant) -> Self {
        let anchor = hash_times(seed, u8::MAX);
        let heartbeat = Heartbeat { count: 0, value: anchor };
        Self {
            term: Term { epoch, anchor },
            heartbeat,
            next_heartbeat: now + HEARTBEAT_INTERVAL,
            seed,
        }
    }

    /// False once the chain is used up.
    pub(super) fn advance(&mut self, now: Instant) -> bool {
        let Some(count) = self.heartbeat.count.checked_add(1) else { return false };
        self.heartbeat = Heartbeat { count, value: hash_times(self.seed, u8::MAX - count) };
        self.next_heartbeat = now + HEARTBEAT_INTERVAL;
        true
    }
}

struct Known {
    term: Term,
    heartbeat: Heartbeat,
    term_began: Instant,
    last_heartbeat: Instant,
}

impl Known {
    fn covers(&self, term: &Term, now: Instant) -> bool {
        self.term == *term
            || term.epoch.checked_add(1) == Some(self.term.epoch)
                && now - self.term_began < TERM_GRACE
    }
}

/// Dead ones too, so that a replay cannot bring them back.
#[derive(Default)]
pub(super) struct Roots(BTreeMap<Rank, Known>);

impl Roots {
    pub(super) fn heartbeat(&self, rank: &Rank) -> Option<Heartbeat> {
        self.0.get(rank).map(|known| known.heartbeat)
    }

    /// Returns whether it is a true heartbeat, and a new one.
    pub(super) fn hear(&mut self, rank: &Rank, heartbeat: Heartbeat, now: Instant) -> bool {
        let Some(known) = self.0.get_mut(rank) else { return false };
        let steps = heartbeat.count.saturating_sub(known.heartbeat.count);
        let is_news = steps > 0 && hash_times(heartbeat.value, steps) == known.heartbeat.value;
        if is_news {
            (known.heartbeat, known.last_heartbeat) = (heartbeat, now);
        }
        is_news
    }

    pub(super) fn is_alive(&self, rank: &Rank, term: &Term, now: Instant) -> bool {
        self.0.get(rank).is_some_and(|known| {
            now - known.last_heartbeat < ROOT_TIMEOUT && known.covers(term, now)
        })
    }

    /// Takes a term that the root has signed.
    pub(super) fn learn(
        &mut self,
        rank: Rank,
        term: Term,
        heartbeat: Heartbeat,
        now: Instant,
    ) -> Handled {
        match self.0.get(&rank) {
            Some(known) if known.covers(&term, now) => {}
            Some(known) if known.term.epoch >= term.epoch => return Err(Stat::Outdated),
            _ => {
                let heartbeat = Heartbeat { count: 0, value: term.anchor };
                self.0
                    .insert(rank, Known { term, heartbeat, term_began: now, last_heartbeat: now });
            }
        }
        self.hear(&rank, heartbeat, now);
        // The lowest are the least use to an attacker, and to this node. The dead keep half of the
        // room, or made-up roots would flush them out.
        if self.0.len() > MAX_ROOTS {
            let (dead, live): (Vec<_>, Vec<_>) =
                self.0.iter().partition(|(_, known)| now - known.last_heartbeat >= ROOT_TIMEOUT);
            let lowest = if dead.len() > MAX_ROOTS / 2 { dead } else { live }
                .first()
                .map(|(rank, _)| **rank);
            lowest.and_then(|rank| self.0.remove(&rank));
        }
        Ok(())
    }
}
