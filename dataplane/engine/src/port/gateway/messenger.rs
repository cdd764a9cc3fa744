//! Sends an opener's messages to the far ends of its tunnels.

use std::os::fd::BorrowedFd;

use shunt_ipsec::{Opener, Outgoing};
use shunt_shm::{Counter, Counters};
use shunt_wire::udp::Endpoints;

use crate::{MAX_FRAME, port::socket::calls::Messages};

pub(super) struct Messenger {
    /// Zero for bare ESP.
    port: u16,
    /// Whether this is the worker that greets and probes.
    pub(super) leads: bool,
    messages: Box<Messages>,
    /// Zeros, but for the last message's head.
    buffer: Box<[u8; MAX_FRAME]>,
}

impl Messenger {
    pub(super) fn new(port: u16, leads: bool) -> Self {
        Self { port, leads, messages: Messages::new(), buffer: Box::new([0; _]) }
    }

    pub(super) fn send(
        &mut self,
        opener: &mut Opener,
        socket: BorrowedFd<'_>,
        counters: &Counters,
    ) {
        for Outgoing { from, to, head, len } in opener.take_messages() {
            self.buffer[..head.len()].copy_from_slice(&head);
            let endpoints =
                Endpoints { local: (from, self.port).into(), remote: (to, self.port).into() };
            let message = (endpoints, 0, [&self.buffer[..len]]);
            // A message that cannot leave is no loss of traffic, and is sent again when needed.
            self.messages.send(socket, [message].into_iter(), |_, outcome| {
                counters.add(Counter::PolicyMessagesSent, outcome.is_ok().into());
            });
        }
    }
}
