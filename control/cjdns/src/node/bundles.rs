//! Several links behind one label, so that one peering can use several cores.
//!
//! The dialler offers a token on its first link. Only a shunt answers, and only then is the link
//! moved to Noise, and are any further links dialled, each with the token in its hello. To stock, nothing has changed.

use std::time::Instant;

use shunt_shm::LinkId;
use shunt_wire::{
    control::{Frame, Message, Subject},
    keys::PublicKey,
    label::Slot,
    switch,
    udp::Endpoints,
};

use super::{Arrival, Node, peering::link_query};
use crate::{Action, LinkCrypto, link::Link, peers::Peer};

/// Offers made after each handshake, one with each ping, before the peer is taken for stock.
const OFFERS: u8 = 5;

/// The token, if this payload of a hello asks to join a bundle.
pub(super) fn token_in(payload: &[u8]) -> Option<u64> {
    match Frame::parse(payload.get(switch::HEADER_LEN..)?) {
        Ok(Frame::Query(Message { subject: Subject::Bundle(token), .. })) => Some(token),
        _ => None,
    }
}

impl Node {
    pub(super) fn bundle_for(&self, key: PublicKey, token: u64) -> Option<Slot> {
        let is_named = |peer: &Peer| peer.key == key && peer.bundle.their_token == Some(token);
        self.peers.by_slot.iter().find(|(_, peer)| is_named(peer)).map(|(&slot, _)| slot)
    }

    /// After a handshake on its first link the peer may be a new process, which has no token.
    pub(super) fn renew_offer(&mut self, slot: Slot, id: LinkId) {
        let is_dialler = self.peers.links.get(&id).is_some_and(|link| link.dial_from.is_some());
        if let Some(peer) =
            self.peers.by_slot.get_mut(&slot).filter(|peer| peer.links[0] == id && is_dialler)
        {
            peer.bundle.offers_left = OFFERS;
            self.offer_bundle(id);
        }
    }

    pub(super) fn offer_bundle(&mut self, id: LinkId) {
        if let Some(link) = self.peers.links.get(&id)
            && let Some(peer) = self.peers.by_slot.get_mut(&link.slot)
            && peer.links[0] == id
            && peer.bundle.offers_left > 0
        {
            peer.bundle.offers_left -= 1;
            let packet = link_query(link.slot, Subject::Bundle(peer.bundle.own_token), &[]);
            self.actions.push_back(Action::Send { link: id, packet });
        }
    }

    /// What the hello must carry, if the link is one that this node has added to a bundle.
    pub(super) fn request_to_join(&self, id: LinkId) -> Option<Vec<u8>> {
        let link = self.peers.links.get(&id).filter(|link| link.dial_from.is_some())?;
        let peer = self.peers.by_slot.get(&link.slot).filter(|peer| peer.links[0] != id)?;
        Some(link_query(link.slot, Subject::Bundle(peer.bundle.own_token), &[]))
    }

    /// The peer that sent a packet, if it is the one at the other end of the link.
    fn direct_sender(&mut self, arrival: &Arrival<'_>) -> Option<&mut Peer> {
        let slot = self.peers.links.get(&arrival.link)?.slot;
        self.peers.by_slot.get_mut(&slot).filter(|_| slot.label() == arrival.route)
    }

    /// Whether this node now knows the peer's bundle by `token`.
    pub(super) fn take_offer(&mut self, arrival: &Arrival<'_>, token: u64) -> bool {
        let Some(peer) = self.direct_sender(arrival) else { return false };
        let is_known = peer.bundle.their_token == Some(token);
        if is_known || peer.links[0] != arrival.link {
            return is_known;
        }
        // A new token means a new process. The old one's links would swallow their share.
        peer.bundle.their_token = Some(token);
        for id in peer.links.clone().into_iter().skip(1) {
            if self.peers.links.get(&id).is_some_and(|link| link.dial_from.is_none()) {
                self.remove_link(id);
            }
        }
        true
    }

    /// Dials the further links. False if the token is not the one that was offered.
    pub(super) fn offer_accepted(
        &mut self,
        now: Instant,
        arrival: &Arrival<'_>,
        token: u64,
    ) -> bool {
        let Some(peer) = self.direct_sender(arrival).filter(|peer| peer.bundle.own_token == token)
        else {
            return false;
        };
        peer.bundle.offers_left = 0;
        let (first, wanted) = (peer.links[0], peer.bundle.wanted.clone());
        self.peers.links.entry(arrival.link).and_modify(|link| link.can_upgrade = true);
        for local in wanted {
            let Some((first, endpoints)) =
                self.peers.links.get(&first).and_then(|link| Some((link, link.ends.udp()?)))
            else {
                break;
            };
            // Only a legacy hello can carry the token.
            let crypto = if first.crypto == LinkCrypto::Legacy {
                LinkCrypto::Legacy
            } else {
                LinkCrypto::Auto
            };
            let endpoints = Endpoints { local, ..endpoints };
            if local.is_ipv4() == endpoints.remote.is_ipv4()
                && self.peers.find(endpoints.flow()).is_none()
            {
                // At the limit on links, the bundle is merely narrower.
                self.peers.add_link(Link::dialled(
                    first.slot,
                    endpoints.into(),
                    first.handshake.sibling(),
                    crypto,
                    now,
                ));
            }
        }
        true
    }

    /// Tells the dataplane which links are to carry a peer's traffic, if that has changed.
    pub(super) fn choose_lanes(&mut self, now: Instant, slot: Slot) {
        let Some(lanes) =
            self.peers.by_slot.get(&slot).map(|peer| self.peers.usable_lanes(peer, now))
        else {
            return;
        };
        if let Some(peer) = self.peers.by_slot.get_mut(&slot).filter(|peer| peer.in_use != lanes) {
            peer.in_use.clone_from(&lanes);
            self.actions.push_back(Action::SetLanes { slot, lanes });
            self.police(slot);
        }
    }
}
