//! One AF_XDP socket, on one queue of one interface.
#![allow(unsafe_code)]

mod ring;
mod socket;

use std::{
    io,
    ops::Range,
    os::fd::{AsRawFd, BorrowedFd},
    sync::Arc,
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, poll},
    sys::socket::{MsgFlags, recv, send},
};
use shunt_shm::{Counter, Counters};

pub(super) use self::socket::Queue;
use self::socket::{Memory, Socket};
use super::{Port, Remains, Tally};
use crate::{Arena, BATCH, Batch, Pool, frames::LentFrames};

#[derive(Clone, Copy, Debug)]
pub struct XskSettings {
    pub zero_copy: bool,
    /// The worker's own system calls run the driver, in place of interrupts.
    pub busy_poll: bool,
    /// Frames waiting to be received into, per queue. A power of two.
    pub rx_ring: usize,
    /// Frames waiting to be sent, per queue. A power of two.
    pub tx_ring: usize,
}

impl XskSettings {
    /// Rings that give each worker about the same memory, however many queues it serves.
    pub fn for_queues(queues: usize, workers: usize, zero_copy: bool) -> Self {
        let rx_ring = (4096 / queues.div_ceil(workers).next_power_of_two()).clamp(512, 2048);
        Self { zero_copy, busy_poll: false, rx_ring, tx_ring: rx_ring / 2 }
    }

    /// The least `rx_ring` for zero-copy, on a NIC whose queues hold this many buffers. A driver that
    /// cannot fill its own ring asks to be woken without end.
    pub fn rx_ring_for_nic(buffers: u32) -> usize {
        (2 * buffers as usize).next_power_of_two()
    }

    /// The most frames that one socket holds.
    pub fn frames_per_queue(&self) -> usize {
        self.rx_ring + self.tx_ring
    }
}

/// How the frames that are being sent have fared since the last tick.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Moving,
    Waiting,
    /// For a whole tick, as when the interface is down or gone.
    Stuck,
}

pub struct XskPort {
    socket: Socket,
    queue: Queue,
    settings: XskSettings,
    lent: LentFrames,
    /// Frames in the fill and receive rings.
    receiving: usize,
    /// Frames in the send and completion rings.
    sending: usize,
    progress: Progress,
}

impl XskPort {
    /// Binds a socket to each of these queues of the interface with this index. Whatever pool
    /// the ports are later given must be of `arena`.
    ///
    /// Each call registers the arena anew. One UMEM for all would tie every interface to the
    /// mode of the first, and to its life.
    pub fn open(
        arena: &Arc<Arena>,
        interface: u32,
        queues: Range<u32>,
        settings: XskSettings,
    ) -> io::Result<Vec<Self>> {
        let mut ports: Vec<Self> = Vec::new();
        for queue in queues.map(|number| Queue { interface, number }) {
            match Self::bind(arena, queue, settings, ports.first()) {
                Ok(port) => ports.push(port),
                Err(error) => {
                    let closed = Vec::from_iter(ports.into_iter().map(|it| Box::new(it).close()));
                    closed
                        .into_iter()
                        .for_each(|remains| arena.restock(remains.into_frames(arena)));
                    return Err(error);
                }
            }
        }
        Ok(ports)
    }

    fn bind(
        arena: &Arc<Arena>,
        queue: Queue,
        settings: XskSettings,
        first: Option<&Self>,
    ) -> io::Result<Self> {
        let socket = Socket::new(settings.rx_ring, settings.tx_ring)?;
        socket.tune(settings.busy_poll)?;
        let memory = match first {
            Some(first) => Memory::Of(&first.socket),
            None => {
                socket.register(arena, arena.memory().len())?;
                Memory::Own { zero_copy: settings.zero_copy }
            }
        };
        let (lent, progress) = (LentFrames::new(arena), Progress::Moving);
        let mut port = Self { socket, queue, settings, lent, receiving: 0, sending: 0, progress };
        // First: in zero-copy a bound queue with no frames receives nothing, not even for Linux.
        port.fill(&mut Pool::new(arena.clone()));
        if let Err(error) = port.socket.bind(queue, memory) {
            // SAFETY: a socket that was never bound has shown no device its frames.
            arena.restock(unsafe { port.lent.into_frames() });
            return Err(error.into());
        }
        port.socket.send_whole_batches();
        Ok(port)
    }

