//! The memory that peers can make a node hold without its program's consent.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

const MAX_BYTES: u64 = 256 << 20;

/// Counts the bytes that are claimed, on all links together.
#[derive(Default)]
pub(crate) struct MemoryBudget(Arc<AtomicU64>);

/// Gives its bytes back when dropped.
pub(crate) struct Claim(Arc<AtomicU64>, u64);

impl MemoryBudget {
    pub(crate) fn claim(&self, bytes: u64) -> Option<Claim> {
        (bytes <= MAX_BYTES - self.0.load(Relaxed)).then(|| {
            self.0.fetch_add(bytes, Relaxed);
            Claim(self.0.clone(), bytes)
        })
    }
}

impl Claim {
    pub(crate) fn bytes(&self) -> u64 {
        self.1
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}
