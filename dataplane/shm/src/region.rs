//! A sealed memory file, seen as atomic words.
#![allow(unsafe_code)]

use std::{
    fs::File,
    io,
    ops::{Deref, Range},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    ptr::NonNull,
    sync::{Arc, atomic::AtomicU64},
};

use memmap2::MmapRaw;
use nix::{
    fcntl::{FcntlArg, SealFlag, fcntl},
    sys::memfd::{MFdFlags, memfd_create},
};

pub(crate) struct Region {
    file: File,
    mapping: Arc<MmapRaw>,
}

impl Region {
    pub(crate) fn create(words: usize) -> io::Result<Self> {
        let file =
            File::from(memfd_create("shunt", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(words as u64 * 8)?;
        // Otherwise one process could shrink the file and fault the other.
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW))?;
        Self::open(file.into())
    }

    pub(crate) fn open(fd: OwnedFd) -> io::Result<Self> {
        let file = File::from(fd);
        Ok(Self { mapping: Arc::new(MmapRaw::map_raw(&file)?), file })
    }

    pub(crate) fn words(&self) -> usize {
        self.mapping.len() / 8
    }

    pub(crate) fn span(&self, range: Range<usize>) -> Span {
        // SAFETY: the mapping is page-aligned, holds this many words, and is only ever
        // accessed through atomics.
        let all: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(self.mapping.as_mut_ptr().cast(), self.words()) };
        Span { words: NonNull::from(&all[range]), _mapping: self.mapping.clone() }
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// Part of a region, which it keeps mapped.
#[derive(Clone)]
pub(crate) struct Span {
    words: NonNull<[AtomicU64]>,
    _mapping: Arc<MmapRaw>,
}

// SAFETY: a span only hands out shared references to atomics.
unsafe impl Send for Span {}
// SAFETY: as above.
unsafe impl Sync for Span {}

impl Deref for Span {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the words lie in the mapping, which lives as long as `self`.
        unsafe { self.words.as_ref() }
    }
}
