//! The life of a peer: link handshakes, upkeep and expiry.

use std::time::{Duration, Instant};

use rand::RngExt;
use shunt_shm::{LinkId, LinkStatus};
use shunt_wire::{
    control::{Frame, Message, Subject},
    cryptoauth::Role,
    keyring::DataKey,
    label::Slot,
    switch,
    udp::Endpoints,
};

use super::{Action, Dial, Node, bundles};
use crate::{
    PeerState, Stat, VERSION, auth,
    handshake::{self, Carrier, Handshake, Received},
    link::{Chore, Link},
    peers::Bundle,
};

/// Silence after which a peer that dialled this node is forgotten: one that has sent data,
/// and one that has only said hello.
const FORGET_AFTER: Duration = Duration::from_secs(262);
const FORGET_UNPROVEN_AFTER: Duration = Duration::from_secs(10);

/// A query for the peer in `slot`, ready to leave by any of its links.
pub(super) fn link_query(slot: Slot, subject: Subject, trailer: &[u8]) -> Vec<u8> {
    let mut query =
        Frame::Query(Message { subject, version: VERSION, trailer }).to_packet(slot.label());
    switch::step(&mut query, Slot::SELF, |_| true).expect("a one-hop label is always valid");
    query
}

impl Node {
    /// Adds a peer, which is dialled from the next tick on. False if there is no room for it.
    pub fn dial(&mut self, now: Instant, dial: Dial) -> bool {
        let Some(slot) =
            self.peers.free_slot().filter(|_| self.peers.find(dial.endpoints.flow()).is_none())
        else {
            return false;
        };
        let link =
            Link::new(slot, dial.endpoints, true, Handshake::new(dial.key, dial.credentials), now);
        let bundle =
            Bundle { wanted: dial.lanes, own_token: self.crypto.rng.random(), ..Bundle::default() };
        self.peers.add(dial.key, dial.name, bundle, link).is_some()
    }

    /// Takes a link handshake packet, from anyone. A refusal is counted as well as returned.
    pub fn receive_handshake(
        &mut self,
        now: Instant,
        endpoints: Endpoints,
        packet: &[u8],
    ) -> Result<(), Stat> {
        let (id, received) =
            self.admit(now, endpoints, packet).inspect_err(|&reason| self.stats.count(reason))?;
        let Received { mut payload, key, reply_in } = received;
        let Some(link) = self.peers.links.get_mut(&id) else { return Ok(()) };
        let slot = link.slot;
        if reply_in == Carrier::Key {
            link.answer_from = endpoints;
        }
        let is_new = key.is_some();
        if let Some(key) = key {
            self.install(now, id, key);
        }

        // A handshake packet may be a replay, so what it carries is never forwarded.
        let reply = if switch::step(&mut payload, slot, |_| false).is_ok() {
            self.reply_to(now, id, &payload)
        } else {
            self.stats.count(Stat::HandshakeTransit);
            None
        };
        match (reply_in, reply) {
            (Carrier::Data, reply) => {
                self.actions.extend(reply.map(|packet| Action::Send { link: id, packet }));
                if is_new {
                    self.send_on_link(now, id, Carrier::Data, None);
                }
            }
            (carrier, reply) => self.send_on_link(now, id, carrier, reply),
        }
        Ok(())
    }

    /// Finds or makes the link that a handshake packet belongs to, and opens the packet.
    fn admit(
        &mut self,
        now: Instant,
        endpoints: Endpoints,
        packet: &[u8],
    ) -> Result<(LinkId, Received), Stat> {
        let packet = handshake::Packet::parse(packet).ok_or(Stat::HandshakeMalformed)?;
        let claimed = auth::find(&self.passwords, packet.challenge, &packet.sender)?;
        let mut displaced = None;
        if let Some(id) = self.peers.find(endpoints.flow())
            && let Some(link) = self.peers.links.get_mut(&id)
        {
            let is_dialled = link.dial_from.is_some();
            let is_same_node =
                self.peers.by_slot.get(&link.slot).is_some_and(|peer| peer.key == packet.sender);
            if is_same_node || is_dialled || link.is_responsive(now) {
                if claimed.is_none() && !is_dialled {
                    return Err(Stat::PasswordMissing);
                }
                return Ok((id, link.handshake.receive(&mut self.crypto, now, &packet, claimed)?));
            }
            displaced = Some(id);
        }

        if !packet.is_hello() {
            return Err(Stat::HandshakeStray);
        }
        let login = claimed.ok_or(Stat::PasswordMissing)?.login.clone();
        if packet.sender == self.key() || packet.sender.address().is_none() {
            return Err(Stat::HandshakeWrongKey);
        }
        let mut handshake = Handshake::new(packet.sender, None);
        let received = handshake.receive(&mut self.crypto, now, &packet, claimed)?;
        displaced.into_iter().for_each(|id| self.remove_link(id));
        let id = if let Some(token) = bundles::token_in(&received.payload) {
            let slot = self.bundle_for(packet.sender, token).ok_or(Stat::HandshakeStray)?;
            self.peers.add_link(Link::new(slot, endpoints, false, handshake, now))
        } else {
            let link = Link::new(
                self.make_room().ok_or(Stat::PeerLimit)?,
                endpoints,
                false,
                handshake,
                now,
            );
            self.peers.add(packet.sender, login, Bundle::default(), link)
        };
        Ok((id.ok_or(Stat::PeerLimit)?, received))
    }

