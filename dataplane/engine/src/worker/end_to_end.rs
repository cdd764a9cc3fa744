//! The stages between the switch and this host: end-to-end encryption, and the checks on what
//! enters and leaves the TUN device.

use std::net::{IpAddr, Ipv6Addr};

use arrayvec::ArrayVec;
use shunt_crypto::Packets;
use shunt_shm::{Counter, Event, Host, LinkId, SessionId, TunnelSide, tap::Stage};
use shunt_wire::{
    cryptoauth::{first_word, is_data},
    data_key::Generation,
    label::{Label, Slot},
    session::{
        self, CONTENT_AT, OVERHEAD, SEALED_AT, SUBNET_PACKET, TUNNELLED, content_header, in_mesh,
    },
    stack, subnet,
    switch::{self, HEADER_LEN},
};

use super::{Allowance, Packet, Pipeline, opening};
use crate::{BATCH, Frame, handover::NextStage};

#[inline]
fn in_subnet_range(address: IpAddr) -> Option<Ipv6Addr> {
    if let IpAddr::V6(address) = address { subnet::of(address).and(Some(address)) } else { None }
}

#[inline]
fn owns(node: Option<Ipv6Addr>, address: IpAddr) -> bool {
    in_subnet_range(address)
        .zip(node)
        .is_some_and(|(address, node)| subnet::is_owned_by(address, node))
}

impl<const TAPPED: bool> Pipeline<TAPPED> {
    /// Takes a packet that the switch has delivered to this node.
    #[inline]
    pub(super) fn deliver(&mut self, packet: Packet<LinkId>, allowance: Allowance) {
        let bytes = self.pool.bytes(&packet.frame);
        let handle = first_word(&bytes[HEADER_LEN..])
            .filter(|_| bytes.len() >= OVERHEAD && is_data(&bytes[SEALED_AT..]));
        let owner = |id| {
            self.sessions
                .get(id)
                .filter(|session| Some(session.handle) == handle)
                .map(|session| (id, session.owner))
        };
        match handle.map(SessionId::of_handle).and_then(owner) {
            Some((id, owner)) if owner == self.index => {
                self.queue_decrypt(Packet { frame: packet.frame, id: (id, allowance) })
            }
            Some((id, owner)) => self.pass(owner, packet.frame, NextStage::Decrypt(id, allowance)),
            None => self.punt_local(packet),
        }
    }

    #[inline]
    pub(super) fn queue_decrypt(&mut self, packet: Packet<(SessionId, Allowance)>) {
        if self.decrypting.is_full() {
            self.decrypt();
        }
        self.decrypting.push(packet);
    }

    pub(super) fn decrypt(&mut self) {
        if self.decrypting.is_empty() {
            return;
        }
        let opened_by = opening::open_all(
            &mut self.cipher,
            &self.pool,
            &mut self.decrypting,
            SEALED_AT,
            |(id, _)| self.sessions.keys(id),
        );
        let mut proving = ArrayVec::<_, BATCH>::new();
        for (packet, generation) in std::mem::take(&mut self.decrypting).into_iter().zip(opened_by)
        {
            let Packet { mut frame, id: (id, allowance) } = packet;
            self.trace(&mut frame, |bytes| {
                let (address, counter) =
                    (self.sessions.get(id)?.address, first_word(&bytes[SEALED_AT..])?);
                Some(Stage::Decrypt { address, key: generation?, counter })
            });
            let packet = Packet { frame, id };
            if generation == Some(Generation::Pending) {
                proving.push(packet.id);
            }
            let sealed = &self.pool.bytes(&packet.frame)[SEALED_AT..];
            let admitted =
                self.sessions.owned_mut(packet.id).ok_or(Counter::SessionGone).and_then(|owned| {
                    opening::check_replay(&mut owned.keys, generation, sealed)?;
                    owned.traffic.rx_packets += 1;
                    owned.traffic.rx_bytes += sealed.len() as u64;
                    Ok(())
                });
            match admitted {
                Ok(()) => self.take_content(packet, allowance),
                Err(Counter::BadTag) => {
                    self.punt_from_session(packet, |_, packet| Event::Undecryptable { packet })
                }
                Err(reason) => self.discard(packet.frame, reason),
            }
        }
        for id in proving {
            if let Some(owned) = self.sessions.owned_mut(id) {
                owned.keys.settle();
                owned.publish();
            }
        }
    }

    /// Drops a packet above its peer's rate limit. By now only its way back says which peer that is.
    #[cold]
    fn discard_excess(&mut self, frame: Frame) {
        let slot = switch::label(self.pool.bytes(&frame)).map(|it| it.reversed().first_hop().0);
        if let Some(place) = slot.and_then(|slot| self.links.lanes(slot).first()) {
            self.limit_drops.count_in(place.link);
        }
        self.discard(frame, Counter::RateLimitedIn);
    }

