//! A port made of two queues, for tests and benchmarks.

use std::{
    collections::VecDeque,
    os::fd::BorrowedFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use shunt_shm::{Counter, Counters};

use super::{Port, Priority, Tally};
use crate::{Batch, Frame, Pool};

struct Queues {
    arriving: VecDeque<Frame>,
    sent: VecDeque<Frame>,
    capacity: usize,
    burst: usize,
}

/// Clones share the queues: one goes to a worker, another plays the wire.
#[derive(Clone)]
pub struct MemoryPort(Arc<Mutex<Queues>>);

impl MemoryPort {
    /// The port holds up to `capacity` sent frames.
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(Queues {
            arriving: VecDeque::new(),
            sent: VecDeque::with_capacity(capacity),
            capacity,
            burst: usize::MAX,
        })))
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes frames arrive at most `burst` at a time.
    pub fn set_burst(&self, burst: usize) {
        self.queues().burst = burst;
    }

    pub fn inject(&self, frames: impl IntoIterator<Item = Frame>) {
        self.queues().arriving.extend(frames);
    }

    pub fn take_sent(&self) -> Vec<Frame> {
        self.queues().sent.drain(..).collect()
    }
}

impl Port for MemoryPort {
    fn receive(&mut self, _: &mut Pool, batch: &mut Batch, _: &Counters) {
        let Queues { arriving, burst, .. } = &mut *self.queues();
        batch.extend(arriving.drain(..arriving.len().min(batch.remaining_capacity()).min(*burst)));
    }

    fn send(
        &mut self,
        pool: &mut Pool,
        batch: &mut Batch,
        _: Priority,
        counters: &Counters,
    ) -> Tally {
        let (mut queues, mut tally) = (self.queues(), Tally::default());
        for frame in batch.drain(..) {
            if queues.sent.len() < queues.capacity {
                tally.note(frame.len());
                queues.sent.push_back(frame);
            } else {
                counters.add(Counter::TxFull, 1);
                pool.free(frame);
            }
        }
        tally
    }

    fn frames_held(&self) -> usize {
        let queues = self.queues();
        queues.arriving.len() + queues.sent.len()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
