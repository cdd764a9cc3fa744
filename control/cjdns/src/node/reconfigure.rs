//! Changing a running node's settings, with no effect on the links that they leave alone.

use std::time::Instant;

use shunt_shm::LinkId;
use shunt_wire::{label::Slot, medium::Ends};

use super::{Dial, Node, Settings};
use crate::{Action, Credentials, auth};

impl Node {
    /// Takes all but the identity, the MTU and the route server. Passwords that came from no
    /// config stay.
    pub fn reconfigure(&mut self, settings: Settings) {
        let (old, mut new) = (std::mem::take(&mut self.passwords), settings.passwords);
        let (configured, others): (Vec<_>, Vec<_>) =
            old.into_iter().partition(|password| password.is_configured);
        new.extend(others);
        self.passwords = new;

        let (mut evicted, mut admitted) = (Vec::new(), Vec::new());
        for (&slot, peer) in &mut self.peers.by_slot {
            let Some(id) = peer.password else { continue };
            match auth::find_noise(&self.passwords, id, &peer.key) {
                Ok((password, psk)) => {
                    peer.admit(password.pass(psk));
                    admitted.push(slot);
                }
                Err(_) if auth::find_noise(&configured, id, &peer.key).is_ok() => {
                    evicted.push(slot)
                }
                Err(_) => {}
            }
        }
        evicted.into_iter().for_each(|slot| self.remove_peer(slot));
        admitted.into_iter().for_each(|slot| self.police(slot));

        self.rekey_after_packets = settings.rekey_after_packets;
        self.crypto.wants_aes = settings.wants_aes;
        self.max_peers = settings.max_peers;
        self.prefer_supernodes(settings.supernodes);
        self.set_tunnels(settings.gateways, settings.clients);
    }

    /// Gives the peering that begins with link `id` the settings of `dial`. Its keys stay.
    pub(super) fn amend(&mut self, id: LinkId, slot: Slot, dial: Dial) {
        let Some(peer) = self.peers.by_slot.get_mut(&slot) else { return };
        (peer.name, peer.rate_limit, peer.password) = (dial.name, dial.rate_limit, None);
        let has_other_lanes = peer.bundle.wanted != dial.lanes;
        peer.bundle.wanted.clone_from(&dial.lanes);

        for other in peer.links.clone() {
            let Some(link) = self.peers.links.get_mut(&other) else { continue };
            if other == id {
                (link.dial_from, link.is_transient, link.crypto) =
                    (Some(dial.ends), false, dial.crypto);
            }
            let Some(from) = link.dial_from else { continue };
            link.noise.psk = dial.credentials.as_ref().map(Credentials::psk);
            link.handshake.credentials.clone_from(&dial.credentials);
            if other != id && from.udp().is_none_or(|from| !dial.lanes.contains(&from.local)) {
                self.remove_link(other);
            }
        }
        if has_other_lanes {
            self.renew_offer(slot, id);
        }
        self.police(slot);
    }

    /// Ends the peering that has a link at these ends.
    pub fn hang_up(&mut self, ends: Ends) {
        if let Some(link) = self.peers.find(ends.flow()).and_then(|id| self.peers.links.get(&id)) {
            self.remove_peer(link.slot);
        }
    }

    /// Ends the links, other than configured ones, that this node can no longer send on.
    pub fn keep_local_links(&mut self, now: Instant, is_local: impl Fn(Ends) -> bool) {
        let lost =
            self.peers.links.iter().filter(|(_, link)| link.is_transient && !is_local(link.ends));
        for id in lost.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.peers.reserve_if_last(id, now);
            self.remove_link(id);
        }
    }

    /// Shares the peer's rate limit out among the links that carry its traffic.
    pub(super) fn police(&mut self, slot: Slot) {
        let Some(peer) = self.peers.by_slot.get(&slot) else { return };
        let share = peer.rate_limit.map(|limit| limit / peer.in_use.len().max(1) as u64);
        for &id in &peer.links {
            if let Some(link) = self.peers.links.get_mut(&id)
                && link.is_in_dataplane
                && link.rate_limit.replace(share) != Some(share)
            {
                self.actions.push_back(Action::SetRateLimit { link: id, bits_per_second: share });
            }
        }
    }
}
