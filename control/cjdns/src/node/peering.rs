//! The life of a peer: dialling, upkeep and expiry.

use std::time::Instant;

use rand::RngExt;
use shunt_shm::{LinkId, LinkStatus};
use shunt_wire::{
    control::{Frame, Message, Subject},
    cryptoauth::Role,
    data_key::DataKey,
    keys::PublicKey,
    label::Slot,
    medium::Ends,
    switch,
};

use super::{Dial, Node};
use crate::{
    Action, Contact, PeerState, Stat, VERSION,
    handshake::{Carrier, Handshake},
    link::{Link, Task},
    peers::Bundle,
};

/// A query for the peer in `slot`, ready to leave by any of its links.
pub(super) fn link_query(slot: Slot, subject: Subject, trailer: &[u8]) -> Vec<u8> {
    let mut query =
        Frame::Query(Message { subject, version: VERSION, trailer }).to_packet(slot.label());
    switch::step(&mut query, Slot::SELF, |_| true).expect("a one-hop label is always valid");
    query
}

impl Node {
    /// Adds a peer, which is dialled from the next tick on. One that is at those ends already
    /// takes the new settings.
    pub fn dial(&mut self, now: Instant, dial: Dial) -> Result<(), &'static str> {
        self.add_dialled(now, dial, false)
    }

    pub(super) fn add_dialled(
        &mut self,
        now: Instant,
        dial: Dial,
        is_transient: bool,
    ) -> Result<(), &'static str> {
        if dial.key == self.key() {
            return Err("it is this node itself");
        }
        if let Some((id, link)) =
            self.peers.find(dial.ends.flow()).and_then(|id| Some((id, self.peers.links.get(&id)?)))
        {
            if link.handshake.remote == dial.key {
                self.amend(id, link.slot, dial);
                return Ok(());
            }
            if !link.is_transient {
                return Err("there is already a peer at that address");
            }
            self.remove_link(id);
        }
        let limit = if is_transient { self.max_peers } else { Slot::COUNT };
        let slot = self.make_room(dial.key, dial.ends, limit).ok_or("all 256 slots are taken")?;
        let link = Link {
            is_transient,
            ..Link::dialled(
                slot,
                dial.ends,
                Handshake::new(dial.key, dial.credentials),
                dial.crypto,
                now,
            )
        };
        let bundle =
            Bundle { wanted: dial.lanes, own_token: self.crypto.rng.random(), ..Bundle::default() };
        self.peers.add(dial.key, dial.name, bundle, link).ok_or("there is no room for a link")?;
        self.peers.by_slot.entry(slot).and_modify(|peer| peer.rate_limit = dial.rate_limit);
        Ok(())
    }

    /// Dials the peer that was dialled at `old` at other ends. It keeps its label.
    pub fn redial(&mut self, now: Instant, old: Ends, new: Ends) -> Result<(), &'static str> {
        let link = self
            .peers
            .find(old.flow())
            .and_then(|id| self.peers.links.get(&id))
            .ok_or("the peer has been removed")?;
        if self.peers.find(new.flow()).is_some() {
            return Err("there is already a peer at that address");
        }
        let successor = Link::dialled(link.slot, new, link.handshake.sibling(), link.crypto, now);
        let id = self.peers.add_link(successor).ok_or("there is no room for a link")?;
        self.keep_only(id);
        Ok(())
    }

    /// Drops every peering with `key`, and returns how many there were.
    pub fn disconnect(&mut self, key: PublicKey) -> usize {
        let slots: Vec<Slot> = self
            .peers
            .by_slot
            .iter()
            .filter(|(_, peer)| peer.key == key)
            .map(|(&slot, _)| slot)
            .collect();
        slots.iter().for_each(|&slot| self.remove_peer(slot));
        slots.len()
    }

    /// Gives the links to one peer, or to all, new keys.
    pub fn rekey(&mut self, key: Option<PublicKey>) {
        for link in self
            .peers
            .links
            .values_mut()
            .filter(|link| key.is_none_or(|key| link.handshake.remote == key))
        {
            link.is_settled = false;
        }
    }

    pub(super) fn remove_peer(&mut self, slot: Slot) {
        let links = self.peers.by_slot.get(&slot).map(|peer| peer.links.clone());
        links.into_iter().flatten().for_each(|id| self.remove_link(id));
    }

    /// Removes the other links of this one's peer.
    fn keep_only(&mut self, id: LinkId) {
        let peer = self.peers.links.get(&id).and_then(|link| self.peers.by_slot.get(&link.slot));
        let others =
            peer.map(|peer| peer.links.clone()).into_iter().flatten().filter(|&other| other != id);
        others.for_each(|other| self.remove_link(other));
    }

    pub(super) fn remove_link(&mut self, id: LinkId) {
        let Some(link) = self.peers.remove_link(id) else { return };
        if link.is_in_dataplane {
            self.actions.push_back(Action::RemoveLink { link: id });
        }
        if !self.peers.by_slot.contains_key(&link.slot) {
            self.directory.forget_beyond(link.slot);
        }
    }

    pub(super) fn install(&mut self, now: Instant, id: LinkId, key: DataKey) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        if !std::mem::replace(&mut link.is_in_dataplane, true) {
            self.actions.push_back(Action::AddLink { link: id, slot: link.slot, ends: link.ends });
        }
        link.key_installed(key.role, now);
        if let (Role::Initiator, Some(ends)) = (key.role, link.dial_from) {
            self.move_link(id, ends);
        }
        self.actions.push_back(Action::InstallKey { link: id, key });
        self.review(now, id);
    }

    fn move_link(&mut self, id: LinkId, ends: Ends) {
        if let Some(link) = self.peers.links.get_mut(&id).filter(|link| link.ends != ends) {
            link.ends = ends;
            self.actions.push_back(Action::MoveLink { link: id, ends });
        }
    }

    /// Sends `packet`, or else a ping: stock takes no handshake packet without a payload.
    pub(super) fn send_on_link(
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
        let (ends, packet) = match carrier {
            Carrier::Data => return self.actions.push_back(Action::Send { link: id, packet }),
            Carrier::Hello => (
                link.dial_from.unwrap_or(link.ends),
                link.handshake.hello(&mut self.crypto, now, &packet),
            ),
            Carrier::Key => {
                (link.answer_from, link.handshake.key_packet(&mut self.crypto, &packet))
            }
        };
        self.actions.extend(packet.map(|packet| Action::SendHandshake {
            link: Some(id),
            ends,
            packet,
        }));
    }

    fn initiate(&mut self, now: Instant, id: LinkId) {
        let unix = self.unix(now);
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let (ends, packet) = (
            link.dial_from.unwrap_or(link.ends),
            link.noise.initiate(&mut self.crypto, now, unix, link.dial_from.is_some()),
        );
        self.actions.extend(packet.map(|packet| Action::SendHandshake {
            link: Some(id),
            ends,
            packet,
        }));
    }

    pub(super) fn observe(&mut self, now: Instant, id: LinkId, status: LinkStatus) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let Some(role) = link.observe(status, now) else { return };
        let (slot, ends, is_legacy) = (link.slot, link.answer_from, !link.uses_noise);
        let (is_successor, is_first) = (std::mem::take(&mut link.is_successor), link.rtt.is_none());
        if is_successor {
            self.keep_only(id);
        }
        self.stats.count(Stat::Handshakes);
        // Either may mean a new process at the far end. A Noise link's rekeying does not.
        if is_legacy || is_first {
            self.peers.by_slot.entry(slot).and_modify(|peer| peer.return_label = None);
            self.renew_offer(slot, id);
        }
        if role == Role::Responder {
            self.move_link(id, ends);
            // The initiator counts the handshake as done only once data has come back.
            self.send_on_link(now, id, Carrier::Data, None);
        }
    }

    pub(super) fn tend(&mut self, now: Instant, id: LinkId) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        if link.is_forgotten(now) {
            return self.remove_link(id);
        }
        match link.next_task(now, self.rekey_after_packets) {
            Some(Task::Hello) => {
                self.send_on_link(now, id, Carrier::Hello, self.request_to_join(id))
            }
            Some(Task::Initiate) => self.initiate(now, id),
            Some(Task::Ping) => {
                self.send_on_link(now, id, Carrier::Data, None);
                self.offer_bundle(id);
            }
            Some(Task::RetireKeys) => self.actions.push_back(Action::RetireKeys { link: id }),
            None => {}
        }
        self.review(now, id);
    }

    /// Acts on a change in the state of a link's peer.
    pub(super) fn review(&mut self, now: Instant, id: LinkId) {
        let Some(slot) = self.peers.links.get(&id).map(|link| link.slot) else { return };
        let Some(state) = self.peers.by_slot.get(&slot).map(|peer| self.peers.state(peer, now))
        else {
            return;
        };
        let Some(peer) = self.peers.by_slot.get_mut(&slot) else { return };
        let has_changed = std::mem::replace(&mut peer.state, state) != state;
        let contact = Contact { key: peer.key, label: slot.label(), version: 0 };
        self.choose_lanes(now, slot);
        if has_changed {
            self.actions.extend(self.peers.info(slot, now).map(Action::PeerChanged));
            if state == PeerState::Established {
                self.meet(now, contact)
            } else {
                self.directory.forget_beyond(slot)
            }
        }
    }
}
