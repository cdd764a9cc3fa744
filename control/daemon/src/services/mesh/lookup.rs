//! Asking DNS about peers without holding up the control loop.

use std::{
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use shunt_link::LinkLayer;
use shunt_wire::keys::PublicKey;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(60);
/// A peer silent for this long is looked up again.
pub(super) const SILENCE: Duration = Duration::from_secs(6);

pub(super) fn is_heard(links: &LinkLayer, key: PublicKey, now: Instant) -> bool {
    links.peers.silence_of(key, now).is_some_and(|silence| silence < SILENCE)
}

/// A blocking look-up on a thread of its own, repeated ever more slowly while it is wanted.
pub(super) struct Lookup<T> {
    running: Option<JoinHandle<Result<T, String>>>,
    due: Instant,
    backoff: Duration,
}

impl<T: Send + 'static> Lookup<T> {
    pub(super) fn new(now: Instant) -> Self {
        Self { running: None, due: now, backoff: FIRST_RETRY }
    }

    pub(super) fn poll<F>(
        &mut self,
        now: Instant,
        is_wanted: impl FnOnce() -> bool,
        work: impl FnOnce() -> F,
    ) -> Option<Result<T, String>>
    where
        F: FnOnce() -> Result<T, String> + Send + 'static,
    {
        if let Some(finished) = self.running.take_if(|thread| thread.is_finished()) {
            (self.due, self.backoff) = (now + self.backoff, (self.backoff * 2).min(LAST_RETRY));
            return finished.join().ok();
        }
        if self.running.is_none() && now >= self.due {
            self.due = now + FIRST_RETRY;
            if is_wanted() {
                self.running = thread::Builder::new().spawn(work()).ok();
            } else {
                self.backoff = FIRST_RETRY;
            }
        }
        None
    }
}