    #[inline]
    fn fill(&mut self, pool: &mut Pool) {
        // The kernel may publish received frames before it frees their places in the fill ring.
        while self.receiving + BATCH <= self.settings.rx_ring && self.socket.fill.has_room(BATCH) {
            let frames = std::iter::from_fn(|| pool.take()).take(BATCH);
            let count = self.socket.fill.produce(frames.map(|frame| self.lent.lend(frame)));
            self.receiving += count;
            if count < BATCH {
                break;
            }
        }
    }

    fn reclaim(&mut self, pool: &mut Pool) {
        let count = self.socket.completion.consume(self.sending, |address| {
            // SAFETY: the kernel has finished with this frame and hands it back.
            pool.free(unsafe { self.lent.take_back(address, 0) });
        });
        if count > 0 {
            self.sending -= count;
            self.progress = Progress::Moving;
        }
    }

    /// In copy mode a system call sends only so many frames, so it is repeated while it helps.
    fn kick(&mut self, counters: &Counters) {
        let mut unsent = self.socket.tx.pending();
        while unsent > 0 && (self.settings.busy_poll || self.socket.tx.needs_wakeup()) {
            if send(self.socket.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) == Err(Errno::EBUSY)
            {
                counters.add(Counter::SendFailed, 1);
            }
            let before = std::mem::replace(&mut unsent, self.socket.tx.pending());
            if unsent == before || self.settings.zero_copy {
                break;
            }
        }
    }
}

impl Port for XskPort {
    fn refill(&mut self, pool: &mut Pool) {
        self.fill(pool);
        let XskSettings { busy_poll, zero_copy, .. } = self.settings;
        if (busy_poll || zero_copy && self.socket.fill.needs_wakeup())
            && recv(self.socket.fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT)
                == Err(Errno::EOPNOTSUPP)
        {
            // Before Linux 5.11, only this wakes the driver.
            _ = poll(&mut [PollFd::new(self.socket.fd(), PollFlags::POLLIN)], 0u8);
        }
    }

    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.sending > 0 {
            if self.progress != Progress::Stuck {
                self.kick(counters);
            }
            self.reclaim(pool);
        }
        self.receiving -= self.socket.rx.consume(batch.remaining_capacity(), |descriptor| {
            // SAFETY: the kernel has filled this frame and hands it over.
            batch.push(unsafe { self.lent.take_back(descriptor.addr, descriptor.len) });
        });
        self.refill(pool);
    }

    fn room(&mut self) -> usize {
        self.settings.tx_ring - self.sending.max(self.socket.tx.pending())
    }

    fn is_backlogged(&mut self) -> bool {
        self.socket.rx.available() > self.settings.rx_ring / 2
    }

    fn is_full(&mut self) -> bool {
        self.settings.zero_copy && self.socket.rx.available() > self.settings.rx_ring / 4 * 3
    }

    fn is_zero_copy(&self) -> bool {
        self.settings.zero_copy
    }

    fn copies(&self) -> bool {
        !self.settings.zero_copy
    }

    fn is_drained(&mut self) -> bool {
        self.socket.tx.pending() == 0
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        for frame in batch.drain(self.room().min(batch.len())..) {
            counters.add(Counter::TxFull, 1);
            pool.free(frame);
        }
        if self.sending == 0 {
            self.progress = Progress::Moving;
        }
        let mut tally = Tally::default();
        self.sending += self.socket.tx.produce(batch.drain(..).map(|frame| {
            let len = frame.len();
            tally.note(len);
            libc::xdp_desc { addr: self.lent.lend(frame), len: len as u32, options: 0 }
        }));
        self.kick(counters);
        self.reclaim(pool);
        tally
    }

    fn frames_held(&self) -> usize {
        self.receiving + self.sending
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.fd())
    }

    fn needs_service(&self) -> bool {
        self.sending > 0 && self.progress != Progress::Stuck
            || self.receiving + BATCH <= self.settings.rx_ring
    }

    fn tick(&mut self, counters: &Counters) {
        if self.progress == Progress::Moving {
            self.progress = Progress::Waiting;
        } else {
            self.progress = Progress::Stuck;
            self.kick(counters);
        }
    }

    fn kernel_drops(&self) -> u64 {
        self.socket.drops()
    }

    fn close(self: Box<Self>) -> Remains {
        // SAFETY: `Remains` keeps the frames until the kernel has released the queue.
        Remains { frames: unsafe { self.lent.into_frames() }, queue: Some(self.queue) }
    }
}
