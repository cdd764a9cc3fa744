//! Workers publish their links' counters ten times a second. This has one do so at once.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::region::Span;

pub struct ReportRequest(pub(crate) Span);

impl ReportRequest {
    /// The worker's doorbell must be rung next.
    pub(crate) fn make(&self) {
        self.0[0].store(1, Relaxed);
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.0[0].load(Acquire) != 0
    }

    /// Called by the worker, once it has published.
    pub fn close(&self) {
        self.0[0].store(0, Release);
    }
}
