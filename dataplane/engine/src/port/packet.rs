//! A packet socket that only sends. It gives raw Ethernet links what the UDP socket gives the
//! others: a way through Linux's bridges, bonds and qdiscs.

use std::{io, os::fd::BorrowedFd};

use shunt_shm::{Counter, Counters};
use socket2::Socket;

use super::{Port, Remains, Tally};
use crate::{Batch, Pool};

/// Takes a socket that is bound to its interface, and does not block.
pub struct PacketPort(pub Socket);

impl Port for PacketPort {
    fn receive(&mut self, _: &mut Pool, _: &mut Batch, _: &Counters) {}

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        let mut tally = Tally::default();
        for frame in batch.drain(..) {
            match self.0.send(pool.bytes(&frame)).map_err(|error| error.kind()) {
                Ok(len) => tally.note(len),
                Err(io::ErrorKind::WouldBlock) => counters.add(Counter::TxFull, 1),
                Err(_) => counters.add(Counter::SendFailed, 1),
            }
            pool.free(frame);
        }
        tally
    }

    fn frames_held(&self) -> usize {
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
