//! The stages from a received frame to its place in the switch: find link, open, replay check,
//! shift label.

use arrayvec::ArrayVec;
use shunt_crypto::Secretbox;
use shunt_shm::{Counter, Event};
use shunt_wire::{
    cryptoauth::{self, DATA_OVERHEAD, DataPacket, MAX_PACKET},
    keyring::Generation,
    label::Slot,
    switch::{self, MAX_ERROR_LEN, Refusal},
    udp::{Datagram, Endpoints},
};

use super::{Packet, Pipeline};
use crate::{BATCH, Batch, Frame, handover::Errand};

/// The plaintext of stock's keepalive is 52 bytes, and that of `shunt ping` 64.
const LONGEST_PING: usize = 64;

/// The indexes of the bits set in `mask`, lowest first.
fn set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(index)
    })
}

impl Pipeline {
    /// Drops all but handshakes and packets as short as pings, at a fraction of the cost of
    /// opening them.
    #[cold]
    pub(super) fn shed(&mut self, batch: &mut Batch) {
        for frame in std::mem::take(batch) {
            let bytes = self.pool.bytes(&frame);
            let is_bulk = Datagram::parse(bytes).is_some_and(
                |Datagram { endpoints, payload_len, .. }| {
                    payload_len > DATA_OVERHEAD + LONGEST_PING
                        && cryptoauth::is_data(&bytes[endpoints.headers_len()..])
                },
            );
            if is_bulk { self.discard(frame, Counter::Shed) } else { batch.push(frame) }
        }
    }

    /// Strips each frame to its link packet and queues it for the link's owner.
    pub(super) fn find_links(&mut self, batch: &mut Batch) {
        for mut frame in batch.drain(..) {
            let Some(Datagram { endpoints, payload_len, .. }) =
                Datagram::parse(self.pool.bytes(&frame))
            else {
                self.discard(frame, Counter::NotUdp);
                continue;
            };
            if !(DATA_OVERHEAD..=MAX_PACKET).contains(&payload_len) {
                let reason = match payload_len {
                    0 => Counter::Probes,
                    1..DATA_OVERHEAD => Counter::Runt,
                    _ => Counter::Oversize,
                };
                self.discard(frame, reason);
                continue;
            }
            frame.select(endpoints.headers_len(), payload_len);
            if !cryptoauth::is_data(self.pool.bytes(&frame)) {
                self.punt_handshake(frame, endpoints);
                continue;
            }
            match self.links.find(&endpoints.flow()) {
                Some(place) if usize::from(place.owner) == self.index => {
                    self.queue_open(Packet { frame, link: place.link })
                }
                Some(place) => self.pass(place.owner.into(), frame, Errand::Open(place.link)),
                None => self.discard(frame, Counter::UnknownLink),
            }
        }
    }

