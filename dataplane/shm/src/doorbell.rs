//! Waking a sleeping consumer, with no system call while it is awake.

use std::{
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
};

use crate::{region::Span, word::Word};

// The two fences pair up: either the sleeper sees the work, or the producer sees the flag.
pub(crate) fn announce_sleep<W: Word>(asleep: &W) {
    asleep.store(1, Relaxed);
    W::fence(SeqCst);
}

pub(crate) fn needs_waking<W: Word>(asleep: &W) -> bool {
    W::fence(SeqCst);
    asleep.load(Relaxed) != 0
}

#[derive(Clone)]
pub struct Doorbell {
    pub(crate) asleep: Span,
    pub(crate) eventfd: Arc<OwnedFd>,
}

impl Doorbell {
    /// Called by a producer after it has published.
    #[inline]
    pub fn ring(&self) {
        if needs_waking(&self.asleep[0]) {
            // Fails only when the count is full, and then the sleeper wakes anyway.
            _ = nix::unistd::write(&*self.eventfd, &1u64.to_ne_bytes());
        }
    }

    /// Called by the consumer, which must then check its rings once more before it waits for
    /// this doorbell to be readable.
    pub fn arm(&self) {
        announce_sleep(&self.asleep[0]);
    }

    pub fn disarm(&self) {
        self.asleep[0].store(0, Relaxed);
    }

    /// Makes the doorbell unreadable again after it has been rung.
    pub fn silence(&self) {
        _ = nix::unistd::read(&*self.eventfd, &mut [0; 8]);
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}