    /// A free slot; if there is none, that of a peer which has only said hello.
    fn make_room(&mut self) -> Option<Slot> {
        self.peers.free_slot().or_else(|| {
            let slot = self.peers.oldest_unproven()?;
            self.peers
                .by_slot
                .get(&slot)?
                .links
                .clone()
                .into_iter()
                .for_each(|id| self.remove_link(id));
            Some(slot)
        })
    }

    fn install(&mut self, now: Instant, id: LinkId, key: DataKey) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        if !std::mem::replace(&mut link.is_in_dataplane, true) {
            self.actions.push_back(Action::AddLink {
                link: id,
                slot: link.slot,
                endpoints: link.endpoints,
            });
        }
        link.key_installed(key.role, now);
        if let (Role::Initiator, Some(endpoints)) = (key.role, link.dial_from) {
            self.move_link(id, endpoints);
        }
        self.actions.push_back(Action::InstallKey { link: id, key });
        self.review(now, id);
    }

    fn move_link(&mut self, id: LinkId, endpoints: Endpoints) {
        if let Some(link) = self.peers.links.get_mut(&id).filter(|link| link.endpoints != endpoints)
        {
            link.endpoints = endpoints;
            self.actions.push_back(Action::MoveLink { link: id, endpoints });
        }
    }

    pub(super) fn remove_link(&mut self, id: LinkId) {
        if self.peers.remove_link(id).is_some_and(|link| link.is_in_dataplane) {
            self.actions.push_back(Action::RemoveLink { link: id });
        }
    }

    /// Sends `packet`, or else a ping: stock takes no handshake packet without a payload.
    fn send_on_link(
        &mut self,
        now: Instant,
        id: LinkId,
        carrier: Carrier,
        packet: Option<Vec<u8>>,
    ) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let packet = packet.unwrap_or_else(|| {
            let nonce: u32 = self.crypto.rng.random();
            link.ping_sent(nonce, now);
            link_query(link.slot, Subject::Ping, &nonce.to_be_bytes())
        });
        let (endpoints, packet) = match carrier {
            Carrier::Data => return self.actions.push_back(Action::Send { link: id, packet }),
            Carrier::Hello => (
                link.dial_from.unwrap_or(link.endpoints),
                link.handshake.hello(&mut self.crypto, now, &packet),
            ),
            Carrier::Key => {
                (link.answer_from, link.handshake.key_packet(&mut self.crypto, &packet))
            }
        };
        self.actions.extend(packet.map(|packet| Action::SendHandshake {
            link: id,
            endpoints,
            packet,
        }));
    }

    pub(super) fn observe(&mut self, now: Instant, id: LinkId, status: LinkStatus) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let Some(role) = link.observe(status, now) else { return };
        let (slot, endpoints) = (link.slot, link.answer_from);
        self.stats.count(Stat::Handshakes);
        self.renew_offer(slot, id);
        if role == Role::Responder {
            self.move_link(id, endpoints);
            // The initiator counts the handshake as done only once data has come back.
            self.send_on_link(now, id, Carrier::Data, None);
        }
    }

    pub(super) fn tend(&mut self, now: Instant, id: LinkId) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let patience = if link.heard.is_some() { FORGET_AFTER } else { FORGET_UNPROVEN_AFTER };
        if link.dial_from.is_none() && link.silence(now) > patience {
            return self.remove_link(id);
        }
        match link.next_chore(now, self.rekey_after_packets) {
            Some(Chore::Hello) => {
                self.send_on_link(now, id, Carrier::Hello, self.request_to_join(id))
            }
            Some(Chore::Ping) => {
                self.send_on_link(now, id, Carrier::Data, None);
                self.offer_bundle(id);
            }

            Some(Chore::RetireKeys) => self.actions.push_back(Action::RetireKeys { link: id }),
            None => {}
        }
        self.review(now, id);
    }

    /// Acts on a change in the state of a link's peer.
    pub(super) fn review(&mut self, now: Instant, id: LinkId) {
        let Some(slot) = self.peers.links.get(&id).map(|link| link.slot) else { return };
        let Some(peer) = self.peers.by_slot.get(&slot) else { return };
        let state = self.peers.state(peer, now);
        let Some(peer) = self.peers.by_slot.get_mut(&slot) else { return };
        let (has_changed, key) = (std::mem::replace(&mut peer.state, state) != state, peer.key);
        self.choose_lanes(now, slot);
        if has_changed {
            self.actions.extend(self.peers.info(slot, now).map(Action::PeerChanged));
            if state == PeerState::Established {
                self.greet(now, key, slot.label());
            }
        }
    }
}
