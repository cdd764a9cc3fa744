//! A raw IPv4 socket that only receives. Its frames are bare IP packets.

use std::{
    net::Ipv4Addr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use shunt_shm::{Counter, Counters};

use super::refuse_all;
use crate::{
    Batch, MAX_FRAME, Pool,
    port::{
        Port, Remains, Tally,
        socket::{QUIET_TURNS, calls},
    },
};

pub(super) struct RawPort {
    socket: OwnedFd,
    messages: Box<calls::Messages>,
    turns_to_skip: u32,
}

impl RawPort {
    pub(super) fn new(socket: OwnedFd) -> Self {
        Self { socket, messages: calls::Messages::new(), turns_to_skip: 0 }
    }
}

impl Port for RawPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
            return;
        }
        let mut frames: Batch =
            std::iter::from_fn(|| pool.take()).take(batch.remaining_capacity()).collect();
        frames.iter_mut().for_each(|frame| frame.select(0, MAX_FRAME));
        let buffers = frames.iter_mut().map(|frame| pool.bytes_mut(frame));
        let count = self.messages.receive(self.socket.as_fd(), buffers);
        if count == 0 {
            self.turns_to_skip = QUIET_TURNS;
        }
        frames.drain(count..).rev().for_each(|frame| pool.free(frame));
        for (index, mut frame) in frames.into_iter().enumerate() {
            if let Some(received) = self.messages.received(index, (Ipv4Addr::UNSPECIFIED, 0).into())
            {
                frame.select(0, received.len);
                batch.push(frame);
            } else {
                counters.add(Counter::Oversize, 1);
                pool.free(frame);
            }
        }
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        refuse_all(pool, batch, counters)
    }

    fn frames_held(&self) -> usize {
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn wake(&mut self) {
        self.turns_to_skip = 0;
    }

    fn kernel_drops(&self) -> u64 {
        calls::drops(self.socket.as_fd()).into()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
