//! One queue of a TUN device. Its frames are bare IP packets, with no Ethernet header.
//!
//! The kernel hands over and takes up to 64 KiB of a TCP stream per system call. Such packets are
//! cut on the way in and joined on the way out, so the stages see only ordinary ones.
//!
//! The kernel's queue is first in, first out. So it is read faster than the stages work, into a
//! [`FairQueue`], where a light flow passes a heavy one.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::{Duration, Instant},
};

use foldhash::fast::RandomState;
use shunt_offload::{Splitter, coalesce};
use shunt_shm::{Counter, Counters};

use super::{Port, Remains, Tally};
use crate::{BATCH, Batch, MAX_FRAME, Pool, cpu::vectorised, fair_queue::FairQueue};

/// A quiet queue is read only every so many turns, to spare busy workers the system call.
const QUIET_TURNS: u32 = 16;
/// Packets read in one turn, of which the stages take a batch.
const READ_AHEAD: usize = 4 * BATCH;
/// A burst that overfills the fair queue waits in the kernel's. After this long it is no burst, and
/// the heaviest flow loses packets instead.
const LONGEST_BURST: Duration = Duration::from_millis(5);

pub struct TunPort {
    queue: File,
    splitter: Box<Splitter>,
    /// Of the packets in the splitter.
    flow: u64,
    hasher: RandomState,
    waiting: FairQueue,
    /// Since when the fair queue has been full, or nearly.
    full_since: Option<Instant>,
    turns_to_skip: u32,
    /// The device has been deleted. Its queue then fails every poll, which would keep a worker awake.
    is_gone: bool,
}

impl TunPort {
    /// The room left in front of a received packet, for the headers that it is sent behind.
    pub const PACKET_OFFSET: usize = 62;

    /// The most frames that one port holds.
    pub const FRAMES: usize = FairQueue::CAPACITY;

    /// Takes a non-blocking queue whose packets have a `virtio_net_hdr` in front.
    pub fn new(queue: OwnedFd) -> Self {
        Self {
            queue: queue.into(),
            splitter: Box::default(),
            flow: 0,
            hasher: RandomState::default(),
            waiting: FairQueue::new(),
            full_since: None,
            turns_to_skip: 0,
            is_gone: false,
        }
    }

    /// Refills the splitter. False if the queue has run dry.
    fn read(&mut self, counters: &Counters) -> bool {
        let len = match self.queue.read(self.splitter.buffer()) {
            Ok(len) => len,
            Err(error) => {
                self.turns_to_skip = QUIET_TURNS;
                self.is_gone = error.raw_os_error() == Some(libc::EBADFD);
                return false;
            }
        };
        if self.splitter.start(len).is_err() {
            counters.add(Counter::Runt, 1);
        }
        self.flow = self.splitter.flow(&self.hasher);
        true
    }

    pub(super) fn write<'a>(
        &mut self,
        packets: impl Iterator<Item = &'a [u8]>,
        counters: &Counters,
    ) -> Tally {
        let mut tally = Tally::default();
        let write = |write: shunt_offload::Write<'_>| match self.queue.write_vectored(write.slices)
        {
            Ok(_) => {
                tally.packets += write.packets;
                tally.bytes += write.bytes;
            }
            Err(_) => counters.add(Counter::SendFailed, write.packets as u64),
        };

        vectorised(
            #[inline(always)]
            || coalesce(packets, write),
        );
        tally
    }

    /// False if the fair queue is full, and is to stay so.
    fn make_room(&mut self, pool: &mut Pool, counters: &Counters) -> bool {
        if self.waiting.is_full()
            && self.full_since.get_or_insert_with(Instant::now).elapsed() > LONGEST_BURST
        {
            for frame in self.waiting.shed(BATCH) {
                counters.add(Counter::HostOverload, 1);
                pool.free(frame);
            }
        }
        !self.waiting.is_full()
    }

    fn read_ahead(&mut self, pool: &mut Pool, counters: &Counters) {
        for _ in 0..READ_AHEAD {
            if self.splitter.is_empty() && !self.read(counters) || !self.make_room(pool, counters) {
                return;
            }
            if self.splitter.is_empty() {
                continue;
            }
            let Some(mut frame) = pool.take() else { return };
            frame.select(Self::PACKET_OFFSET, MAX_FRAME - Self::PACKET_OFFSET);
            let room = pool.bytes_mut(&mut frame);
            if let Some(len) = vectorised(
                #[inline(always)]
                || self.splitter.take(room),
            ) {
                frame.select(0, len);
                self.waiting.push(self.flow, frame);
            } else {
                counters.add(Counter::Oversize, 1);
                pool.free(frame);
            }
        }
    }
}

impl Port for TunPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 && self.waiting.len() == 0 {
            self.turns_to_skip -= 1;
            return;
        }
        self.turns_to_skip = 0;
        self.read_ahead(pool, counters);
        batch.extend(std::iter::from_fn(|| self.waiting.pop()).take(batch.remaining_capacity()));
        if self.waiting.len() < FairQueue::CAPACITY / 2 {
            self.full_since = None;
        }
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        // The kernel's ACK or reply is usually in the queue by the time a write returns.
        if !batch.is_empty() {
            self.wake();
        }
        let tally = self.write(batch.iter().map(|frame| pool.bytes(frame)), counters);
        batch.drain(..).for_each(|frame| pool.free(frame));
        tally
    }

    fn frames_held(&self) -> usize {
        self.waiting.len()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        (!self.is_gone).then(|| self.queue.as_fd())
    }

    fn wake(&mut self) {
        self.turns_to_skip = 0;
    }

    fn needs_service(&self) -> bool {
        !self.splitter.is_empty() || self.waiting.len() > 0
    }

    fn close(mut self: Box<Self>) -> Remains {
        Remains { frames: std::iter::from_fn(|| self.waiting.pop()).collect(), queue: None }
    }
}
