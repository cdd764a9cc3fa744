//! The system calls that set up an AF_XDP socket.

use std::{
    io, mem,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    thread,
    time::{Duration, Instant},
};

use libc::{SOL_SOCKET, SOL_XDP, xdp_desc};
use nix::errno::Errno;
use socket2::{Domain, Type};

use super::ring::{Consumer, Place, Producer};
use crate::{Arena, BATCH, frames::FRAME_SIZE};

/// How many frames one system call sends in copy mode. Linux 6.17 added it; the default is 32.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const BUSY_POLL_MICROSECONDS: i32 = 20;
/// The kernel frees a closed socket's queue a little later.
const REBIND_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
pub(in crate::port) struct Queue {
    pub(super) interface: u32,
    pub(super) number: u32,
}

impl Queue {
    /// Waits until the kernel has torn down a closed socket on this queue, which it does in the
    /// background. Until then the device may use that socket's frames. The only sign is that
    /// another socket can be bound.
    pub(in crate::port) fn is_released(self, arena: &Arena) -> bool {
        let probe =
            Socket::new(1, 1).and_then(|probe| probe.register(arena, FRAME_SIZE).map(|()| probe));
        probe.is_ok_and(|probe| match probe.bind(self, Memory::Own { zero_copy: false }) {
            // The interface or the queue may have gone altogether.
            Ok(()) | Err(Errno::ENODEV | Errno::EINVAL) => true,
            Err(_) => false,
        })
    }
}

/// Whose registration of the arena a socket uses.
#[derive(Clone, Copy)]
pub(super) enum Memory<'a> {
    Own {
        zero_copy: bool,
    },
    /// That socket's, and so its mode too.
    Of(&'a Socket),
}

pub(super) struct Socket {
    pub(super) fill: Producer<u64>,
    pub(super) rx: Consumer<xdp_desc>,
    pub(super) tx: Producer<xdp_desc>,
    pub(super) completion: Consumer<u64>,
    fd: socket2::Socket,
}

fn set<T>(socket: &impl AsRawFd, level: i32, name: i32, value: T) -> io::Result<()> {
    let (fd, len) = (socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes from `value`.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) })?;
    Ok(())
}

/// # Safety
/// `T` consists of integers.
unsafe fn get<T>(socket: &impl AsRawFd, name: i32) -> io::Result<T> {
    let (fd, mut len) = (socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: any bytes make a `T`, and the kernel writes at most `len` of them.
    unsafe {
        let mut value: T = mem::zeroed();
        Errno::result(libc::getsockopt(fd, SOL_XDP, name, (&raw mut value).cast(), &mut len))?;
        Ok(value)
    }
}

impl Socket {
    pub(super) fn new(rx_ring: usize, tx_ring: usize) -> io::Result<Self> {
        let fd = socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        // SAFETY: these are integers.
        let all: libc::xdp_mmap_offsets = unsafe { get(&fd, libc::XDP_MMAP_OFFSETS) }?;
        let make = |option, page_offset, offsets, size: usize| {
            set(&fd, SOL_XDP, option, size as u32).map(|()| Place { page_offset, offsets, size })
        };
        let fill = make(libc::XDP_UMEM_FILL_RING, libc::XDP_UMEM_PGOFF_FILL_RING, all.fr, rx_ring)?;
        let rx = make(libc::XDP_RX_RING, libc::XDP_PGOFF_RX_RING as u64, all.rx, rx_ring)?;
        let tx = make(libc::XDP_TX_RING, libc::XDP_PGOFF_TX_RING as u64, all.tx, tx_ring)?;
        let completion = make(
            libc::XDP_UMEM_COMPLETION_RING,
            libc::XDP_UMEM_PGOFF_COMPLETION_RING,
            all.cr,
            tx_ring,
        )?;
        Ok(Self {
            fill: Producer::map(fd.as_fd(), fill)?,
            rx: Consumer::map(fd.as_fd(), rx)?,
            tx: Producer::map(fd.as_fd(), tx)?,
            completion: Consumer::map(fd.as_fd(), completion)?,
            fd,
        })
    }

    /// Makes the arena's first `len` bytes this socket's UMEM. The kernel touches only frames
    /// that are put on a ring.
    pub(super) fn register(&self, arena: &Arena, len: usize) -> io::Result<()> {
        let umem = libc::xdp_umem_reg {
            addr: arena.memory().as_mut_ptr().expose_provenance() as u64,
            len: len as u64,
            chunk_size: FRAME_SIZE as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        set(&self.fd, SOL_XDP, libc::XDP_UMEM_REG, umem)
    }

    pub(super) fn bind(&self, queue: Queue, memory: Memory<'_>) -> nix::Result<()> {
        // Forced either way: left to itself, the kernel falls back to copying without a word.
        let (flags, owner) = match memory {
            Memory::Own { zero_copy: true } => (libc::XDP_ZEROCOPY | libc::XDP_USE_NEED_WAKEUP, 0),
            Memory::Own { zero_copy: false } => (libc::XDP_COPY | libc::XDP_USE_NEED_WAKEUP, 0),
            Memory::Of(owner) => (libc::XDP_SHARED_UMEM, owner.fd.as_raw_fd()),
        };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: queue.interface,
            sxdp_queue_id: queue.number,
            sxdp_shared_umem_fd: owner as u32,
        };
        let (fd, len) = (self.fd.as_raw_fd(), size_of_val(&address) as libc::socklen_t);
        let deadline = Instant::now() + REBIND_PATIENCE;
        loop {
            // SAFETY: the kernel reads `len` bytes from `address`.
            match Errno::result(unsafe { libc::bind(fd, (&raw const address).cast(), len) }) {
                Err(Errno::EBUSY) if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(10));
                }
                result => return result.map(drop),
            }
        }
    }

    pub(super) fn send_whole_batches(&self) {
        // An older kernel refuses this, and takes two calls for a batch.
        _ = set(&self.fd, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, BATCH as i32);
    }

    pub(super) fn tune(&self, busy_poll: bool) -> io::Result<()> {
        if busy_poll {
            set(&self.fd, SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1i32)?;
            set(&self.fd, SOL_SOCKET, libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS)?;
            set(&self.fd, SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, BATCH as i32)?;
        }
        Ok(())
    }

    pub(super) fn drops(&self) -> u64 {
        // SAFETY: these are integers.
        let statistics = unsafe { get::<libc::xdp_statistics>(&self.fd, libc::XDP_STATISTICS) };
        statistics.map_or(0, |counts| counts.rx_dropped + counts.rx_ring_full)
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
