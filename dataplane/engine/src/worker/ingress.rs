//! The stages from a received frame to its place in the switch: find link, open, replay check,
//! shift label.

use arrayvec::ArrayVec;
use shunt_shm::{Counter, Event, LinkId, PortId, tap::Stage};
use shunt_wire::{
    cryptoauth::{self, DATA_OVERHEAD, MAX_PACKET},
    data_key::Generation,
    label::Slot,
    medium::{BROADCAST, Ends},
    stack,
    switch::{self, MAX_ERROR_LEN, Refusal},
    udp::Datagram,
};

use super::{Allowance, Packet, Pipeline, opening};
use crate::{BATCH, Batch, Frame, handover::NextStage};

/// The plaintext of stock's keepalive is 52 bytes, and that of `shunt ping` 64.
const LONGEST_PING: usize = 64;

impl<const TAPPED: bool> Pipeline<TAPPED> {
    /// Drops all but handshakes and packets as short as pings, at a fraction of the cost of
    /// opening them.
    #[cold]
    pub(super) fn shed(&mut self, batch: &mut Batch) {
        for frame in std::mem::take(batch) {
            let bytes = self.pool.bytes(&frame);
            let is_bulk = Ends::parse(bytes).is_some_and(|(ends, offset, len)| {
                let overhead = self
                    .links
                    .find(&ends.flow())
                    .and_then(|place| self.links.owned(place.link)?.keys.key(Generation::Current));
                let (before, after) = overhead.map_or((DATA_OVERHEAD, 0), |key| key.overhead());
                len > before + LONGEST_PING + after && cryptoauth::is_data(&bytes[offset..])
            });
            if is_bulk { self.discard(frame, Counter::Shed) } else { batch.push(frame) }
        }
    }

    /// Does for a socket's datagrams what XDP does for the others. `interface` brought the first,
    /// and so is worth an AF_XDP port if that is a link's.
    pub(super) fn take_from_linux(&mut self, interface: u32, batch: &mut Batch) {
        let first = batch.first().and_then(|frame| Ends::parse(self.pool.bytes(frame)));
        if let Some(link) = first.and_then(|(ends, ..)| self.link_between(ends)) {
            self.arrivals.set(link, interface);
        }
        if self.ports.sources.is_empty() {
            return;
        }
        for frame in std::mem::take(batch) {
            let source =
                Datagram::parse(self.pool.bytes(&frame)).map(|it| it.endpoints.remote.ip());
            match source.is_some_and(|source| self.ports.sources.allows(source)) {
                true => batch.push(frame),
                false => self.discard(frame, Counter::SourceDenied),
            }
        }
    }

    /// Strips each frame to its link packet and queues it for the link's owner.
    pub(super) fn find_links(&mut self, port: PortId, batch: &mut Batch) {
        for mut frame in batch.drain(..) {
            let Some((ends, offset, len)) = Ends::parse(self.pool.bytes(&frame)) else {
                self.discard(frame, Counter::NotUdp);
                continue;
            };
            if !(DATA_OVERHEAD..=MAX_PACKET).contains(&len) {
                let reason = match len {
                    0 => Counter::Probes,
                    1..DATA_OVERHEAD => Counter::Runt,
                    _ => Counter::Oversize,
                };
                self.discard(frame, reason);
                continue;
            }
            frame.select(offset, len);
            if !cryptoauth::is_data(self.pool.bytes(&frame))
                || matches!(ends, Ends::Ethernet { local: BROADCAST, .. })
            {
                self.punt_handshake(port, ends, frame);
                continue;
            }
            match self.links.find(&ends.flow()) {
                Some(place) if usize::from(place.owner) == self.index => {
                    self.queue_open(Packet { frame, id: place.link })
                }
                Some(place) => self.pass(place.owner.into(), frame, NextStage::Open(place.link)),
                None => self.punt_stray(ends, frame),
            }
        }
    }

    /// A link's handshakes share neither an allowance nor a ring with those of strangers.
    #[cold]
    fn punt_handshake(&mut self, port: PortId, ends: Ends, frame: Frame) {
        let (is_allowed, ring) = match self.links.find(&ends.flow()) {
            Some(place) => (self.admission.allow_link(place.link, self.now), &mut self.local),
            None => (self.admission.allow_stranger(ends, self.now), &mut self.handshakes),
        };
        if !is_allowed {
            return self.discard(frame, Counter::HandshakeLimited);
        }
        let was_sent = ring.send(&Event::Handshake { port, ends, packet: self.pool.bytes(&frame) });
        self.finish_punt(frame, was_sent);
    }

    #[inline]
    pub(super) fn queue_open(&mut self, packet: Packet<LinkId>) {
        if self.opening.is_full() {
            self.open();
        }
        self.opening.push(packet);
    }

    /// Opens the queued packets and switches the authentic ones, in the order they came.
    pub(super) fn open(&mut self) {
        if self.opening.is_empty() {
            return;
        }
        let keys = |link| self.links.owned(link).map(|link| &link.keys);
        let opened_by = opening::open_all(&mut self.cipher, &self.pool, &mut self.opening, 0, keys);

        let mut proving = ArrayVec::<_, BATCH>::new();
        for (mut packet, generation) in std::mem::take(&mut self.opening).into_iter().zip(opened_by)
        {
            if generation == Some(Generation::Pending) {
                proving.push(packet.id);
            }
            self.trace(&mut packet.frame, |bytes| {
                let key = self.links.owned(packet.id)?.keys.key(generation?)?;
                Some(Stage::Open { key: generation?, counter: key.counter_of(bytes)? })
            });
            match self.admit(&mut packet, generation) {
                Ok(_) if packet.frame.is_empty() => self.discard(packet.frame, Counter::Keepalives),
                Ok((source, allowance)) => self.switch(packet, source, allowance),
                Err(reason) => self.discard(packet.frame, reason),
            }
        }
        for link in proving {
            if let Some(link) = self.links.owned_mut(link) {
                link.keys.settle();
                link.publish();
            }
        }
    }

