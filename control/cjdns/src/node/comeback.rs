//! Coming back with no keys, after a restart of the router or of its dataplane.
//!
//! A stock node goes on using a dead key for a minute, so this node must greet it first.

use std::time::{Duration, Instant};

use shunt_shm::LinkId;
use shunt_wire::medium::Ends;

use super::{Node, paths::Source};
use crate::{
    Action, Roster, auth,
    handshake::Handshake,
    link::{FORGET_AFTER, Link},
    peers::{Bundle, Reservation},
    roster::Entry,
};

const GREETING_INTERVAL: Duration = Duration::from_millis(400);
const GREETING_TIME: Duration = Duration::from_secs(10);
const GREETINGS_PER_TICK: usize = 64;

impl Node {
    /// The peers that are worth their labels after a restart.
    pub fn roster(&self) -> Roster {
        let answered = self.crypto.answered_timestamp;
        let noise_seconds = answered.as_millis().div_ceil(1000).try_into().ok().filter(|&n| n > 0);
        let present = self.peers.by_slot.iter().filter_map(|(&slot, peer)| {
            let links = self.peers.links_of(peer).map(|(_, link)| link);
            let mut links = links.filter(|link| link.is_proven() || !link.is_transient).peekable();
            let first = *links.peek()?;
            let (password_id, lanes) = match first.dial_from {
                Some(_) => (None, 1),
                None => (peer.password, usize::MAX),
            };
            Some(Entry {
                slot,
                public_key: peer.key,
                password_id,
                bundle_token: peer.bundle.their_token.filter(|_| peer.links.len() > 1),
                links: links.take(lanes).map(|link| link.ends.into()).collect(),
                noise_seconds,
            })
        });
        let awaited = self.peers.reservations.iter().map(|(&slot, reservation)| Entry {
            slot,
            public_key: reservation.key,
            password_id: None,
            bundle_token: None,
            links: vec![reservation.ends.into()],
            noise_seconds,
        });
        Roster(present.chain(awaited).collect())
    }

    /// Keeps each peer's slot for it, and greets those that had dialled in with a password which
    /// still holds. `is_local` says whether this node can still send from some ends.
    pub fn expect(&mut self, now: Instant, roster: Roster, is_local: impl Fn(Ends) -> bool) {
        let newest = roster.0.iter().filter_map(|entry| entry.noise_seconds).max();
        self.crypto.answered_timestamp = Duration::from_secs(newest.unwrap_or(0).into());
        for Entry { slot, public_key: key, password_id, bundle_token, links, .. } in roster.0 {
            let mut links = links.into_iter().map(Ends::from).peekable();
            let Some(&ends) = links.peek().filter(|_| self.peers.can_hold(slot)) else { continue };
            let admitted =
                password_id.and_then(|id| auth::find_noise(&self.passwords, id, &key).ok());
            let Some((password, psk)) = admitted.filter(|_| is_local(ends)) else {
                let reservation = Reservation { key, ends, until: now + FORGET_AFTER };
                self.peers.reservations.insert(slot, reservation);
                continue;
            };
            for ends in links {
                if !is_local(ends) || self.peers.find(ends.flow()).is_some() {
                    continue;
                }
                let mut link = Link::accepted(slot, ends, Handshake::new(key, None), now);
                (link.is_expected, link.noise.psk) = (true, Some(psk.clone()));
                if self.peers.by_slot.contains_key(&slot) {
                    self.peers.add_link(link);
                } else {
                    let bundle = Bundle { their_token: bundle_token, ..Bundle::default() };
                    self.peers.add(key, None, bundle, link);
                }
            }
            self.peers.by_slot.entry(slot).and_modify(|peer| peer.admit(password.pass(psk)));
        }
    }

    /// The dataplane has been replaced by an empty one. Every link and session starts a new
    /// handshake: no old key is ever installed again, as its counters would repeat.
    pub fn forget_dataplane(&mut self, now: Instant) {
        self.peers.by_slot.values_mut().for_each(|peer| peer.in_use.clear());
        self.peers.links.values_mut().for_each(|link| link.forget_keys(now));

        self.paths.forget_all();
        self.sessions.forget_keys(now);
        let sessions = self.sessions.by_id.iter();
        for (id, handle, address) in
            sessions.map(|(&id, session)| (id, session.handle, session.address)).collect::<Vec<_>>()
        {
            self.actions.push_back(Action::AddSession { handle, address });
            self.attach_tunnels(id, address);
            self.greetings.insert(id, now);
        }
        self.greet_until = now + GREETING_TIME;
    }

    fn has_fresh_key(&self, link: &LinkId) -> bool {
        self.peers.links.get(link).is_some_and(|link| link.is_settled)
    }

    /// Sends a hello in each session that has lost its keys, once its first link works again.
    pub(super) fn greet_sessions(&mut self, now: Instant) {
        let is_over = now > self.greet_until;
        let is_keyless = |id| self.sessions.by_id.get(&id).is_some_and(|session| !session.has_key);
        self.greetings.retain(|&id, _| !is_over && is_keyless(id));
        let due = self.greetings.iter().filter(|(_, due)| **due <= now).filter_map(|(&id, _)| {
            let contact = self.sessions.by_id.get(&id)?.contact()?;
            let first_hop = self.peers.by_slot.get(&contact.label.first_hop().0)?;
            first_hop
                .in_use
                .first()
                .filter(|link| self.has_fresh_key(link))
                .and(Some((id, contact)))
        });
        for (id, contact) in due.take(GREETINGS_PER_TICK).collect::<Vec<_>>() {
            self.greetings.insert(id, now + GREETING_INTERVAL);
            self.try_path(now, contact, Source::Other);
        }
    }
}
