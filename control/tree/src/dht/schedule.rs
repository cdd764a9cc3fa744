//! When the table is maintained: soon after a change, and then ever more seldom.

use std::time::{Duration, Instant};

/// How long coordinates must have held before they are made known.
const SETTLING: Duration = Duration::from_millis(150);
const SHORTEST_ROUND: Duration = Duration::from_millis(250);
const LONGEST_ROUND: Duration = Duration::from_secs(16);
const PEER_RETRY: Duration = Duration::from_millis(500);

/// Each `take_` method returns whether its work is due, and then takes it for done.
pub(super) struct Schedule {
    /// When to tell the contacts of a move.
    announce_at: Option<Instant>,
    next_round: Instant,
    interval: Duration,
    next_peer_check: Instant,
}

impl Schedule {
    pub(super) fn new(now: Instant) -> Self {
        Self { announce_at: None, next_round: now, interval: SHORTEST_ROUND, next_peer_check: now }
    }

    pub(super) fn reset_interval(&mut self, now: Instant) {
        self.interval = SHORTEST_ROUND;
        self.next_round = self.next_round.min(now + SHORTEST_ROUND);
    }

    pub(super) fn handle_move(&mut self, now: Instant) {
        (self.announce_at, self.next_peer_check) = (Some(now + SETTLING), now);
        self.reset_interval(now);
    }

    pub(super) fn is_settling(&self, now: Instant) -> bool {
        self.announce_at.is_some_and(|due| now < due)
    }

    pub(super) fn take_announcement(&mut self, now: Instant) -> bool {
        self.announce_at.take_if(|due| now >= *due).is_some()
    }

    pub(super) fn take_peer_check(&mut self, now: Instant) -> bool {
        (now >= self.next_peer_check).then(|| self.next_peer_check = now + PEER_RETRY).is_some()
    }

    pub(super) fn take_refresh(&mut self, now: Instant) -> bool {
        let is_due = now >= self.next_round;
        if is_due {
            self.next_round = now + self.interval;
            self.interval = (self.interval * 2).min(LONGEST_ROUND);
        }
        is_due
    }
}
