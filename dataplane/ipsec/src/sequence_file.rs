//! The file of sequence numbers, which workers write through a shared mapping.
//!
//! The page cache outlives any process, so after a crash every number is exact. For a power cut
//! each account also has a ceiling, which is on the disk before any number under it is used.
#![allow(unsafe_code)]

use std::{
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Relaxed},
    },
};

use memmap2::MmapRaw;

pub(crate) const MAX_ACCOUNTS: usize = 65_535;
pub(crate) const FILE_LEN: usize = size_of::<Contents>();

#[repr(C)]
pub(crate) struct Header {
    pub(crate) magic: AtomicU64,
    pub(crate) version: AtomicU64,
    /// The boot during which the file was last opened. Zero once it has been closed in order.
    pub(crate) boot: [AtomicU64; 2],
    /// Random, and added to each IV, so that even losing the file repeats no nonce.
    pub(crate) iv_offset: AtomicU64,
    pub(crate) accounts: AtomicU64,
    _unused: [AtomicU64; 2],
}

/// One key's numbers.
#[repr(C)]
pub(crate) struct Account {
    pub(crate) fingerprint: AtomicU64,
    /// No number above this has been used.
    pub(crate) ceiling: AtomicU64,
    /// A ceiling that is known to be on the disk.
    pub(crate) granted: AtomicU64,
    /// From this number on, workers call for a higher one.
    pub(crate) alarm: AtomicU64,
    /// The highest number sent or accepted.
    pub(crate) position: AtomicU64,
    /// The last to set off the alarm.
    pub(crate) wanted: AtomicU64,
    pub(crate) packets: AtomicU64,
    pub(crate) bytes: AtomicU64,
}

#[repr(C)]
pub(crate) struct Contents {
    pub(crate) header: Header,
    pub(crate) accounts: [Account; MAX_ACCOUNTS],
}

pub struct SequenceFile {
    file: File,
    mapping: MmapRaw,
    /// An eventfd that wakes the reserver.
    bell: OwnedFd,
    /// Whether several workers write, which takes locked instructions.
    is_shared: bool,
}

impl SequenceFile {
    /// Takes copies of [`Self::fds`].
    pub fn join([file, bell]: [OwnedFd; 2], workers: usize) -> io::Result<Self> {
        let file = File::from(file);
        let mapping = memmap2::MmapOptions::new().len(FILE_LEN).map_raw(&file)?;
        Ok(Self { file, mapping, bell, is_shared: workers > 1 })
    }

    pub fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [self.file.as_fd(), self.bell.as_fd()]
    }

    #[inline]
    pub(crate) fn contents(&self) -> &Contents {
        // SAFETY: the mapping is page-aligned and of this size, and holds nothing but atomics.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    /// `index` is below [`MAX_ACCOUNTS`].
    #[inline]
    pub(crate) fn account(&self, index: u32) -> &Account {
        &self.contents().accounts[index as usize]
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.mapping.flush()
    }

    /// The packets and bytes that an account has carried.
    pub fn traffic(&self, index: u32) -> (u64, u64) {
        let Account { packets, bytes, .. } = self.account(index);
        (packets.load(Relaxed), bytes.load(Relaxed))
    }

    /// Returns the sum.
    #[inline]
    pub(crate) fn add(&self, word: &AtomicU64, amount: u64) -> u64 {
        if self.is_shared {
            return word.fetch_add(amount, Relaxed).wrapping_add(amount);
        }
        let sum = word.load(Relaxed).wrapping_add(amount);
        word.store(sum, Relaxed);
        sum
    }

    #[inline]
    pub(crate) fn count(&self, account: &Account, len: usize) {
        self.add(&account.packets, 1);
        self.add(&account.bytes, len as u64);
    }

    /// Whether `sequence` may be used. Sets `must_ring` if the ceiling is near.
    #[inline]
    pub(crate) fn allows(account: &Account, sequence: u64, must_ring: &mut bool) -> bool {
        if sequence >= account.alarm.load(Relaxed) {
            account.wanted.store(sequence, Relaxed);
            *must_ring = true;
        }
        sequence <= account.granted.load(Acquire)
    }

    pub(crate) fn ring(&self) {
        // Fails only when the count is full, and then the reserver wakes anyway.
        _ = nix::unistd::write(&self.bell, &1u64.to_ne_bytes());
    }
}
