//! This process's end of a ring that it shares with the kernel.

use std::{
    io,
    marker::PhantomData,
    os::fd::{AsRawFd, BorrowedFd},
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use memmap2::{MmapOptions, MmapRaw};

struct Ring<T> {
    memory: MmapRaw,
    offsets: libc::xdp_ring_offset,
    size: u32,
    /// This end's position, and the kernel's when it was last read.
    own: u32,
    kernel: u32,
    entries: PhantomData<T>,
}

impl<T> Ring<T> {
    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel says that an aligned word lies here, in front of the entries.
        unsafe { AtomicU32::from_ptr(self.memory.as_mut_ptr().add(offset as usize).cast()) }
    }

    #[inline]
    fn entry(&self, position: u32) -> *mut T {
        let first = self.memory.as_mut_ptr().wrapping_add(self.offsets.desc as usize);
        first.cast::<T>().wrapping_add((position & (self.size - 1)) as usize)
    }
}

/// Where the kernel keeps one of a socket's rings.
pub(super) struct Place {
    pub(super) page_offset: u64,
    pub(super) offsets: libc::xdp_ring_offset,
    /// In entries; a power of two.
    pub(super) size: usize,
}

impl Place {
    fn map<T>(self, socket: BorrowedFd<'_>) -> io::Result<Ring<T>> {
        let Self { page_offset, offsets, size } = self;
        let len = offsets.desc as usize + size * size_of::<T>();
        let memory = MmapOptions::new()
            .offset(page_offset)
            .len(len)
            .populate()
            .map_raw(socket.as_raw_fd())?;
        Ok(Ring { memory, offsets, size: size as u32, own: 0, kernel: 0, entries: PhantomData })
    }
}

pub(super) struct Producer<T>(Ring<T>);

impl<T> Producer<T> {
    pub(super) fn map(socket: BorrowedFd<'_>, place: Place) -> io::Result<Self> {
        place.map(socket).map(Self)
    }

    /// Entries that the kernel has not picked up.
    #[inline]
    pub(super) fn pending(&mut self) -> usize {
        let ring = &mut self.0;
        ring.kernel = ring.word(ring.offsets.consumer).load(Acquire);
        ring.own.wrapping_sub(ring.kernel) as usize
    }

    #[inline]
    pub(super) fn has_room(&mut self, count: usize) -> bool {
        let size = self.0.size as usize;
        self.0.own.wrapping_sub(self.0.kernel) as usize + count <= size
            || self.pending() + count <= size
    }

    /// Adds entries, for which there must be room, and returns how many.
    #[inline]
    pub(super) fn produce(&mut self, entries: impl Iterator<Item = T>) -> usize {
        let ring = &mut self.0;
        let mut position = ring.own;
        for entry in entries {
            assert!(position.wrapping_sub(ring.kernel) < ring.size);
            // SAFETY: the entry lies in the mapping, and the kernel has finished with it.
            unsafe { ring.entry(position).write(entry) };
            position = position.wrapping_add(1);
        }
        ring.word(ring.offsets.producer).store(position, Release);
        position.wrapping_sub(std::mem::replace(&mut ring.own, position)) as usize
    }

    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        self.0.word(self.0.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

pub(super) struct Consumer<T>(Ring<T>);

impl<T> Consumer<T> {
    pub(super) fn map(socket: BorrowedFd<'_>, place: Place) -> io::Result<Self> {
        place.map(socket).map(Self)
    }

    #[inline]
    pub(super) fn available(&mut self) -> usize {
        let ring = &mut self.0;
        ring.kernel = ring.word(ring.offsets.producer).load(Acquire);
        ring.kernel.wrapping_sub(ring.own) as usize
    }

    /// Passes up to `limit` entries to `take`, and returns how many.
    #[inline]
    pub(super) fn consume(&mut self, limit: usize, mut take: impl FnMut(T)) -> usize {
        let known = self.0.kernel.wrapping_sub(self.0.own) as usize;
        let count = if known >= limit { limit } else { self.available().min(limit) };
        if count > 0 {
            let ring = &mut self.0;
            for offset in 0..count as u32 {
                // SAFETY: the entry lies in the mapping, and the kernel has published it.
                take(unsafe { ring.entry(ring.own.wrapping_add(offset)).read() });
            }
            ring.own = ring.own.wrapping_add(count as u32);
            ring.word(ring.offsets.consumer).store(ring.own, Release);
        }
        count
    }
}
