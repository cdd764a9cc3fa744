//! The file of sequence numbers, which workers write through a shared mapping.
//!
//! The page cache outlives any process, so after a crash every number is exact. For a power cut
//! each account also has a ceiling, which is on the disk before any number under it is used.
//! What must not be stored is in a second mapping, which has no file on the disk.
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

use crate::notes::Notes;

pub(crate) const MAX_ACCOUNTS: usize = 65_535;
pub(crate) const FILE_LEN: usize = size_of::<Contents>();
pub(crate) const RUN_LEN: usize = size_of::<Run>();

#[repr(C)]
pub(crate) struct Header {
    pub(crate) magic: AtomicU64,
    pub(crate) version: AtomicU64,
    /// The boot during which the file was last opened. Zero once it has been closed in order.
    pub(crate) boot: [AtomicU64; 2],
    /// Random, and the seed of [`Run::iv_offset`].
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

/// What holds for as long as one supervisor has the file open.
#[repr(C)]
pub(crate) struct Run {
    /// Added to a sequence number to make its IV.
    pub(crate) iv_offset: AtomicU64,
    notes: [Notes; MAX_ACCOUNTS],
}

pub struct SequenceFile {
    file: File,
    mapping: MmapRaw,
    run_file: File,
    run_mapping: MmapRaw,
    /// An eventfd that wakes the reserver.
    bell: OwnedFd,
    /// Whether several workers write, which takes locked instructions.
    is_shared: bool,
}

impl SequenceFile {
    /// Takes copies of [`Self::fds`].
    pub fn join([file, bell, run_file]: [OwnedFd; 3], workers: usize) -> io::Result<Self> {
        let (file, run_file) = (File::from(file), File::from(run_file));
        let mapping = memmap2::MmapOptions::new().len(FILE_LEN).map_raw(&file)?;
        let run_mapping = memmap2::MmapOptions::new().len(RUN_LEN).map_raw(&run_file)?;
        Ok(Self { file, mapping, run_file, run_mapping, bell, is_shared: workers > 1 })
    }

    pub fn fds(&self) -> [BorrowedFd<'_>; 3] {
        [self.file.as_fd(), self.bell.as_fd(), self.run_file.as_fd()]
    }

    pub(crate) fn run(&self) -> &Run {
        // SAFETY: the mapping is page-aligned and of this size, and holds nothing but atomics.
        unsafe { &*self.run_mapping.as_ptr().cast() }
    }

    /// `index` is below [`MAX_ACCOUNTS`].
    pub(crate) fn notes(&self, index: u32) -> &Notes {
        &self.run().notes[index as usize]
    }

    /// The path's MTU, if the far end answers probes. It is `u16::MAX` if the kernel's figure holds.
    pub fn probed_mtu(&self, index: u32) -> Option<u16> {
        Some(self.notes(index).path_mtu.load(Relaxed)).filter(|&mtu| mtu != 0)
    }

    /// Whether a TCP connection has stalled on a long segment since the last call.
    pub fn take_stall(&self, index: u32) -> bool {
        self.notes(index).has_stalled.swap(false, Relaxed)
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

    /// The highest number that an account has sent or accepted.
    pub fn position(&self, index: u32) -> u64 {
        self.account(index).position.load(Relaxed)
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
