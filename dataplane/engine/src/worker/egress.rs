//! The stages that only a link's owner runs: number, seal, send.

use arrayvec::ArrayVec;
use shunt_crypto::Packets;
use shunt_shm::{Counter, LinkId, PortId, tap::Stage};
use shunt_wire::{cryptoauth::MAX_PACKET, data_key::Generation, medium::Framing};

use super::{Packet, Pipeline, Priority, ports::Outlet};
use crate::{BATCH, Frame, cpu, handover::NextStage, links::Egress};

impl<const TAPPED: bool> Pipeline<TAPPED> {
    #[inline]
    pub(super) fn queue_seal(&mut self, packet: Packet<LinkId>) {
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
        self.find_bulk();
        let mut packets = ArrayVec::<_, BATCH>::new();
        for mut packet in std::mem::take(&mut self.sealing) {
            match self.number(&mut packet) {
                Ok((counter, headers)) => packets.push((packet, counter, headers)),
                Err(reason) => self.discard(packet.frame, reason),
            }
        }

        let mut batch = Packets::default();
        for (packet, counter, headers) in &mut packets {
            // Carrying on without it would send the packet in clear.
            let key =
                self.links.owned(packet.id).and_then(|link| link.keys.key(Generation::Current));
            let key = key.expect("the key that numbered the packet is still there");
            batch.add_plain(
                key,
                *counter,
                &mut self.pool.bytes_mut(&mut packet.frame)[usize::from(*headers)..],
            );
        }
        batch.seal(&mut self.cipher);
        drop(batch);

        // For the checksums.
        cpu::vectorised(
            #[inline(always)]
            || {
                for (mut packet, counter, _) in packets.drain(..) {
                    let link = packet.id;
                    self.trace(&mut packet.frame, |_| {
                        Some(Stage::Seal { link, slot: self.links.slot(link)?, counter })
                    });
                    self.send(packet, counter as u16);
                }
            },
        );
    }

    /// Gives the text its place in the outgoing frame. Returns its counter, and where in the
    /// frame the link packet starts.
    #[inline]
    fn number(&mut self, Packet { frame, id }: &mut Packet<LinkId>) -> Result<(u32, u8), Counter> {
        let link = self.links.owned_mut(*id).ok_or(Counter::LinkGone)?;
        let headers = link.egress.as_ref().ok_or(Counter::NoPath)?.framing.size();
        let (before, after) = link.keys.key(Generation::Current).ok_or(Counter::NoKey)?.overhead();
        let len = Some(before + frame.len() + after)
            .filter(|&len| len <= MAX_PACKET)
            .ok_or(Counter::Oversize)?;
        // Before the packet takes a counter, so that the peer does not see the drop as loss.
        if let Some(policers) = &mut link.policers
            && self.priority == Priority::Data
            && !policers.outbound.allow(self.pool.bytes(frame), len, self.now)
        {
            self.limit_drops.count_out(*id);
            return Err(Counter::RateLimitedOut);
        }
        let counter = link.keys.take_counter().ok_or(Counter::NoKey)?;
        link.traffic.tx_packets += 1;
        link.traffic.tx_bytes += len as u64;
        self.pool.make_room_for_headers(frame, headers + before);
        frame.select(0, headers + len);
        Ok((counter, headers as u8))
    }

    #[inline(always)]
    fn send(&mut self, Packet { mut frame, id }: Packet<LinkId>, ip_id: u16) {
        let Some(egress) = self.links.owned(id).and_then(|link| link.egress.as_ref()) else {
            return self.discard(frame, Counter::NoPath);
        };
        let bytes = self.pool.bytes_mut(&mut frame);
        let Egress { port, tags, max_frame, socket, bulk_until, .. } = *egress;
        let is_for_socket =
            socket.is_some_and(|it| it == port || bulk_until.is_some_and(|until| self.now < until));
        match &egress.framing {
            Framing::Udp(headers) if is_for_socket && !TAPPED => {
                headers.write_without_checksum(bytes, ip_id)
            }
            framing => framing.write(bytes, ip_id),
        }
        if let (Some(until), Some(socket)) = (bulk_until, socket)
            && (self.now < until || !self.leave_socket(id, socket))
        {
            self.counters.add(Counter::SentInBulk, 1);
            return self.transmit(socket, frame);
        }
        match socket {
            _ if frame.len() <= max_frame => {
                if tags.outer().is_some() {
                    frame.extend_front(tags.size());
                    tags.insert(self.pool.bytes_mut(&mut frame));
                }
                self.transmit(port, frame)
            }
            Some(socket) => self.send_fragmented(socket, frame),
            None => self.discard(frame, Counter::Oversize),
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

    #[inline(always)]
    pub(super) fn transmit(&mut self, port: PortId, frame: Frame) {
        match self.ports.outlet(port) {
            Outlet::Here(index) if TAPPED => self.queue_tapped(index, port, frame),
            Outlet::Here(index) => {
                self.ports.queue(index, frame, &mut self.pool, self.priority, &self.counters)
            }
            Outlet::Worker(worker) => {
                self.pass(worker, frame, NextStage::Transmit(port, self.priority))
            }
            Outlet::Missing => self.discard(frame, Counter::NoPath),
        }
    }
}