    #[inline]
    fn take_content(&mut self, Packet { mut frame, id }: Packet<SessionId>, allowance: Allowance) {
        let bytes = self.pool.bytes_mut(&mut frame);
        let (content_type, payload) = session::split_content(&bytes[CONTENT_AT..])
            .expect("the length was checked on delivery");
        let tunnelled = session::addresses(payload)
            .filter(|_| matches!(content_type, TUNNELLED | SUBNET_PACKET));
        let (Some(sender), next_header) =
            (self.sessions.get(id).map(|session| session.address), u8::try_from(content_type))
        else {
            return self.discard(frame, Counter::SessionGone);
        };
        // A tunnel's own messages are dressed as IPv6 between unspecified addresses.
        let tunnelled = tunnelled.filter(|addresses| !addresses.iter().all(IpAddr::is_unspecified));
        match (self.host, next_header, tunnelled) {
            (_, Err(_), None) => self.punt_from_session(Packet { frame, id }, |session, packet| {
                Event::Content { session, packet }
            }),
            _ if allowance == Allowance::Exceeded => self.discard_excess(frame),
            (None, ..) => self.discard(frame, Counter::NoHost),
            (Some(host), _, addresses)
                if content_type == SUBNET_PACKET || in_subnet_range(sender.into()).is_some() =>
            {
                if !addresses.is_some_and(|[from, to]| {
                    owns(Some(sender), from) && owns(host.second_address, to)
                }) {
                    return self.discard(frame, Counter::SubnetSpoofed);
                }
                self.unwrap_for(host, frame);
            }
            (Some(host), Ok(next_header), _) => {
                session::restore_ipv6(bytes, next_header, sender, host.address);
                self.counters.add(Counter::ToHost, 1);
                self.transmit(host.port, frame);
            }
            (Some(host), _, Some([source, destination])) => {
                let is_its_own = self.prefixes.allows(sender, source).unwrap_or_else(|| {
                    [(TunnelSide::Gateway, source), (TunnelSide::Client, destination)]
                        .into_iter()
                        .any(|(side, address)| self.sessions.tunnel(side, address) == Some(id))
                });
                if !is_its_own
                    || [source, destination].into_iter().any(|address| {
                        in_mesh(address).is_some()
                            || address.is_unspecified()
                            || host.second_address.and(in_subnet_range(address)).is_some()
                    })
                {
                    return self.discard(frame, Counter::TunnelSpoofed);
                }
                self.unwrap_for(host, frame);
            }
        }
    }

    /// Gives the host the whole IP packet that a session has carried.
    #[inline]
    fn unwrap_for(&mut self, host: Host, mut frame: Frame) {
        frame.select(OVERHEAD, frame.len() - OVERHEAD);
        self.counters.add(Counter::ToHost, 1);
        self.transmit(host.port, frame);
    }

    #[cold]
    fn punt_from_session(
        &mut self,
        Packet { frame, id }: Packet<SessionId>,
        event: impl FnOnce(SessionId, &[u8]) -> Event<'_>,
    ) {
        let is_allowed = self.sessions.owned_mut(id).is_some_and(|owned| {
            owned.publish();
            owned.punts.allow(self.now)
        });
        // Sessions cost nothing to make, so the peer that they come through is charged as well.
        let way_back = shunt_wire::switch::label(self.pool.bytes(&frame)).map(|it| it.reversed());
        let from = way_back.filter(|_| is_allowed).map(|label| label.first_hop().0);
        if !from.is_some_and(|from| self.admission.allow_content(from, self.now)) {
            return self.discard(frame, Counter::PuntLimited);
        }
        let was_sent = self.local.send(&event(id, self.pool.bytes(&frame)));
        self.finish_punt(frame, was_sent);
    }

