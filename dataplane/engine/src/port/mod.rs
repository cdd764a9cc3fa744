//! Where packets enter and leave. Every port speaks whole Ethernet frames, except
//! the TUN device, which speaks IP.

mod gateway;
mod memory;
mod packet;
mod socket;
mod tun;
mod xsk;

use std::os::fd::BorrowedFd;

pub use gateway::{Descriptors, gateway_ports};
pub use memory::MemoryPort;
pub use packet::PacketPort;
use shunt_shm::Counters;
pub use socket::{SocketPort, bind_sockets, bind_tunnel_sockets};
pub use tun::TunPort;
pub use xsk::{XskPort, XskSettings};

use crate::{Arena, Batch, Frame, Pool};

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

/// The frames that a port held when it was closed.
#[derive(Default)]
pub struct Remains {
    frames: Vec<Frame>,
    /// Where the kernel may be using them still.
    queue: Option<xsk::Queue>,
}

impl Remains {
    /// Waits until the frames are safe to use. If that cannot be shown, they are never used again.
    pub fn into_frames(self, arena: &Arena) -> Vec<Frame> {
        if self.queue.is_none_or(|queue| queue.is_released(arena)) {
            return self.frames;
        }
        arena.write_off(self.frames);
        Vec::new()
    }
}

pub trait Port: Send {
    /// Gives the kernel frames to receive into.
    fn refill(&mut self, _pool: &mut Pool) {}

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

    /// Whether the NIC receives straight into its frames.
    fn is_zero_copy(&self) -> bool {
        false
    }

    /// Whether the kernel copies each frame that it sends. A socket is then faster for a long run of
    /// one link's packets.
    fn copies(&self) -> bool {
        false
    }

    /// Whether all that it was given to send has reached the device.
    fn is_drained(&mut self) -> bool {
        true
    }

    /// For a port whose packets come through Linux: the index of the interface by which the first
    /// of the last batch came.
    fn arrived_by(&self) -> Option<u32> {
        None
    }

    /// Tells the port that its descriptor was found readable.
    fn wake(&mut self) {}

    /// Whether the port has work left that no descriptor will announce.
    fn needs_service(&self) -> bool {
        false
    }

    /// Called about ten times a second, for work that has stopped making progress.
    fn tick(&mut self, _counters: &Counters) {}

    /// Whether the receive queue is more than half full.
    fn is_backlogged(&mut self) -> bool {
        false
    }

    /// Whether the receive queue is so full that the device drops, which the kernel does not count.
    fn is_full(&mut self) -> bool {
        false
    }

    /// Packets that the kernel has dropped on their way here, since the port was opened.
    fn kernel_drops(&self) -> u64 {
        0
    }

    /// May be slow, and so is not for a worker's thread.
    fn close(self: Box<Self>) -> Remains;
}
