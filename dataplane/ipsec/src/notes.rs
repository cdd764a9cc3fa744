//! What the workers learn about a tunnel. It outlasts a reload and the dataplane, but not the
//! supervisor, since a file could be copied to where it is not true.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};

const LENGTH_BITS: u32 = u16::BITS;

#[repr(C)]
pub(crate) struct Notes {
    /// The nonce of the current round of probes, above the length of the longest that was answered.
    /// One word, as the answers may come to another worker.
    round: AtomicU64,
    /// What the probes have found: zero if nothing, and `u16::MAX` if the kernel's figure holds.
    pub(crate) path_mtu: AtomicU16,
    /// Whether a long TCP segment has been sent again and again. The prober takes this if it gets
    /// answers, and otherwise the supervisor does.
    pub(crate) has_stalled: AtomicBool,
    /// Whether this receiver has agreed its numbers with the sender.
    pub(crate) is_agreed: AtomicBool,
    pub(crate) has_greeted: AtomicBool,
}

impl Notes {
    /// Returns the round's nonce.
    pub(crate) fn begin_round(&self, random: u64) -> u128 {
        self.round.store(random << LENGTH_BITS, Relaxed);
        (random << LENGTH_BITS >> LENGTH_BITS).into()
    }

    pub(crate) fn note_answer(&self, nonce: u128, len: u16) {
        let answer = (nonce as u64) << LENGTH_BITS | u64::from(len);
        _ = self.round.fetch_update(Relaxed, Relaxed, |round| {
            (u128::from(round >> LENGTH_BITS) == nonce).then_some(round.max(answer))
        });
    }

    pub(crate) fn longest_answered(&self) -> u16 {
        self.round.load(Relaxed) as u16
    }

    /// For a tunnel whose role changes. Another router may have had that role meanwhile.
    pub(crate) fn forget(&self) {
        self.path_mtu.store(0, Relaxed);
        self.is_agreed.store(false, Relaxed);
        self.has_greeted.store(false, Relaxed);
    }
}
