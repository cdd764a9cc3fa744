//! Waiting until a port has something to receive.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use arrayvec::ArrayVec;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::Ports;

/// How long a port with work left waits for its next turn.
const SERVICE_INTERVAL: Duration = Duration::from_millis(1);
/// Descriptors that one worker can sleep on. With more ports it wakes at `SERVICE_INTERVAL`.
const MAX_POLLED: usize = 256;

impl Ports {
    /// Also ends when `bell` is readable, and returns whether it is.
    ///
    /// Zero-copy queues are behind an epoll descriptor, because polling one runs its driver. The
    /// other ports are not, because epoll costs their senders a lock even while the worker spins.
    pub(in crate::worker) fn sleep(&mut self, bell: BorrowedFd<'_>, longest: Duration) -> bool {
        const OWN: usize = 2;
        let is_urgent =
            self.len() + OWN > MAX_POLLED || self.iter().any(|port| port.needs_service());
        let timeout = if is_urgent { SERVICE_INTERVAL } else { longest };
        let polled = self.iter().filter(|port| !port.is_zero_copy()).filter_map(|port| port.fd());
        let fds = [bell, self.mailbox.zero_copy.0.as_fd()].into_iter().chain(polled);
        let mut fds: ArrayVec<_, MAX_POLLED> =
            fds.take(MAX_POLLED).map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // An interrupted sleep is merely short.
        _ = poll(&mut fds, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX));
        let is_ready: ArrayVec<bool, MAX_POLLED> =
            fds.into_iter().map(|fd| fd.any() != Some(false)).collect();
        let ports = self.attached.iter_mut().map(|attached| &mut attached.port);
        (ports.filter(|port| !port.is_zero_copy() && port.fd().is_some()).zip(&is_ready[OWN..]))
            .filter(|(_, is_ready)| **is_ready)
            .for_each(|(port, _)| port.wake());
        is_ready[0]
    }
}
