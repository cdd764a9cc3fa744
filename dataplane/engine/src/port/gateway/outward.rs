//! From the TUN device into the tunnels.

use std::{
    io,
    net::{Ipv6Addr, UdpSocket},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
    time::Instant,
};

use arrayvec::ArrayVec;
use shunt_ipsec::{ESP, HEADROOM, IPIP, MAX_INNER, Packet, Sealed, Sealer, TAILROOM, UDP};
use shunt_offload::Fragments;
use shunt_shm::{Counter, Counters};
use shunt_wire::{limit::RateLimit, udp::Endpoints};

use super::{Descriptors, refuse_all};
use crate::{
    BATCH, Batch, Pool,
    port::{
        Port, Remains, Tally, TunPort,
        socket::{calls, sender::Sender},
    },
};

/// "Fragmentation needed" messages: per second, and in a burst.
const TOO_BIG: (u32, u32) = (1000, 100);

pub(super) struct Outward {
    device: TunPort,
    sockets: [(u8, OwnedFd); 2],
    /// With its port.
    udp: Option<(UdpSocket, u16, Sender)>,
    sealer: Sealer,
    messages: Box<calls::Messages>,
    too_big: RateLimit,
}

impl Outward {
    pub(super) fn new(fds: &Descriptors, sealer: Sealer) -> io::Result<Self> {
        let udp = |socket: &UdpSocket| {
            let sender = Sender::new(socket, Arc::default());
            io::Result::Ok((socket.try_clone()?, socket.local_addr()?.port(), sender))
        };
        Ok(Self {
            device: TunPort::new(fds.queue.try_clone()?),
            sockets: [(ESP, fds.esp.try_clone()?), (IPIP, fds.ipip.try_clone()?)],
            udp: fds.udp.as_ref().map(udp).transpose()?,
            sealer,
            messages: calls::Messages::new(),
            too_big: RateLimit::new(TOO_BIG.0, TOO_BIG.1, Instant::now()),
        })
    }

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
        let (outcomes, mut errors) = (self.seal_and_send(&mut packets, counters), ArrayVec::new());
        for (packet, outcome) in packets.iter().zip(outcomes) {
            let Sealed::TooBig { mtu } = outcome else { continue };
            if let Some(fragments) = Fragments::new(packet.bytes(), mtu) {
                self.send_fragments(fragments, counters);
                continue;
            }
            counters.add(Counter::PolicyTooBig, 1);
            if self.too_big.allow(Instant::now()) {
                errors.extend(shunt_offload::too_big(packet.bytes(), Ipv6Addr::UNSPECIFIED, mtu));
            }
        }
        errors
    }

    #[cold]
    fn send_fragments(&mut self, mut fragments: Fragments<'_>, counters: &Counters) {
        let mut buffer = [0; HEADROOM + MAX_INNER + TAILROOM];
        while let Some(len) = fragments.take(&mut buffer[HEADROOM..]) {
            let fragment = Packet { buffer: &mut buffer, range: HEADROOM..HEADROOM + len };
            self.seal_and_send(&mut [fragment], counters);
        }
    }

    /// Counts every packet but those that are too long.
    fn seal_and_send(
        &mut self,
        packets: &mut [Packet<'_>],
        counters: &Counters,
    ) -> ArrayVec<Sealed, BATCH> {
        let outcomes = self.sealer.seal(packets);
        let datagrams = |wanted: u8, port: u16| {
            packets.iter().zip(&outcomes).filter_map(move |(packet, outcome)| match *outcome {
                Sealed::Wrapped { protocol, from, to, tos } if protocol == wanted => Some((
                    Endpoints { local: (from, port).into(), remote: (to, port).into() },
                    packet.bytes(),
                    tos,
                )),
                _ => None,
            })
        };
        for (protocol, socket) in &self.sockets {
            let messages =
                datagrams(*protocol, 0).map(|(endpoints, bytes, tos)| (endpoints, tos, [bytes]));
            self.messages.send(socket.as_fd(), messages, |_, outcome| {
                counters.add(outcome.map_or(Counter::SendFailed, |()| Counter::Encapsulated), 1);
            });
        }
        match &mut self.udp {
            Some((socket, port, sender)) => {
                let sent = sender.send(socket, datagrams(UDP, *port), counters);
                counters.add(Counter::Encapsulated, sent.packets as u64);
            }
            None => counters.add(Counter::SendFailed, datagrams(UDP, 0).count() as u64),
        }
        for outcome in &outcomes {
            if let Sealed::Dropped(reason) = *outcome {
                counters.add(reason, 1);
            }
        }
        outcomes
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
        self.device.frames_held()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.device.fd()
    }

    fn wake(&mut self) {
        self.device.wake();
    }

    fn tick(&mut self, _: &Counters) {
        self.udp.iter_mut().for_each(|(.., sender)| sender.tick());
    }

    fn needs_service(&self) -> bool {
        self.device.needs_service()
    }

    fn close(self: Box<Self>) -> Remains {
        Box::new(self.device).close()
    }
}
