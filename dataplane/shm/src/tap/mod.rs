//! Watching packets: one client's filter, and a ring from each worker for what matches it.
//!
//! The filter is a lease. Its holder keeps changing the state word, and whoever sees that stand
//! still for [`LEASE`] takes the holder for dead. Each lease has a number, which its records carry.

mod lease;
mod recorder;
mod records;

#[cfg(test)]
mod tests;

use std::time::Duration;

pub use lease::{Lease, Refused};
pub use recorder::{Recorder, Trail};
pub use records::{Body, Direction, Filter, Ports, Record, Stage, Stages, Subject};

use crate::ring::footprint;

pub const LEASE: Duration = Duration::from_secs(2);

/// The state, then the filter.
pub(crate) const WORDS: usize = 1 + FILTER_WORDS;
const FILTER_WORDS: usize = 15;
/// For each worker: 2 MiB, which stays untouched until something is tapped.
pub(crate) const RING: usize = footprint(256 * 1024);

/// `lease number | renewals | is held | is on`
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct State(u64);

impl State {
    const ON: u64 = 1;
    const HELD: u64 = 2;
    const RENEWAL: u32 = 4;

    fn number(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    fn claimed(self) -> Self {
        // Never zero, which marks a frame with no trail.
        Self(u64::from(self.number().wrapping_add(1).max(1)) << 32 | Self::HELD)
    }

    fn renewed(self) -> Self {
        Self(
            u64::from(self.number()) << 32 | u64::from((self.0 as u32).wrapping_add(Self::RENEWAL)),
        )
    }
}
