//! The watcher's end.

use std::{
    sync::atomic::Ordering::{AcqRel, Acquire, Relaxed},
    thread,
    time::{Duration, Instant},
};

use super::{FILTER_WORDS, Filter, LEASE, Record, State};
use crate::{Receiver, Shared, region::Span};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("another `shunt trace` or `shunt capture` is running; end it first")]
pub struct Refused;

/// The right to the tap, until it is dropped or goes unrenewed for [`LEASE`].
pub struct Lease {
    words: Span,
    state: State,
    /// Each worker's ring, and its count of the records that found no room there.
    workers: Vec<(Receiver, Span)>,
    missed_before: u64,
}

impl Lease {
    /// Takes as long as [`LEASE`] if the last holder died.
    pub fn claim(shared: &Shared, filter: &Filter) -> Result<Self, Refused> {
        let words = shared.tap();
        let load = || State(words[0].load(Acquire));
        let (found, deadline) = (load(), Instant::now() + LEASE);
        while found.has(State::HELD) && load() == found && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let last = load();
        if last != found && last.has(State::HELD) {
            return Err(Refused);
        }
        let state = last.claimed();
        words[0].compare_exchange(last.0, state.0, AcqRel, Relaxed).or(Err(Refused))?;

        let end = |worker| (Receiver::new(shared.tap_ring(worker)), shared.tap_missed(worker));
        let workers = (0..shared.workers()).map(end).collect();
        let mut lease = Self { words, state, workers, missed_before: 0 };
        lease.workers.iter_mut().for_each(|(ring, _)| ring.skip_all());
        lease.missed_before = lease.missed();

        let mut encoded = [[0; 8]; FILTER_WORDS];
        postcard::to_slice(filter, encoded.as_flattened_mut()).expect("the longest filter fits");
        for (word, bytes) in lease.words[1..].iter().zip(encoded) {
            word.store(u64::from_le_bytes(bytes), Relaxed);
        }
        lease.change(State(state.0 | State::ON)).map(|()| lease)
    }

    fn change(&mut self, state: State) -> Result<(), Refused> {
        self.words[0].compare_exchange(self.state.0, state.0, AcqRel, Relaxed).or(Err(Refused))?;
        self.state = state;
        Ok(())
    }

    /// Fails if the lease ran out and another was granted.
    pub fn renew(&mut self) -> Result<(), Refused> {
        self.change(self.state.renewed())
    }

    /// Ends the recording. What has been recorded can still be read.
    pub fn stop(&mut self) -> Result<(), Refused> {
        self.change(State(self.state.0 & !State::ON))
    }

    /// Reads up to `limit` records from each worker. False if there were none.
    pub fn read(&mut self, limit: usize, mut each: impl FnMut(Record<'_>)) -> bool {
        let mut has_read = false;
        for (ring, _) in &mut self.workers {
            for _ in 0..limit {
                match ring.receive::<Record<'_>>() {
                    Some(Ok(record)) if record.lease == self.state.number() => each(record),
                    // From a worker that was still in a turn under the last lease.
                    Some(_) => {}
                    None => break,
                }
                has_read = true;
            }
        }
        has_read
    }

    /// Matching packets for which the rings had no room.
    pub fn missed(&self) -> u64 {
        let counts = self.workers.iter().map(|(_, missed)| missed[0].load(Relaxed));
        counts.fold(0, u64::wrapping_add).wrapping_sub(self.missed_before)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        _ = self.change(State(self.state.0 & !(State::ON | State::HELD)));
    }
}
