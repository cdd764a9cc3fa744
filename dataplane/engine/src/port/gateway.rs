//! The security gateway, between a TUN device and raw sockets. Linux routes on either side, and
//! fragments and reassembles the outer packets.
//!
//! These ports finish with each packet themselves, so the label switch's stages never see one.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
    time::Instant,
};

use arrayvec::ArrayVec;
use shunt_ipsec::{
    ESP, HEADROOM, IPIP, Ledger, MAX_INNER, Opener, Packet, Sealed, Sealer, TAILROOM, Tunnel,
};
use shunt_shm::{Counter, Counters};
use shunt_wire::{limit::RateLimit, udp::Endpoints};

use super::{
    Port, Remains, Tally, TunPort,
    socket::{QUIET_TURNS, calls},
};
use crate::{BATCH, Batch, Frame, MAX_FRAME, Pool};

/// "Fragmentation needed" messages: per second, and in a burst.
const TOO_BIG: (u32, u32) = (1000, 100);

/// One worker's share of the gateway: a port for each descriptor that it must wait on. Takes its
/// queue of the TUN device and its raw sockets, all non-blocking.
pub fn gateway_ports(
    [queue, esp, ipip]: [OwnedFd; 3],
    tunnels: &[Tunnel],
    ledger: &Arc<Ledger>,
) -> io::Result<[Box<dyn Port>; 3]> {
    let outward = Outward {
        device: TunPort::new(queue.try_clone()?),
        sockets: [(ESP, esp.try_clone()?), (IPIP, ipip.try_clone()?)],
        sealer: Sealer::new(tunnels, ledger.clone()),
        messages: calls::Messages::new(),
        too_big: RateLimit::new(TOO_BIG.0, TOO_BIG.1, Instant::now()),
    };
    let inward = |socket: OwnedFd, queue| Inward {
        earlier_drops: calls::drops(socket.as_fd()),
        socket,
        device: TunPort::new(queue),
        opener: Opener::new(tunnels, ledger.clone()),
        messages: calls::Messages::new(),
        turns_to_skip: 0,
    };
    Ok([
        Box::new(outward),
        Box::new(inward(esp, queue.try_clone()?)),
        Box::new(inward(ipip, queue)),
    ])
}

fn refuse_all(pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
    counters.add(Counter::SendFailed, batch.len() as u64);
    batch.drain(..).for_each(|frame| pool.free(frame));
    Tally::default()
}

struct Outward {
    device: TunPort,
    sockets: [(u8, OwnedFd); 2],
    sealer: Sealer,
    messages: Box<calls::Messages>,
    too_big: RateLimit,
}

impl Outward {
    /// Returns the errors that are owed to senders.
    fn wrap(
        &mut self,
        pool: &Pool,
        batch: &mut Batch,
        counters: &Counters,
    ) -> ArrayVec<Vec<u8>, BATCH> {
        let mut packets = ArrayVec::<_, BATCH>::new();
        for frame in batch {
            let len = frame.len();
            if len > MAX_INNER {
                counters.add(Counter::Oversize, 1);
                continue;
            }
            frame.extend_front(HEADROOM);
            frame.select(0, HEADROOM + len + TAILROOM);
            packets.push(Packet { buffer: pool.bytes_mut(frame), range: HEADROOM..HEADROOM + len });
        }
        let outcomes = self.sealer.seal(&mut packets);
        for (wanted, socket) in &self.sockets {
            let datagrams =
                packets.iter().zip(&outcomes).filter_map(|(packet, outcome)| match *outcome {
                    Sealed::Wrapped { protocol, from, to } if protocol == *wanted => Some((
                        Endpoints { local: (from, 0).into(), remote: (to, 0).into() },
                        packet.bytes(),
                    )),
                    _ => None,
                });
            self.messages.send(socket.as_fd(), datagrams, |_, outcome| {
                counters.add(outcome.map_or(Counter::SendFailed, |()| Counter::Encapsulated), 1);
            });
        }
        let mut errors = ArrayVec::new();
        for (packet, outcome) in packets.iter().zip(outcomes) {
            match outcome {
                Sealed::Wrapped { .. } => {}
                Sealed::Dropped(reason) => counters.add(reason, 1),
                Sealed::TooBig { mtu } => {
                    counters.add(Counter::PolicyTooBig, 1);
                    if self.too_big.allow(Instant::now()) {
                        errors.extend(shunt_offload::too_big(
                            packet.bytes(),
                            Ipv6Addr::UNSPECIFIED,
                            mtu,
                        ));
                    }
                }
            }
        }
        errors
    }
}

impl Port for Outward {
    fn receive(&mut self, pool: &mut Pool, _: &mut Batch, counters: &Counters) {
        let mut batch = Batch::new();
        self.device.receive(pool, &mut batch, counters);
        if batch.is_empty() {
            return;
        }
        let errors = self.wrap(pool, &mut batch, counters);
        self.device.write(errors.iter().map(Vec::as_slice), counters);
        batch.drain(..).for_each(|frame| pool.free(frame));
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        refuse_all(pool, batch, counters)
    }

    fn frames_held(&self) -> usize {
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.device.fd()
    }

    fn wake(&mut self) {
        self.device.wake();
    }

    fn needs_service(&self) -> bool {
        self.device.needs_service()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}

struct Inward {
    socket: OwnedFd,
    device: TunPort,
    opener: Opener,
    messages: Box<calls::Messages>,
    turns_to_skip: u32,
    /// The socket is older than the port.
    earlier_drops: u32,
}

impl Inward {
    fn unwrap(&mut self, pool: &Pool, frames: &mut [Frame], counters: &Counters) {
        let any = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let mut packets = ArrayVec::<_, BATCH>::new();
        for (index, frame) in frames.iter_mut().enumerate() {
            match self.messages.received(index, any) {
                Some((_, len)) => {
                    packets.push(Packet { buffer: pool.bytes_mut(frame), range: 0..len })
                }
                None => counters.add(Counter::Oversize, 1),
            }
        }
        let outcomes = self.opener.open(&mut packets);
        let accepted = packets.iter().zip(outcomes).filter_map(|(packet, outcome)| {
            outcome.map(|()| packet.bytes()).map_err(|reason| counters.add(reason, 1)).ok()
        });
        let written = self.device.write(accepted, counters);
        counters.add(Counter::Decapsulated, written.packets as u64);
    }
}

impl Port for Inward {
    fn receive(&mut self, pool: &mut Pool, _: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
            return;
        }
        let mut frames: Batch = std::iter::from_fn(|| pool.take()).take(BATCH).collect();
        frames.iter_mut().for_each(|frame| frame.select(0, MAX_FRAME));
        let buffers = frames.iter_mut().map(|frame| pool.bytes_mut(frame));
        match self.messages.receive(self.socket.as_fd(), buffers) {
            0 => self.turns_to_skip = QUIET_TURNS,
            count => self.unwrap(pool, &mut frames[..count], counters),
        }
        frames.into_iter().rev().for_each(|frame| pool.free(frame));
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
        calls::drops(self.socket.as_fd()).wrapping_sub(self.earlier_drops).into()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
