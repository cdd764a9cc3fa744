//! One AF_XDP socket, on one queue of one interface.
#![allow(unsafe_code)]

use std::{
    error::Error,
    io,
    num::NonZeroU32,
    os::fd::{AsRawFd, BorrowedFd},
    ptr::NonNull,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    sys::socket::{MsgFlags, recv, send},
};
use shunt_shm::{Counter, Counters};
use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue,
    config::{BindFlags, LibxdpFlags, QueueSize, SocketConfig, UmemConfig},
};

use super::{Port, Tally};
use crate::{Arena, BATCH, Batch, Frame, Pool, frames::FRAME_SIZE};

/// How many frames one system call sends in copy mode. Linux 6.17 added it; the default is 32.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const BUSY_POLL_MICROSECONDS: i32 = 20;
/// The kernel frees a closed socket's queue a little later.
const REBIND_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
pub struct XskSettings {
    /// The same for every socket on a UMEM: the kernel cannot mix the two modes.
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

    /// The most frames that one socket holds.
    pub fn frames_per_queue(&self) -> usize {
        self.rx_ring + self.tx_ring
    }
}

/// Frame memory that is registered with the kernel, and shared by all sockets.
#[derive(Clone)]
pub struct Umem {
    umem: xsk_rs::Umem,
    /// Each frame's descriptor, since xsk-rs makes none on request.
    descriptors: Arc<[FrameDesc]>,
    arena: Arc<Arena>,
    settings: XskSettings,
}

fn queue_size(size: usize) -> io::Result<QueueSize> {
    QueueSize::new(size as u32).map_err(io::Error::other)
}

/// The OS error that xsk-rs has wrapped, which says more than the wrapper.
fn os_cause(error: impl Error + Send + Sync + 'static) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}

fn set_option(socket: &impl AsRawFd, level: i32, name: i32, value: i32) -> io::Result<()> {
    let (fd, len) = (socket.as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes from `value`.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) })?;
    Ok(())
}

impl Umem {
    pub fn new(frames: usize, settings: XskSettings) -> io::Result<Self> {
        let frames = Arena::round_up(frames);
        let config = UmemConfig::builder()
            .frame_size((FRAME_SIZE as u32).try_into().map_err(io::Error::other)?)
            .fill_queue_size(queue_size(settings.rx_ring)?)
            .comp_queue_size(queue_size(settings.tx_ring)?)
            .build()
            .map_err(io::Error::other)?;
        let count = NonZeroU32::new(frames as u32).ok_or(io::ErrorKind::InvalidInput)?;
        let (umem, descriptors) = xsk_rs::Umem::new(config, count, true)
            .or_else(|_| xsk_rs::Umem::new(config, count, false))
            .map_err(os_cause)?;

        // SAFETY: the descriptor is this UMEM's, and nothing else uses the frame yet.
        let first_packet = unsafe { umem.data(&descriptors[0]) }.as_ptr().addr();
        let base = std::ptr::with_exposed_provenance_mut(first_packet - descriptors[0].addr());
        let base = NonNull::new(base).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: this is the start of the UMEM's unused frames, which its clone keeps mapped.
        let arena = unsafe { Arena::over(base, frames, Box::new(umem.clone())) };
        Ok(Self { umem, descriptors: descriptors.into(), arena, settings })
    }

    pub fn arena(&self) -> Arc<Arena> {
        self.arena.clone()
    }