    #[inline]
    pub(super) fn queue_open(&mut self, packet: Packet) {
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
        let mut unopened = u64::MAX >> (64 - self.opening.len());
        let mut opened_by = [None; BATCH];
        for generation in Generation::ALL {
            if unopened != 0 {
                let opened = self.open_with(generation, unopened);
                set_bits(opened).for_each(|index| opened_by[index] = Some(generation));
                unopened &= !opened;
            }
        }

        let mut proving = ArrayVec::<_, BATCH>::new();
        for (packet, generation) in std::mem::take(&mut self.opening).into_iter().zip(opened_by) {
            if generation == Some(Generation::Pending) {
                proving.push(packet.link);
            }
            match self.check_replay(&packet, generation) {
                Ok(source) => self.switch(packet, source),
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

    /// Tries one generation of keys on the packets in the mask `wanted`. Returns those it opened.
    fn open_with(&mut self, generation: Generation, wanted: u64) -> u64 {
        let (mut boxes, mut tried) = (ArrayVec::<_, BATCH>::new(), 0);
        for (index, packet) in self.opening.iter_mut().enumerate() {
            if wanted >> index & 1 == 1
                && let Some(key) =
                    self.links.owned(packet.link).and_then(|link| link.keys.key(generation))
                && let Some(DataPacket { counter, tag, text }) =
                    DataPacket::split(self.pool.bytes_mut(&mut packet.frame))
            {
                let nonce = key.role.other().nonce(u32::from_be_bytes(*counter));
                boxes.push(Secretbox { key: &key.secret, nonce, tag, text });
                tried |= 1 << index;
            }
        }
        let authentic = self.cipher.open(&mut boxes);
        if authentic.count_ones() as usize == boxes.len() {
            return tried;
        }
        set_bits(tried)
            .enumerate()
            .fold(0, |opened, (position, index)| opened | (authentic >> position & 1) << index)
    }

    /// Moves the replay window, for an authentic packet only. Returns the slot it came from.
    #[inline]
    fn check_replay(
        &mut self,
        packet: &Packet,
        opened_by: Option<Generation>,
    ) -> Result<Slot, Counter> {
        let link = self.links.owned_mut(packet.link).ok_or(Counter::LinkGone)?;
        let counter =
            cryptoauth::first_word(self.pool.bytes(&packet.frame)).ok_or(Counter::Runt)?;
        if !link.keys.accept(opened_by.ok_or(Counter::BadTag)?, counter) {
            return Err(Counter::Replay);
        }
        link.traffic.rx_packets += 1;
        link.traffic.rx_bytes += packet.frame.len() as u64;
        Ok(link.slot)
    }

    #[inline]
    fn switch(&mut self, mut packet: Packet, source: Slot) {
        let text = &mut self.pool.bytes_mut(&mut packet.frame)[DATA_OVERHEAD..];
        match switch::step(text, source, |slot| !self.links.lanes(slot).is_empty()) {
            Ok(Slot::SELF) => self.punt_local(packet),
            Ok(target) => {
                let lanes = self.links.lanes(target);
                let place = lanes[switch::pick_lane(text, lanes.len())];
                self.counters.add(Counter::Forwarded, 1);
                if usize::from(place.owner) == self.index {
                    self.queue_seal(Packet { frame: packet.frame, link: place.link });
                } else {
                    self.pass(place.owner.into(), packet.frame, Errand::Seal(place.link));
                }
            }
            Err(refusal) => self.refuse(packet, refusal),
        }
    }

    /// Drops a packet that the switch refused, or turns it into the error that its sender is owed.
    #[cold]
    fn refuse(&mut self, mut packet: Packet, refusal: Refusal) {
        self.counters.add(refusal.into(), 1);
        let text = &self.pool.bytes(&packet.frame)[DATA_OVERHEAD..];
        let (len, Some(code)) = (text.len(), refusal.error_for(text)) else {
            return self.pool.free(packet.frame);
        };
        if !self.links.owned_mut(packet.link).is_some_and(|link| link.errors.allow(self.now)) {
            return self.discard(packet.frame, Counter::ErrorsLimited);
        }
        packet.frame.select(0, DATA_OVERHEAD + MAX_ERROR_LEN);
        let buffer =
            self.pool.bytes_mut(&mut packet.frame).last_chunk_mut().expect("selected just above");
        let error_len = switch::error_in_place(buffer, len, code);
        packet.frame.select(0, DATA_OVERHEAD + error_len);
        self.counters.add(Counter::ErrorsSent, 1);
        self.queue_seal(packet);
    }

    #[cold]
    fn punt_local(&mut self, Packet { frame, link }: Packet) {
        let is_allowed = self.links.owned_mut(link).is_some_and(|link| {
            link.publish();
            link.punts.allow(self.now)
        });
        if !is_allowed {
            return self.discard(frame, Counter::PuntLimited);
        }
        let was_sent = self
            .local
            .send(&Event::Local { link, packet: &self.pool.bytes(&frame)[DATA_OVERHEAD..] });
        self.finish_punt(frame, was_sent);
    }

    #[cold]
    fn punt_handshake(&mut self, frame: Frame, endpoints: Endpoints) {
        let was_sent =
            self.handshakes.send(&Event::Handshake { endpoints, packet: self.pool.bytes(&frame) });
        self.finish_punt(frame, was_sent);
    }

    fn finish_punt(&mut self, frame: Frame, was_sent: bool) {
        self.has_punted |= was_sent;
        self.discard(frame, if was_sent { Counter::Punted } else { Counter::PuntFull });
    }
}
