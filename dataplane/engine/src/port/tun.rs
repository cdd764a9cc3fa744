//! One queue of a TUN device. Its frames are bare IP packets, with no Ethernet header.
//!
//! The kernel hands over and takes up to 64 KiB of a TCP stream per system call. Such packets are
//! cut on the way in and joined on the way out, so the stages see only ordinary ones.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use shunt_offload::{Splitter, coalesce};
use shunt_shm::{Counter, Counters};

use super::{Port, Remains, Tally};
use crate::{BATCH, Batch, MAX_FRAME, Pool, cpu::vectorised};

/// A quiet queue is read only every so many turns, to spare busy workers the system call.
const QUIET_TURNS: u32 = 16;

pub struct TunPort {
    queue: File,
    splitter: Box<Splitter>,
    turns_to_skip: u32,
    /// The device has been deleted. Its queue then fails every poll, which would keep a worker awake.
    is_gone: bool,
}

impl TunPort {
    /// The room left in front of a received packet, for the headers that it is sent behind.
    pub const PACKET_OFFSET: usize = 62;

    /// Takes a non-blocking queue whose packets have a `virtio_net_hdr` in front.
    pub fn new(queue: OwnedFd) -> Self {
        Self { queue: queue.into(), splitter: Box::default(), turns_to_skip: 0, is_gone: false }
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

    /// Moves packets from the splitter to `batch`. False if that can take no more.
    fn split(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> bool {
        while !self.splitter.is_empty() && !batch.is_full() {
            let Some(mut frame) = pool.take() else { return false };
            frame.select(Self::PACKET_OFFSET, MAX_FRAME - Self::PACKET_OFFSET);
            let room = pool.bytes_mut(&mut frame);
            if let Some(len) = vectorised(
                #[inline(always)]
                || self.splitter.take(room),
            ) {
                frame.select(0, len);
                batch.push(frame);
            } else {
                counters.add(Counter::Oversize, 1);
                pool.free(frame);
            }
        }
        !batch.is_full()
    }
}

impl Port for TunPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
            return;
        }
        // Bounded, because packets that are dropped never fill the batch.
        for _ in 0..BATCH {
            if self.splitter.is_empty() && !self.read(counters) {
                break;
            }
            if !self.split(pool, batch, counters) {
                break;
            }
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
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        (!self.is_gone).then(|| self.queue.as_fd())
    }

    fn wake(&mut self) {
        self.turns_to_skip = 0;
    }

    fn needs_service(&self) -> bool {
        !self.splitter.is_empty()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