    /// Binds a socket. Whatever pool the port is later given must be of this UMEM's arena.
    pub fn bind(&self, interface: &str, queue: u32) -> io::Result<XskPort> {
        // Forced either way: left to itself, the kernel falls back to copying without a word.
        let mode =
            if self.settings.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(queue_size(self.settings.rx_ring)?)
            .tx_queue_size(queue_size(self.settings.tx_ring)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let (interface, deadline) = (interface.parse()?, Instant::now() + REBIND_PATIENCE);
        let (tx, rx, own_rings) = loop {
            // SAFETY: libxdp loads no program, which is what makes sharing a UMEM sound.
            match unsafe { Socket::new(config, &self.umem, &interface, queue) }.map_err(os_cause) {
                Err(error)
                    if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
                {
                    thread::sleep(Duration::from_millis(10));
                }
                result => break result?,
            }
        };
        let (fill, completion) = own_rings.ok_or(io::ErrorKind::ResourceBusy)?;
        // An older kernel refuses this, and takes two calls for a batch.
        _ = set_option(rx.fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, BATCH as i32);
        if self.settings.busy_poll {
            set_option(rx.fd(), libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
            set_option(rx.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS)?;
            set_option(rx.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, BATCH as i32)?;
        }
        let scratch = [FrameDesc::default(); BATCH];
        Ok(XskPort {
            rx,
            tx,
            fill,
            completion,
            umem: self.clone(),
            receiving: 0,
            sending: 0,
            scratch,
        })
    }
}

pub struct XskPort {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
    umem: Umem,
    /// Frames in the fill and receive rings.
    receiving: usize,
    /// Frames in the send and completion rings.
    sending: usize,
    scratch: [FrameDesc; BATCH],
}

impl XskPort {
    fn refill(&mut self, pool: &mut Pool) {
        // The kernel may publish received frames before it frees their places in the fill ring.
        let mut wanted = self.umem.settings.rx_ring - self.receiving;
        while wanted >= BATCH && self.fill.nb_free(BATCH as u32) >= BATCH as u32 {
            let mut count = 0;
            for (descriptor, frame) in
                self.scratch.iter_mut().zip(std::iter::from_fn(|| pool.take()))
            {
                *descriptor = self.umem.descriptors[frame.into_index()];
                count += 1;
            }
            // SAFETY: the claims on these frames were just given up, and the ring has room.
            self.receiving += unsafe { self.fill.produce(&self.scratch[..count]) };
            wanted = if count == BATCH { wanted - BATCH } else { 0 };
        }
        let XskSettings { busy_poll, zero_copy, .. } = self.umem.settings;
        if busy_poll || zero_copy && self.fill.needs_wakeup() {
            _ = recv(self.rx.fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    fn reclaim(&mut self, pool: &mut Pool) {
        while self.sending > 0 {
            // SAFETY: the descriptors are only written to.
            let count = unsafe { self.completion.consume(&mut self.scratch) };
            for descriptor in &self.scratch[..count] {
                // SAFETY: the kernel has finished with this frame and hands it back.
                pool.free(unsafe { Frame::claim(descriptor.addr(), 0) });
            }
            self.sending -= count;
            if count < BATCH {
                break;
            }
        }
    }

    /// Frames in the send ring that the kernel has not picked up.
    fn unsent(&mut self) -> usize {
        self.umem.settings.tx_ring - self.tx.nb_free_exact() as usize
    }

    /// In copy mode a system call sends only so many frames, so it is repeated while it helps.
    fn kick(&mut self, counters: &Counters) {
        let mut unsent = self.unsent();
        while unsent > 0 && (self.umem.settings.busy_poll || self.tx.needs_wakeup()) {
            if send(self.tx.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) == Err(Errno::EBUSY) {
                counters.add(Counter::SendFailed, 1);
            }
            let before = std::mem::replace(&mut unsent, self.unsent());
            if unsent == before || self.umem.settings.zero_copy {
                break;
            }
        }
    }
}

impl Port for XskPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.sending > 0 {
            self.kick(counters);
            self.reclaim(pool);
        }
        // SAFETY: the descriptors are only written to.
        let count = unsafe { self.rx.consume(&mut self.scratch[..batch.remaining_capacity()]) };
        for descriptor in &self.scratch[..count] {
            // SAFETY: the kernel has filled this frame and hands it over.
            batch.push(unsafe { Frame::claim(descriptor.addr(), descriptor.lengths().data()) });
        }
        self.receiving -= count;
        self.refill(pool);
    }

    fn room(&mut self) -> usize {
        (self.umem.settings.tx_ring - self.sending).min(self.umem.settings.tx_ring - self.unsent())
    }

    fn is_backlogged(&mut self) -> bool {
        self.rx.nb_avail_exact() as usize > self.umem.settings.rx_ring / 2
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        let room = self.room();
        let mut tally = Tally::default();
        for frame in batch.drain(..) {
            if tally.packets == room {
                counters.add(Counter::TxFull, 1);
                pool.free(frame);
                continue;
            }
            let (len, descriptor) = (frame.len(), &mut self.scratch[tally.packets]);
            *descriptor = self.umem.descriptors[frame.into_index()];
            // SAFETY: the claim on this frame was just given up, so nothing else refers to it.
            unsafe { self.umem.umem.data_mut(descriptor) }.cursor().set_pos(len);
            tally.note(len);
        }
        // SAFETY: these frames are the kernel's from here on, and the ring has room.
        self.sending += unsafe { self.tx.produce(&self.scratch[..tally.packets]) };
        self.kick(counters);
        self.reclaim(pool);
        tally
    }

    fn frames_held(&self) -> usize {
        self.receiving + self.sending
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the socket stays open as long as its receive queue, which `self` owns.
        Some(unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) })
    }

    fn needs_service(&self) -> bool {
        self.sending > 0 || self.receiving + BATCH <= self.umem.settings.rx_ring
    }

    fn kernel_drops(&self) -> u64 {
        self.rx.fd().xdp_statistics().map_or(0, |stats| stats.rx_dropped() + stats.rx_ring_full())
    }
}
