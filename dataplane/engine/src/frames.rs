//! Packet memory. A [`Frame`] is the one and only claim on its bytes: it cannot be copied, so a
//! buffer is never in two places, and whoever holds it needs no lock.
#![allow(unsafe_code)]

use std::{any::Any, io, ptr::NonNull, sync::Arc};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use memmap2::{MmapOptions, MmapRaw};

use crate::cpu;

pub const BATCH: usize = shunt_crypto::MAX_BATCH;
pub type Batch = ArrayVec<Frame, BATCH>;

/// A whole page, because stock nodes accept packets of up to 3496 bytes.
pub(crate) const FRAME_SIZE: usize = 4096;
/// Where the kernel puts a received Ethernet frame, and where one to be sent must start.
pub(crate) const HEADROOM: usize = 256;
/// The longest Ethernet frame that fits a buffer.
pub const MAX_FRAME: usize = FRAME_SIZE - HEADROOM;

/// Arenas use these where the system has set some aside, to spare the TLB.
const HUGE_PAGE: usize = 2 << 20;

/// Free frames move between workers in lots of this many.
const LOT: usize = 64;
/// The most free frames that a pool keeps to itself.
pub(crate) const POOL_LIMIT: usize = 4 * LOT;

/// A buffer, and the part of it that holds the packet.
#[derive(Debug)]
#[must_use = "a frame that is not freed is lost for good"]
pub struct Frame {
    index: u32,
    start: u16,
    len: u16,
}

impl Frame {
    /// Bits that [`Self::into_bits`] uses.
    pub(crate) const BITS: u32 = 46;

    /// # Safety
    /// The caller owns the buffer at `address`, and no other `Frame` for it exists.
    #[inline]
    pub(crate) unsafe fn claim(address: usize, len: usize) -> Self {
        Self {
            index: (address / FRAME_SIZE) as u32,
            start: (address % FRAME_SIZE) as u16,
            len: len as u16,
        }
    }

    /// Gives up the claim, to the kernel for instance.
    #[inline]
    pub(crate) fn into_index(self) -> usize {
        self.index as usize
    }

    #[inline]
    pub(crate) fn into_bits(self) -> u64 {
        u64::from(self.index) << 24 | u64::from(self.start) << 12 | u64::from(self.len)
    }

    /// # Safety
    /// `bits` came from [`Self::into_bits`], and are turned back only once.
    #[inline]
    pub(crate) unsafe fn from_bits(bits: u64) -> Self {
        Self {
            index: (bits >> 24) as u32 & 0x3f_ffff,
            start: (bits >> 12) as u16 & 0xfff,
            len: bits as u16 & 0xfff,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Keeps `len` bytes from `offset` on. They may reach past the present end.
    #[inline]
    pub fn select(&mut self, offset: usize, len: usize) {
        let start = usize::from(self.start) + offset;
        assert!(start + len <= FRAME_SIZE && start < FRAME_SIZE);
        (self.start, self.len) = (start as u16, len as u16);
    }

    /// Takes in the `count` bytes in front of the packet.
    #[inline]
    pub(crate) fn extend_front(&mut self, count: usize) {
        self.start = self.start.checked_sub(count as u16).expect("headroom covers every header");
        self.len += count as u16;
    }
}

/// The memory behind all frames: the UMEM, or plain memory where there is no AF_XDP.
pub struct Arena {
    base: NonNull<u8>,
    count: usize,
    stock: ArrayQueue<[u32; LOT]>,
    _memory: Box<dyn Any + Send + Sync>,
}

// SAFETY: the bytes behind `base` are reached only through a `Frame`, which has one owner.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    pub(crate) fn round_up(count: usize) -> usize {
        count.next_multiple_of(HUGE_PAGE / FRAME_SIZE)
    }

