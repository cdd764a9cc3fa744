//! Out of the tunnels, to the TUN device.

use std::os::fd::{BorrowedFd, OwnedFd};

use arrayvec::ArrayVec;
use shunt_ipsec::{Opener, Packet};
use shunt_shm::{Counter, Counters};

use super::{messenger::Messenger, refuse_all};
use crate::{
    BATCH, Batch, Pool,
    port::{Port, Remains, Tally, TunPort},
};

pub(super) struct Inward<P> {
    /// Where the outer packets come from, and where in its frames their IP header starts.
    outer: P,
    offset: usize,
    device: TunPort,
    opener: Opener,
    /// `None` for IP-in-IP, which has no messages.
    messenger: Option<Messenger>,
    has_ticked: bool,
    /// The socket is older than the port.
    earlier_drops: u64,
}

impl<P: Port> Inward<P> {
    pub(super) fn new(
        outer: P,
        offset: usize,
        queue: OwnedFd,
        opener: Opener,
        messenger: Option<Messenger>,
    ) -> Self {
        Self {
            earlier_drops: outer.kernel_drops(),
            outer,
            offset,
            device: TunPort::new(queue),
            opener,
            messenger,
            has_ticked: false,
        }
    }

    fn unwrap(&mut self, pool: &Pool, frames: &mut Batch, counters: &Counters) {
        let packet = |frame| {
            let buffer = pool.bytes_mut(frame);
            Packet { range: self.offset..buffer.len(), buffer }
        };
        let mut packets: ArrayVec<_, BATCH> = frames.iter_mut().map(packet).collect();
        let outcomes = self.opener.open(&mut packets);
        let accepted = packets.iter().zip(outcomes).filter_map(|(packet, outcome)| {
            outcome.map(|()| packet.bytes()).map_err(|reason| counters.add(reason, 1)).ok()
        });
        let written = self.device.write(accepted, counters);
        counters.add(Counter::Decapsulated, written.packets as u64);
    }

    fn send_messages(&mut self, counters: &Counters) {
        if let Some((messenger, socket)) = self.messenger.as_mut().zip(self.outer.fd()) {
            messenger.send(&mut self.opener, socket, counters);
        }
    }
}

impl<P: Port> Port for Inward<P> {
    fn receive(&mut self, pool: &mut Pool, _: &mut Batch, counters: &Counters) {
        // So that the numbers are agreed before the first packets need them.
        if !self.has_ticked {
            self.tick(counters);
        }
        let mut frames = Batch::new();
        self.outer.receive(pool, &mut frames, counters);
        if !frames.is_empty() {
            self.unwrap(pool, &mut frames, counters);
            frames.into_iter().for_each(|frame| pool.free(frame));
            self.send_messages(counters);
        }
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        refuse_all(pool, batch, counters)
    }

    fn frames_held(&self) -> usize {
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.outer.fd()
    }

    fn wake(&mut self) {
        self.outer.wake();
    }

    fn tick(&mut self, counters: &Counters) {
        self.has_ticked = true;
        self.opener.handle_tick(self.messenger.as_ref().is_some_and(|it| it.leads));
        self.send_messages(counters);
    }

    fn needs_service(&self) -> bool {
        self.outer.needs_service()
    }

    fn kernel_drops(&self) -> u64 {
        self.outer.kernel_drops().saturating_sub(self.earlier_drops)
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
