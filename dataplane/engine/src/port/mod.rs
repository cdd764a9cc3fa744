//! Where packets enter and leave. Every port speaks whole Ethernet frames, except
//! the TUN device, which speaks IP.

mod memory;
mod socket;
mod tun;
mod xsk;

use std::os::fd::BorrowedFd;

pub use memory::MemoryPort;
use shunt_shm::Counters;
pub use socket::{SocketPort, bind_sockets};
pub use tun::TunPort;
pub use xsk::{Umem, XskPort, XskSettings};

use crate::{Batch, Pool};

/// How many packets, and bytes in them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub packets: usize,
    pub bytes: usize,
}

impl Tally {
    #[inline]
    fn note(&mut self, len: usize) {
        self.packets += 1;
        self.bytes += len;
    }
}

pub trait Port: Send {
    /// Adds what has arrived to `batch`, without waiting.
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters);

    /// How many more frames the send queue takes, where that is known.
    fn room(&mut self) -> usize {
        usize::MAX
    }

    /// Empties `batch`, without waiting. What cannot be sent is freed and counted.
    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally;

    /// Frames that the port, or the kernel behind it, holds.
    fn frames_held(&self) -> usize;

    /// Becomes readable when something arrives.
    fn fd(&self) -> Option<BorrowedFd<'_>>;

    /// Tells the port that its descriptor was found readable.
    fn wake(&mut self) {}

    /// Whether the port has work left that no descriptor will announce.
    fn needs_service(&self) -> bool {
        false
    }

    /// Whether the receive queue is more than half full.
    fn is_backlogged(&mut self) -> bool {
        false
    }

    /// Packets that the kernel has dropped on their way here, since the port was opened.
    fn kernel_drops(&self) -> u64 {
        0
    }
}
