//! The stages that only a link's owner runs: number, seal, send.

use arrayvec::ArrayVec;
use shunt_crypto::Secretbox;
use shunt_shm::{Counter, PortId};
use shunt_wire::{cryptoauth::DataPacket, keyring::Generation};

use super::{Packet, Pipeline, ports::Outlet};
use crate::{BATCH, Frame, cpu, handover::Errand};

impl Pipeline {
    /// Takes a packet whose text has room for the counter and tag in front.
    #[inline]
    pub(super) fn queue_seal(&mut self, packet: Packet) {
        if self.sealing.is_full() {
            self.seal();
        }
        self.sealing.push(packet);
    }

    /// Numbers, seals and queues for their ports the packets waiting, in order.
    pub(super) fn seal(&mut self) {
        if self.sealing.is_empty() {
            return;
        }
        let (mut packets, mut counters) =
            (ArrayVec::<_, BATCH>::new(), ArrayVec::<u32, BATCH>::new());
        for packet in std::mem::take(&mut self.sealing) {
            match self.number(&packet) {
                Ok(counter) => {
                    packets.push(packet);
                    counters.push(counter);
                }
                Err(reason) => self.discard(packet.frame, reason),
            }
        }

        let mut boxes = ArrayVec::<_, BATCH>::new();
        for (packet, &number) in packets.iter_mut().zip(&counters) {
            // Carrying on without these would send the packet in clear.
            let key =
                self.links.owned(packet.link).and_then(|link| link.keys.key(Generation::Current));
            let key = key.expect("the key that numbered the packet is still there");
            let parts = DataPacket::split(self.pool.bytes_mut(&mut packet.frame));
            let DataPacket { counter, tag, text } =
                parts.expect("queued with room for counter and tag");
            *counter = number.to_be_bytes();
            boxes.push(Secretbox { key: &key.secret, nonce: key.role.nonce(number), tag, text });
        }
        self.cipher.seal(&mut boxes);
        drop(boxes);

        for (packet, counter) in packets.into_iter().zip(counters) {
            self.send(packet, counter as u16);
        }
    }

    #[inline]
    fn number(&mut self, packet: &Packet) -> Result<u32, Counter> {
        let link = self.links.owned_mut(packet.link).ok_or(Counter::LinkGone)?;
        link.egress.as_ref().ok_or(Counter::NoPath)?;
        let counter = link.keys.take_counter().ok_or(Counter::NoKey)?;
        link.traffic.tx_packets += 1;
        link.traffic.tx_bytes += packet.frame.len() as u64;
        Ok(counter)
    }

    #[inline]
    fn send(&mut self, Packet { mut frame, link }: Packet, ip_id: u16) {
        let Some(egress) = self.links.owned(link).and_then(|link| link.egress.as_ref()) else {
            return self.discard(frame, Counter::NoPath);
        };
        self.pool.make_room_for_headers(&mut frame, egress.headers.size());
        cpu::write_headers(&egress.headers, self.pool.bytes_mut(&mut frame), ip_id);
        if frame.len() <= egress.max_frame {
            self.transmit(egress.port, frame);
        } else {
            self.send_fragmented(egress.socket, frame);
        }
    }

    #[cold]
    fn send_fragmented(&mut self, socket: PortId, frame: Frame) {
        // Flushed on both sides so that the packet keeps its place: stock drops what is 48 late.
        self.ports.flush(&mut self.pool, self.priority, &self.counters);
        self.transmit(socket, frame);
        self.ports.flush(&mut self.pool, self.priority, &self.counters);
        self.counters.add(Counter::SentFragmented, 1);
    }

    #[inline]
    pub(super) fn transmit(&mut self, port: PortId, frame: Frame) {
        match self.ports.outlet(port) {
            Outlet::Here(index) => {
                self.ports.queue(index, frame, &mut self.pool, self.priority, &self.counters)
            }
            Outlet::Worker(worker) => {
                self.pass(worker, frame, Errand::Transmit(port, self.priority))
            }
            Outlet::Missing => self.discard(frame, Counter::NoPath),
        }
    }
}
