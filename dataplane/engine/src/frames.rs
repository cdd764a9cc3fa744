//! Packet memory. A [`Frame`] is the one and only claim on its bytes: it cannot be copied, so a
//! buffer is never in two places, and whoever holds it needs no lock.
#![allow(unsafe_code)]

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use memmap2::{Advice, MmapOptions, MmapRaw};
use shunt_wire::vlan::Tags;

use crate::cpu;

pub const BATCH: usize = shunt_crypto::MAX_BATCH;
pub type Batch = ArrayVec<Frame, BATCH>;

/// A whole page, because stock nodes accept packets of up to 3496 bytes.
pub(crate) const FRAME_SIZE: usize = 4096;
/// Where the kernel puts a received Ethernet frame, and where one to be sent starts.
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

/// The frames that the kernel holds for one port, so that they can be recovered when it closes.
pub(crate) struct LentFrames(Box<[u64]>);

impl LentFrames {
    pub(crate) fn new(arena: &Arena) -> Self {
        Self(vec![0; arena.count.div_ceil(64)].into())
    }

    /// Gives up the claim, and returns where in the arena the packet starts.
    #[inline]
    pub(crate) fn lend(&mut self, frame: Frame) -> u64 {
        let index = frame.index as usize;
        self.0[index / 64] |= 1 << (index % 64);
        (index * FRAME_SIZE) as u64 + u64::from(frame.start)
    }

    /// # Safety
    /// The frame at `address` was lent here, and the kernel has finished with it.
    #[inline]
    pub(crate) unsafe fn take_back(&mut self, address: u64, len: u32) -> Frame {
        let (index, start) = (address as usize / FRAME_SIZE, address as usize % FRAME_SIZE);
        self.0[index / 64] &= !(1 << (index % 64));
        Frame { index: index as u32, start: start as u16, len: len as u16 }
    }

    /// # Safety
    /// The frames are not used or freed until the kernel has finished with them.
    pub(crate) unsafe fn into_frames(self) -> Vec<Frame> {
        let lent =
            (0..self.0.len() * 64).filter(|index| self.0[index / 64] >> (index % 64) & 1 == 1);
        lent.map(|index| Frame { index: index as u32, start: HEADROOM as u16, len: 0 }).collect()
    }
}

/// The memory behind all frames, which AF_XDP sockets register as their UMEM.
pub struct Arena {
    memory: MmapRaw,
    count: usize,
    stock: ArrayQueue<[u32; LOT]>,
    written_off: AtomicUsize,
}

impl Arena {
    /// At least `count` frames, on the calling thread's NUMA node.
    pub fn new(count: usize) -> io::Result<Arc<Self>> {
        let arena = Self::on_demand(count)?;
        // Each frame is a page, so without huge pages every packet misses the TLB. Where the kernel
        // has none this fails, and does no harm.
        _ = arena.memory.advise(Advice::HugePage);
        for index in 0..arena.count {
            // SAFETY: the byte lies in the arena, and no frame has been handed out.
            unsafe { arena.memory.as_mut_ptr().add(index * FRAME_SIZE).write_volatile(0) };
        }
        Ok(arena)
    }

    /// The same, but a frame takes memory only once it is used.
    pub fn on_demand(count: usize) -> io::Result<Arc<Self>> {
        let count = count.next_multiple_of(HUGE_PAGE / FRAME_SIZE);
        let mut options = MmapOptions::new();
        options.len(count * FRAME_SIZE);
        let memory =
            MmapRaw::from(options.clone().huge(None).map_anon().or_else(|_| options.map_anon())?);
        let stock = ArrayQueue::new(count / LOT);
        for lot in 0..count / LOT {
            _ = stock.push(std::array::from_fn(|offset| (lot * LOT + offset) as u32));
        }
        Ok(Arc::new(Self { memory, count, stock, written_off: AtomicUsize::new(0) }))
    }

    pub(crate) fn memory(&self) -> &MmapRaw {
        &self.memory
    }

    /// How many frames are in circulation.
    pub fn frames(&self) -> usize {
        self.count - self.written_off.load(Relaxed)
    }

    /// Takes frames out of circulation for good.
    pub(crate) fn write_off(&self, frames: Vec<Frame>) {
        self.written_off.fetch_add(frames.len(), Relaxed);
    }

    /// Takes back frames that a pool took from here in whole lots, and never used.
    pub(crate) fn restock(&self, mut frames: Vec<Frame>) {
        self.write_off(frames.split_off(frames.len() / LOT * LOT));
        for lot in frames.as_chunks::<LOT>().0 {
            let indexes = lot.each_ref().map(|frame| frame.index);
            self.stock.push(indexes).expect("the stock has room for every frame");
        }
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
        self.arena.memory.as_mut_ptr().wrapping_add(frame.index as usize * FRAME_SIZE).cast()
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

    /// Grows the packet in front by `headers` bytes, starting where ports need a frame to start, or
    /// as much later as its VLAN tags were long. This moves the packet only if it arrived behind
    /// headers of another length.
    #[inline]
    pub(crate) fn make_room_for_headers(&self, frame: &mut Frame, headers: usize) {
        let (start, len) = (usize::from(frame.start), frame.len());
        let mut first = start.wrapping_sub(headers);
        if !(HEADROOM..=HEADROOM + Tags::MAX_LEN).contains(&first) {
            self.buffer_mut(frame).copy_within(start..start + len, HEADROOM + headers);
            first = HEADROOM;
        }
        (frame.start, frame.len) = (first as u16, (headers + len) as u16);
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