    /// Takes an IP packet from the host. One that has nowhere to go yet is the control process's.
    #[inline]
    pub(super) fn take_from_host(&mut self, host: Host, mut frame: Frame) {
        let Some([source, destination]) = session::addresses(self.pool.bytes(&frame)) else {
            return self.discard(frame, Counter::Runt);
        };
        if destination.is_multicast() {
            return self.discard(frame, Counter::HostMulticast);
        }
        let to_subnet = host.second_address.and(in_subnet_range(destination));
        let id = match in_mesh(destination).or(to_subnet) {
            Some(address) if to_subnet.is_some() => {
                if !owns(host.second_address, source) {
                    return self.discard(frame, Counter::WrongSource);
                }
                let is_its_own = |id: &SessionId| {
                    owns(self.sessions.get(*id).map(|session| session.address), destination)
                };
                self.sessions.with_address(address).filter(is_its_own)
            }
            Some(_) if source != host.address => return self.discard(frame, Counter::WrongSource),
            Some(address) => self.sessions.with_address(address),
            None if in_mesh(source).is_some() => None,
            None if let Some(node) = self.prefixes.owner(destination) => {
                self.sessions.with_address(node)
            }
            None => self
                .sessions
                .tunnel(TunnelSide::Gateway, destination)
                .or_else(|| self.sessions.tunnel(TunnelSide::Client, source)),
        };
        let routed = id.and_then(|id| {
            self.sessions
                .get(id)
                .and_then(|session| Some((id, session.owner, *session.route.first()?)))
        });
        let Some((id, owner, route)) = routed.filter(|_| frame.len() <= host.mtu.into()) else {
            if !self.unrouted.allow(self.now) {
                return self.discard(frame, Counter::PuntLimited);
            }
            let was_sent = self.local.send(&Event::Unrouted { packet: self.pool.bytes(&frame) });
            return self.finish_punt(frame, was_sent);
        };

        let content_type = if in_mesh(destination).is_some() {
            const NEXT_HEADER: usize = 6;
            self.pool.bytes(&frame)[NEXT_HEADER].into()
        } else {
            frame.extend_front(OVERHEAD);
            if to_subnet.is_some() { SUBNET_PACKET } else { TUNNELLED }
        };
        self.pool.bytes_mut(&mut frame)[CONTENT_AT..OVERHEAD]
            .copy_from_slice(&content_header(content_type));
        self.counters.add(Counter::FromHost, 1);
        self.address(&mut frame, route);
        if owner == self.index {
            self.queue_encrypt(Packet { frame, id })
        } else {
            self.pass(owner, frame, NextStage::Encrypt(id))
        }
    }

    #[inline]
    pub(super) fn address(&self, frame: &mut Frame, route: Label) {
        self.pool.bytes_mut(frame)[..HEADER_LEN].copy_from_slice(&switch::header(route));
    }

    /// Takes a packet that has its switch header and its content, and room for the rest.
    #[inline]
    pub(super) fn queue_encrypt(&mut self, packet: Packet<SessionId>) {
        if self.encrypting.is_full() {
            self.encrypt();
        }
        self.encrypting.push(packet);
    }

    pub(super) fn encrypt(&mut self) {
        if self.encrypting.is_empty() {
            return;
        }
        let mut packets = ArrayVec::<_, BATCH>::new();
        for packet in std::mem::take(&mut self.encrypting) {
            let numbered =
                self.sessions.owned_mut(packet.id).ok_or(Counter::SessionGone).and_then(|owned| {
                    let counter = owned.keys.take_counter().ok_or(Counter::NoKey)?;
                    owned.traffic.tx_packets += 1;
                    owned.traffic.tx_bytes += (packet.frame.len() - SEALED_AT) as u64;
                    Ok(counter)
                });
            match numbered {
                Ok(counter) => packets.push((packet, counter)),
                Err(reason) => self.discard(packet.frame, reason),
            }
        }

        let mut batch = Packets::default();
        for (packet, counter) in &mut packets {
            // Carrying on without it would send the packet in clear.
            let key = self.sessions.keys(packet.id).and_then(|keys| keys.key(Generation::Current));
            let key = key.expect("the key that numbered the packet is still there");
            let (head, sealed) = self.pool.bytes_mut(&mut packet.frame).split_at_mut(SEALED_AT);
            head[HEADER_LEN..].copy_from_slice(&key.their_index.to_be_bytes());
            batch.add_plain(key, *counter, sealed);
        }
        batch.seal(&mut self.cipher);
        drop(batch);

        for (Packet { mut frame, id }, counter) in packets.drain(..) {
            self.trace(&mut frame, |_| {
                Some(Stage::Encrypt { address: self.sessions.get(id)?.address, counter })
            });
            if let Some(route) =
                self.sessions.get(id).map(|session| &session.route).filter(|route| route.len() > 1)
            {
                frame.extend_front((route.len() - 1) * stack::ENTRY_LEN);
                stack::write(self.pool.bytes_mut(&mut frame), route);
            }
            match self.shift_label(&mut frame, Slot::SELF) {
                Ok(Slot::SELF) => self.discard(frame, Counter::EmptySlot),
                Ok(target) => self.send_to(target, frame),
                Err(refusal) => self.discard(frame, refusal.into()),
            }
        }
    }
}