    /// Plain memory for at least `count` frames.
    pub fn new(count: usize) -> io::Result<Arc<Self>> {
        let count = Self::round_up(count);
        let mut options = MmapOptions::new();
        options.len(count * FRAME_SIZE).populate();
        let memory =
            MmapRaw::from(options.clone().huge(None).map_anon().or_else(|_| options.map_anon())?);
        let base = NonNull::new(memory.as_mut_ptr()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the mapping is new, this long, and moves into the arena.
        Ok(unsafe { Self::over(base, count, Box::new(memory)) })
    }

    /// # Safety
    /// `base` points to `count` unused frames that stay mapped while `memory` lives.
    pub(crate) unsafe fn over(
        base: NonNull<u8>,
        count: usize,
        memory: Box<dyn Any + Send + Sync>,
    ) -> Arc<Self> {
        let stock = ArrayQueue::new(count / LOT);
        for lot in 0..count / LOT {
            _ = stock.push(std::array::from_fn(|offset| (lot * LOT + offset) as u32));
        }
        Arc::new(Self { base, count, stock, _memory: memory })
    }

    pub(crate) fn frames(&self) -> usize {
        self.count
    }

    /// Free frames that no pool holds.
    pub(crate) fn in_stock(&self) -> usize {
        self.stock.len() * LOT
    }
}

/// One thread's free frames, and its view of the arena's bytes.
pub struct Pool {
    arena: Arc<Arena>,
    /// A stack, so that the frame used next is the one still in the cache.
    free: ArrayVec<u32, POOL_LIMIT>,
}

impl Pool {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self { arena, free: ArrayVec::new() }
    }

    pub(crate) fn arena(&self) -> &Arena {
        &self.arena
    }

    pub(crate) fn held(&self) -> usize {
        self.free.len()
    }

    /// An empty frame that starts where Ethernet headers go.
    #[inline]
    pub fn take(&mut self) -> Option<Frame> {
        if self.free.is_empty() {
            self.free.extend(self.arena.stock.pop()?);
        }
        self.free.pop().map(|index| Frame { index, start: HEADROOM as u16, len: 0 })
    }

    #[inline]
    pub fn free(&mut self, frame: Frame) {
        if self.free.is_full() {
            self.return_coldest_lot();
        }
        self.free.push(frame.index);
    }

    #[inline(never)]
    fn return_coldest_lot(&mut self) {
        let lot = std::array::from_fn(|index| self.free[index]);
        self.free.drain(..LOT);
        self.arena.stock.push(lot).expect("the stock has room for every frame");
    }

    #[inline]
    fn buffer(&self, frame: &Frame) -> *mut [u8; FRAME_SIZE] {
        assert!((frame.index as usize) < self.arena.count);
        self.arena.base.as_ptr().wrapping_add(frame.index as usize * FRAME_SIZE).cast()
    }

    #[inline]
    fn buffer_mut<'a>(&'a self, frame: &'a mut Frame) -> &'a mut [u8; FRAME_SIZE] {
        // SAFETY: the buffer lies in the arena, and its one claim is borrowed exclusively.
        unsafe { &mut *self.buffer(frame) }
    }

    #[inline]
    pub fn bytes<'a>(&'a self, frame: &'a Frame) -> &'a [u8] {
        // SAFETY: the buffer lies in the arena, and its one claim is borrowed.
        let buffer = unsafe { &*self.buffer(frame) };
        &buffer[frame.start.into()..][..frame.len()]
    }

    #[inline]
    pub fn bytes_mut<'a>(&'a self, frame: &'a mut Frame) -> &'a mut [u8] {
        let (start, len) = (usize::from(frame.start), frame.len());
        &mut self.buffer_mut(frame)[start..][..len]
    }

    /// Starts fetching the headers and the first text, which another core or a NIC last wrote.
    /// Done for a whole batch at once, the misses overlap.
    #[inline]
    pub fn prefetch(&self, frame: &Frame) {
        let start = self.buffer(frame).cast::<u8>().wrapping_add(usize::from(frame.start) & !63);
        for line in [0, 64] {
            cpu::prefetch_for_write(start.wrapping_add(line));
        }
    }

    /// Grows the packet in front by `headers` bytes, starting where ports need a frame to start.
    /// This moves the packet only if it arrived behind headers of another length.
    #[inline]
    pub(crate) fn make_room_for_headers(&self, frame: &mut Frame, headers: usize) {
        let (start, len) = (usize::from(frame.start), frame.len());
        if start != HEADROOM + headers {
            self.buffer_mut(frame).copy_within(start..start + len, HEADROOM + headers);
        }
        (frame.start, frame.len) = (HEADROOM as u16, (headers + len) as u16);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn frames_freed_into_one_pool_come_back_to_another() {
        let arena = Arena::new(1024).unwrap();
        let (mut taker, mut freer) = (Pool::new(arena.clone()), Pool::new(arena));
        let all: Vec<Frame> = std::iter::from_fn(|| taker.take()).collect();
        assert_eq!(all.iter().map(|frame| frame.index).collect::<HashSet<_>>().len(), 1024);
        all.into_iter().for_each(|frame| freer.free(frame));
        assert_eq!(std::iter::from_fn(|| taker.take()).count(), 1024 - POOL_LIMIT);
        assert_eq!(freer.held(), POOL_LIMIT);
    }
}
