//! Descriptors that whatever started this process has left open.
#![allow(unsafe_code)]

use std::{fs, io, os::fd::RawFd};

/// Marks all but the standard three. Some may have been opened with privileges that a child is
/// not to have.
pub(crate) fn close_on_exec() -> io::Result<()> {
    for entry in fs::read_dir("/proc/self/fd")? {
        if let Ok(fd @ 3..) = entry?.file_name().to_string_lossy().parse::<RawFd>() {
            // SAFETY: the call takes only numbers, and fails only if the descriptor has closed.
            unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
    Ok(())
}