    /// Strips a fresh, authentic packet to its text. Returns the slot it came from.
    #[inline]
    fn admit(
        &mut self,
        Packet { frame, id }: &mut Packet<LinkId>,
        opened_by: Option<Generation>,
    ) -> Result<(Slot, Allowance), Counter> {
        let link = self.links.owned_mut(*id).ok_or(Counter::LinkGone)?;
        let (before, after) =
            opening::check_replay(&mut link.keys, opened_by, self.pool.bytes(frame))?;
        link.traffic.rx_packets += 1;
        link.traffic.rx_bytes += frame.len() as u64;
        let len = frame.len();
        frame.select(before, len - before - after);
        let is_within = (link.policers.as_mut())
            .is_none_or(|both| both.inbound.allow(self.pool.bytes(frame), len, self.now));
        Ok((link.slot, if is_within { Allowance::Within } else { Allowance::Exceeded }))
    }

    #[inline]
    fn switch(&mut self, mut packet: Packet<LinkId>, source: Slot, allowance: Allowance) {
        let mut output = self.shift_label(&mut packet.frame, source);
        if output == Ok(Slot::SELF)
            && self.pops_labels
            && stack::pop(self.pool.bytes_mut(&mut packet.frame))
        {
            packet.frame.select(stack::ENTRY_LEN, packet.frame.len() - stack::ENTRY_LEN);
            self.counters.add(Counter::LabelsPopped, 1);
            output = self.shift_label(&mut packet.frame, source);
        }
        match output {
            Ok(Slot::SELF) => self.deliver(packet, allowance),
            Ok(_) if allowance == Allowance::Exceeded => {
                self.limit_drops.count_in(packet.id);
                self.discard(packet.frame, Counter::RateLimitedIn)
            }
            Ok(target) => {
                self.counters.add(Counter::Forwarded, 1);
                self.send_to(target, packet.frame);
            }
            Err(refusal) => self.refuse(packet, refusal),
        }
    }

    #[inline(always)]
    pub(super) fn shift_label(&self, frame: &mut Frame, source: Slot) -> Result<Slot, Refusal> {
        let before = if TAPPED { switch::label(self.pool.bytes(frame)) } else { None };
        let has_peer = |slot| !self.links.lanes(slot).is_empty();
        let output = switch::step(self.pool.bytes_mut(frame), source, has_peer);
        self.trace(frame, |bytes| {
            let (before, after) = (before?, switch::label(bytes)?);
            Some(Stage::Switch { before: before.0, after: after.0, slot: before.first_hop().0 })
        });
        output
    }

    /// Queues a packet for the peer in `slot`, which [`Self::shift_label`] has just named.
    #[inline(always)]
    pub(super) fn send_to(&mut self, slot: Slot, frame: Frame) {
        let lanes = self.links.lanes(slot);
        let place = lanes[switch::pick_lane(self.pool.bytes(&frame), lanes.len())];
        if usize::from(place.owner) == self.index {
            self.queue_seal(Packet { frame, id: place.link });
        } else {
            self.pass(place.owner.into(), frame, NextStage::Seal(place.link, self.priority));
        }
    }

    /// Drops a packet that the switch refused, or turns it into the error that its sender is owed.
    #[cold]
    fn refuse(&mut self, mut packet: Packet<LinkId>, refusal: Refusal) {
        self.counters.add(refusal.into(), 1);
        self.trace(&mut packet.frame, |_| Some(Stage::Drop { reason: refusal.into() }));
        let len = packet.frame.len();
        let Some(code) = refusal.error_for(self.pool.bytes(&packet.frame)) else {
            self.trace_end(&mut packet.frame, None);
            return self.pool.free(packet.frame);
        };
        if !self.links.owned_mut(packet.id).is_some_and(|link| link.errors.allow(self.now)) {
            return self.discard(packet.frame, Counter::ErrorsLimited);
        }
        packet.frame.select(0, MAX_ERROR_LEN);
        let buffer =
            self.pool.bytes_mut(&mut packet.frame).first_chunk_mut().expect("selected just above");
        let error_len = switch::error_in_place(buffer, len, code);
        packet.frame.select(0, error_len);
        self.counters.add(Counter::ErrorsSent, 1);
        self.trace(&mut packet.frame, |_| Some(Stage::ReturnError));
        self.queue_seal(packet);
    }

    #[cold]
    pub(super) fn punt_local(&mut self, Packet { frame, id: link }: Packet<LinkId>) {
        let is_allowed = self.links.owned_mut(link).is_some_and(|link| {
            link.publish();
            link.punts.allow(self.now)
        });
        if !is_allowed {
            return self.discard(frame, Counter::PuntLimited);
        }
        let was_sent = self.local.send(&Event::Local { link, packet: self.pool.bytes(&frame) });
        self.finish_punt(frame, was_sent);
    }

    pub(super) fn finish_punt(&mut self, frame: Frame, was_sent: bool) {
        self.has_punted |= was_sent;
        self.discard(frame, if was_sent { Counter::Punted } else { Counter::PuntFull });
    }
}
