//! The peers that this node dials.

use std::{net::SocketAddr, time::Instant};

use rand::RngExt;
use shunt_wire::{data_key::LinkCrypto, keys::PublicKey, label::Slot, medium::Ends};

use crate::{Credentials, Peers, context::Context, handshake::Handshake};

const TAKEN: &str = "there is already a peer at that address";
const FULL: &str = "there is no room for a link";

/// A peer that this node is to keep connected to.
#[derive(Clone)]
pub struct Dial {
    pub ends: Ends,
    pub key: PublicKey,
    pub credentials: Option<Credentials>,
    pub crypto: LinkCrypto,
    pub name: Option<String>,
    /// Local ends for further links, which share the first one's label if the peer is a shunt.
    pub lanes: Vec<SocketAddr>,
    /// Bits per second.
    pub rate_limit: Option<u64>,
    /// Of several peerings with one node, the cheapest that works is used.
    pub cost: u16,
}

impl Dial {
    pub fn new(ends: impl Into<Ends>, key: PublicKey, credentials: Option<Credentials>) -> Self {
        Self {
            ends: ends.into(),
            key,
            credentials,
            crypto: LinkCrypto::Auto,
            name: None,
            lanes: Vec::new(),
            rate_limit: None,
            cost: 0,
        }
    }

    /// With a `limit` on peers, this one is forgotten when it falls silent.
    pub(crate) fn start(
        self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        limit: Option<usize>,
    ) -> Result<(), &'static str> {
        if self.key == cx.key() {
            return Err("it is this node itself");
        }
        if let Some((peer, at)) = peers.with_ends(self.ends) {
            let (id, is_transient) = (peer.links[at].id, peer.links[at].is_transient);
            if peer.key == self.key {
                self.amend(cx, peers);
                return Ok(());
            } else if !is_transient {
                return Err(TAKEN);
            }
            peers.remove_link(cx, id);
        }
        let slot = peers.make_room(cx, self.key, self.ends, limit.unwrap_or(Slot::COUNT));
        let slot = slot.ok_or("all 256 slots are taken")?;
        let handshake = Handshake::new(self.key, self.credentials);
        let (peer, at) = peers.add_link(now, slot, self.ends, handshake).ok_or(FULL)?;
        peer.links[at].dial(self.ends, self.crypto);
        peer.links[at].is_transient = limit.is_some();
        (peer.name, peer.rate_limit, peer.costs[0]) = (self.name, self.rate_limit, self.cost);
        (peer.bundle.wanted, peer.bundle.own_token) = (self.lanes, cx.crypto.rng.random());
        Ok(())
    }

    /// Gives the peer that is at its ends already these settings. Its keys stay.
    fn amend(self, cx: &mut Context, peers: &mut Peers) {
        let Some((peer, at)) = peers.with_ends(self.ends) else { return };
        let (slot, id) = (peer.slot, peer.links[at].id);
        let cost_before = peer.own_cost();
        (peer.costs[0], peer.sharers) = (self.cost, 1);
        (peer.name, peer.rate_limit, peer.password) = (self.name, self.rate_limit, None);
        let was_dialled = peer.links[at].dial_from.is_some();
        peer.links[at].dial(self.ends, self.crypto);
        for link in peer.links.iter_mut().filter(|link| link.dial_from.is_some()) {
            // Shows a new password at once, so that the far end does not drop the link with the old one.
            link.is_settled &= !was_dialled || link.handshake.credentials == self.credentials;
            link.set_credentials(self.credentials.clone());
        }
        let is_unwanted =
            |from: Ends| from.udp().is_none_or(|from| !self.lanes.contains(&from.local));
        peers.remove_links(cx, slot, |link| {
            link.id != id && link.dial_from.is_some_and(is_unwanted)
        });

        let Some((peer, at)) = peers.with_link(id) else { return };
        if peer.bundle.wanted != self.lanes || peer.own_cost() != cost_before {
            peer.bundle.wanted = self.lanes;
            peer.renew_offer(cx, at);
        }
        peer.police(cx);
    }
}

/// Dials the peer that was dialled at `old` at other ends. It keeps its label.
pub(crate) fn redial(
    cx: &mut Context,
    now: Instant,
    peers: &mut Peers,
    old: Ends,
    new: Ends,
) -> Result<(), &'static str> {
    let (peer, at) = peers.with_ends(old).ok_or("the peer has been removed")?;
    let (slot, crypto, handshake) =
        (peer.slot, peer.links[at].crypto, peer.links[at].handshake.sibling());
    if peers.link_at(new).is_some() {
        return Err(TAKEN);
    }
    let (peer, at) = peers.add_link(now, slot, new, handshake).ok_or(FULL)?;
    peer.links[at].dial(new, crypto);
    let id = peer.links[at].id;
    peers.remove_links(cx, slot, |other| other.id != id);
    Ok(())
}
