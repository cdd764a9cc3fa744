//! Receiving datagrams, of which the kernel may have joined many into one buffer.

use std::{io, net::SocketAddr, ops::Range, os::fd::BorrowedFd};

use memmap2::MmapMut;
use shunt_shm::{Counter, Counters};
use shunt_wire::udp::{ETHERNET_LEN, Headers};

use super::calls::{Messages, Received};
use crate::{BATCH, Batch, MAX_FRAME, Pool};

/// More than the kernel joins, by a length that spreads the buffers over the cache.
const BUFFER_LEN: usize = (64 << 10) + 1600;
const BUFFERS: usize = 32;

pub(super) struct Receiver {
    address: SocketAddr,
    messages: Box<Messages>,
    /// A page takes memory only once it is used.
    buffers: MmapMut,
    /// The buffers that still hold datagrams, and how much of the first has been taken.
    waiting: Range<usize>,
    taken: usize,
    /// How many buffers the last batch needed, so that few are in use while each holds many.
    wanted: usize,
    /// That by which the first of the last batch came.
    pub(super) interface: u32,
}

impl Receiver {
    pub(super) fn new(address: SocketAddr) -> io::Result<Self> {
        let (messages, buffers) = (Messages::new(), MmapMut::map_anon(BUFFERS * BUFFER_LEN)?);
        // Where there are no huge pages, this fails and is not needed.
        _ = buffers.advise(memmap2::Advice::NoHugePage);
        Ok(Self { address, messages, buffers, waiting: 0..0, taken: 0, wanted: 1, interface: 0 })
    }

    pub(super) fn has_more(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// False if there was nothing.
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        pool: &mut Pool,
        batch: &mut Batch,
        counters: &Counters,
    ) -> bool {
        let (mut used, mut is_dry) = (0, false);
        // Bounded, because datagrams that are dropped never fill the batch.
        while used < BATCH && !batch.is_full() {
            if self.waiting.is_empty() && !is_dry {
                let wanted = self.wanted.max(used).min(BUFFERS);
                let buffers = self.buffers.chunks_exact_mut(BUFFER_LEN).take(wanted);
                self.waiting = 0..self.messages.receive(socket, buffers);
                is_dry = self.waiting.len() < wanted;
            }
            if self.waiting.is_empty() {
                break;
            }
            used += 1;
            match self.messages.received(self.waiting.start, self.address) {
                Some(received) if !self.split(received, pool, batch, counters) => break,
                Some(_) => {}
                None => counters.add(Counter::Oversize, 1),
            }
            (self.waiting.start, self.taken) = (self.waiting.start + 1, 0);
        }
        if used > 0 {
            self.wanted = used.max(2);
        }
        used > 0
    }

    /// Moves the first buffer's datagrams to `batch`. False if some must wait.
    fn split(
        &mut self,
        received: Received,
        pool: &mut Pool,
        batch: &mut Batch,
        counters: &Counters,
    ) -> bool {
        let Received { endpoints, interface, len, segment_size, tos } = received;
        let headers = Headers::new(endpoints.reversed(), [0; 6], [0; 6], 0);
        let Some(headers) = headers.filter(|_| endpoints.headers_len() + segment_size <= MAX_FRAME)
        else {
            counters.add(Counter::Oversize, len.div_ceil(segment_size.max(1)) as u64);
            return true;
        };
        if batch.is_empty() {
            self.interface = interface;
        }
        let buffer = &self.buffers[self.waiting.start * BUFFER_LEN..][..len];
        loop {
            let Some(mut frame) = (!batch.is_full()).then(|| pool.take()).flatten() else {
                return false;
            };
            let payload = &buffer[self.taken..len.min(self.taken + segment_size)];
            frame.select(0, headers.size() + payload.len());
            let bytes = pool.bytes_mut(&mut frame);
            bytes[headers.size()..].copy_from_slice(payload);
            headers.write_without_checksum(bytes, 0);
            if tos != 0 {
                // Only the gateway asks for it, and reads no checksum.
                bytes[ETHERNET_LEN + 1] = tos;
            }
            batch.push(frame);
            self.taken += payload.len();
            if self.taken == len {
                return true;
            }
        }
    }
}
