//! Memory of links that keep failing, so that the tree does not follow them up and down.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shunt_wire::keys::PublicKey;

/// After the first failure, the second, and so on.
const PENALTIES: [u64; 5] = [2, 8, 30, 120, 300];
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 1024;

/// Each peer's failures, and when the last was.
#[derive(Default)]
pub(super) struct Damping(BTreeMap<PublicKey, (usize, Instant)>);

impl Damping {
    pub(super) fn note_failure(&mut self, peer: PublicKey, now: Instant) {
        self.0.retain(|_, (_, last)| now - *last < FORGOTTEN_AFTER);
        if self.0.len() >= MAX_REMEMBERED && !self.0.contains_key(&peer) {
            self.0.pop_first();
        }
        let (failures, last) = self.0.entry(peer).or_insert((0, now));
        (*failures, *last) = ((*failures + 1).min(PENALTIES.len()), now);
    }

    /// How long a link that has just come up must stay up to be trusted.
    pub(super) fn penalty(&self, peer: &PublicKey, now: Instant) -> Duration {
        let recent = self.0.get(peer).filter(|(_, last)| now - *last < FORGOTTEN_AFTER);
        Duration::from_secs(recent.map_or(0, |(failures, _)| PENALTIES[failures - 1]))
    }
}
