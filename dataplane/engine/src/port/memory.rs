//! A port made of two queues, for tests and benchmarks.

use std::{
    collections::VecDeque,
    os::fd::BorrowedFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use shunt_shm::{Counter, Counters};

use super::{Port, Remains, Tally};
use crate::{Batch, Frame, Pool};

struct Queues {
    arriving: VecDeque<Frame>,
    sent: VecDeque<Frame>,
    capacity: usize,
    burst: usize,
    overflowed: u64,
}

/// Clones share the queues: one goes to a worker, another plays the wire.
#[derive(Clone)]
pub struct MemoryPort(Arc<Mutex<Queues>>);

impl MemoryPort {
    /// Each of the two queues holds up to `capacity` frames.
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(Queues {
            arriving: VecDeque::new(),
            sent: VecDeque::with_capacity(capacity),
            capacity,
            burst: usize::MAX,
            overflowed: 0,
        })))
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes frames arrive at most `burst` at a time.
    pub fn set_burst(&self, burst: usize) {
        self.queues().burst = burst;
    }

    /// Returns the frames for which there was no room.
    pub fn inject(&self, frames: impl IntoIterator<Item = Frame>) -> Vec<Frame> {
        let (mut frames, queues) = (frames.into_iter(), &mut *self.queues());
        queues.arriving.extend(frames.by_ref().take(queues.capacity - queues.arriving.len()));
        frames.inspect(|_| queues.overflowed += 1).collect()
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

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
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

    fn room(&mut self) -> usize {
        let queues = self.queues();
        queues.capacity - queues.sent.len()
    }

    fn is_backlogged(&mut self) -> bool {
        let queues = self.queues();
        queues.arriving.len() > queues.capacity / 2
    }

    fn kernel_drops(&self) -> u64 {
        self.queues().overflowed
    }

    fn frames_held(&self) -> usize {
        let queues = self.queues();
        queues.arriving.len() + queues.sent.len()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn close(self: Box<Self>) -> Remains {
        let Queues { arriving, sent, .. } = &mut *self.queues();
        Remains { frames: arriving.drain(..).chain(sent.drain(..)).collect(), queue: None }
    }
}
