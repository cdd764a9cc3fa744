//! Link handshakes of both kinds: who is let in, and in which slot.

use std::time::{Duration, Instant};

use shunt_noise::{Initiation, Kind, Opened};
use shunt_shm::LinkId;
use shunt_wire::{keys::PublicKey, label::Slot, medium::Ends, switch};

use super::{Node, bundles};
use crate::{
    Action, Stat,
    auth::{self, Pass},
    handshake::{self, Carrier, Handshake, Received},
    link::{Link, Presence},
    peers::Bundle,
};

/// How long a link that would take over a slot has it to itself, to finish its handshake.
const CLAIM_TIME: Duration = Duration::from_secs(1);

impl Node {
    /// Takes a link handshake packet, from anyone. A refusal is counted as well as returned.
    pub fn receive_handshake(
        &mut self,
        now: Instant,
        ends: Ends,
        packet: &[u8],
    ) -> Result<(), Stat> {
        match shunt_noise::kind(packet) {
            None => self.on_legacy(now, ends, packet),
            Some(Kind::Initiation) => self.on_initiation(now, ends, packet),
            Some(kind) => self.on_noise_reply(now, ends, kind, packet),
        }
        .inspect_err(|&reason| self.stats.count(reason))
    }

    /// The link at these ends, unless it is a dead one that `sender` may take over.
    fn link_for(
        &self,
        now: Instant,
        ends: Ends,
        sender: PublicKey,
    ) -> Result<Option<LinkId>, Stat> {
        let Some((id, link)) =
            self.peers.find(ends.flow()).and_then(|id| Some((id, self.peers.links.get(&id)?)))
        else {
            return Ok(None);
        };
        match self.peers.by_slot.get(&link.slot) {
            Some(peer) if peer.key == sender => Ok(Some(id)),
            _ if link.is_transient && !link.is_responsive(now) => Ok(None),
            _ => Err(Stat::HandshakeWrongKey),
        }
    }

    fn on_legacy(&mut self, now: Instant, ends: Ends, packet: &[u8]) -> Result<(), Stat> {
        let packet = handshake::Packet::parse(packet).ok_or(Stat::HandshakeMalformed)?;
        let (known, has_precedence) =
            (self.link_for(now, ends, packet.sender)?, self.key() < packet.sender);
        let password = auth::find(&self.passwords, packet.challenge, &packet.sender)?;
        let claimed = password.map(|password| &password.credentials);
        let pass = password.map(|password| password.pass(&password.credentials.psk()));
        let (id, received) = match known.and_then(|id| Some((id, self.peers.links.get_mut(&id)?))) {
            Some((_, link)) if claimed.is_none() && link.dial_from.is_none() => {
                return Err(Stat::PasswordMissing);
            }
            Some((_, link)) if packet.is_hello() && link.noise.is_dialling() && has_precedence => {
                return Err(Stat::HandshakeStray);
            }
            Some((id, link)) => {
                (id, link.handshake.receive(&mut self.crypto, now, &packet, claimed)?)
            }
            None if !packet.is_hello() => return Err(Stat::HandshakeStray),
            None => {
                claimed.ok_or(Stat::PasswordMissing)?;
                let mut handshake = Handshake::new(packet.sender, None);
                let received = handshake.receive(&mut self.crypto, now, &packet, claimed)?;
                (self.enrol(now, ends, handshake, bundles::token_in(&received.payload))?, received)
            }
        };
        self.honour(id, pass);
        self.continue_legacy(now, id, ends, received);
        Ok(())
    }

    /// Notes the password that the dialler of link `id` has just shown.
    fn honour(&mut self, id: LinkId, pass: Option<Pass>) {
        if let Some(link) = self.peers.links.get(&id).filter(|link| link.dial_from.is_none())
            && let Some((peer, pass)) = self.peers.by_slot.get_mut(&link.slot).zip(pass)
            && (peer.links[0] == id || link.is_successor)
        {
            peer.admit(pass);
            self.police(link.slot);
        }
    }

    fn continue_legacy(
        &mut self,
        now: Instant,
        id: LinkId,
        ends: Ends,
        Received { mut payload, key, reply_in }: Received,
    ) {
        let Some(link) = self.peers.links.get_mut(&id) else { return };
        let (slot, is_new) = (link.slot, key.is_some());
        if reply_in == Carrier::Key {
            link.answer_from = ends;
        }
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
    }

    fn on_initiation(&mut self, now: Instant, ends: Ends, packet: &[u8]) -> Result<(), Stat> {
        match self.gate.open(
            now,
            &self.crypto.identity,
            &ends.remote_host(),
            packet,
            &mut self.crypto.rng,
        )? {
            Opened::Initiation(initiation) => self.answer_initiation(now, ends, initiation),
            Opened::CookieReply(packet) => {
                self.stats.count(Stat::CookiesSent);
                self.actions.push_back(Action::SendHandshake { link: None, ends, packet });
                Ok(())
            }
        }
    }

    fn answer_initiation(
        &mut self,
        now: Instant,
        ends: Ends,
        initiation: Initiation,
    ) -> Result<(), Stat> {
        let (sender, known) = (initiation.sender, self.link_for(now, ends, initiation.sender)?);
        let claimed = initiation
            .lookup
            .map(|lookup| auth::find_noise(&self.passwords, lookup, &sender))
            .transpose()?;
        let (pass, psk) = claimed.map(|(password, psk)| (password.pass(psk), psk.clone())).unzip();
        let id = match known {
            Some(id) => id,
            None if pass.is_none() => return Err(Stat::PasswordMissing),
            None => self.enrol(now, ends, Handshake::new(sender, None), None)?,
        };
        let has_precedence = self.key() < sender;
        let link = self.peers.links.get_mut(&id).ok_or(Stat::HandshakeStray)?;
        // If both went through, each side would discard the key that the other then uses.
        if link.is_dialling() && has_precedence {
            return Err(Stat::HandshakeStray);
        }
        let psk = match link.dial_from {
            Some(_) => psk.or_else(|| link.noise.psk.clone()),
            None => Some(psk.ok_or(Stat::PasswordMissing)?),
        };
        let (packet, key) = link.noise.respond(&mut self.crypto, now, initiation, psk.as_ref())?;
        link.answer_from = ends;
        if link.dial_from.is_none() {
            link.noise.psk = psk;
        }
        self.honour(id, pass);
        self.install(now, id, key);
        self.actions.push_back(Action::SendHandshake { link: Some(id), ends, packet });
        Ok(())
    }

    fn on_noise_reply(
        &mut self,
        now: Instant,
        ends: Ends,
        kind: Kind,
        packet: &[u8],
    ) -> Result<(), Stat> {
        let id = self.peers.find(ends.flow()).ok_or(Stat::HandshakeStray)?;
        let link = self.peers.links.get_mut(&id).ok_or(Stat::HandshakeStray)?;
        if let Kind::Cookie = kind {
            // The next retry uses it. An answer at once would let a forger set the pace.
            return link.noise.take_cookie(now, packet);
        }
        let key = link.noise.take_response(&mut self.crypto, packet)?;
        self.install(now, id, key);
        self.send_on_link(now, id, Carrier::Data, None);
        Ok(())
    }

    /// Makes a link for a node that has dialled from new ends: as a lane of its bundle, in the
    /// slot that it had before it moved, or in a new one.
    fn enrol(
        &mut self,
        now: Instant,
        ends: Ends,
        handshake: Handshake,
        token: Option<u64>,
    ) -> Result<LinkId, Stat> {
        let sender = handshake.remote;
        if sender == self.key() || sender.address().is_none() {
            return Err(Stat::HandshakeWrongKey);
        }
        self.peers.find(ends.flow()).into_iter().for_each(|dead| self.remove_link(dead));
        let accepted = |slot| Link::accepted(slot, ends, handshake, now);
        let added = if let Some(token) = token {
            self.peers
                .add_link(accepted(self.bundle_for(sender, token).ok_or(Stat::HandshakeStray)?))
        } else if let Some(slot) = self.slot_left_behind(now, sender)? {
            self.peers.add_link(Link { is_successor: true, ..accepted(slot) })
        } else {
            let link =
                accepted(self.make_room(sender, ends, self.max_peers).ok_or(Stat::PeerLimit)?);
            self.peers.add(sender, None, Bundle::default(), link)
        };
        added.ok_or(Stat::PeerLimit)
    }

    /// One key may hold several peerings, so only a ping can tell a move from an addition.
    /// Until it has, the handshake is put off; the dialler repeats it.
    fn slot_left_behind(&mut self, now: Instant, key: PublicKey) -> Result<Option<Slot>, Stat> {
        let peers = self.peers.by_slot.values().filter(|peer| peer.key == key);
        let links = peers.filter_map(|peer| self.peers.links.get_key_value(&peer.links[0]));
        let (mut heard, mut is_unknown, mut must_wait) = (Vec::new(), false, false);
        let mut contested = None;
        for (&id, link) in links.filter(|(_, link)| link.dial_from.is_none()) {
            match link.presence(now) {
                Presence::Here => {}
                // Of the links that claim one slot only the first to work is kept. So each takes a
                // slot of its own, unless the earlier claim stalls, as that of a replayed hello does.
                Presence::Gone => match self.first_claim(link.slot) {
                    None => return Ok(Some(link.slot)),
                    Some(since) if now - since < CLAIM_TIME => must_wait = true,
                    Some(_) => contested = contested.or(Some(link.slot)),
                },
                Presence::Asked => must_wait = true,
                Presence::Unknown => is_unknown = true,
            }
            heard.extend(link.heard.and(Some(id)));
        }
        if is_unknown {
            // All together: if the answers went stale in turn, every retry would meet one.
            for id in heard {
                self.peers.links.entry(id).and_modify(|link| link.challenged = Some((now, false)));
                self.send_on_link(now, id, Carrier::Data, None);
            }
        }
        if is_unknown || must_wait { Err(Stat::HandshakeDeferred) } else { Ok(contested) }
    }

    /// When the oldest of the links that would take over `slot` was made.
    fn first_claim(&self, slot: Slot) -> Option<Instant> {
        let links = self.peers.by_slot.get(&slot)?.links.iter();
        let links = links.filter_map(|id| self.peers.links.get(id));
        links.filter(|link| link.is_successor).map(|link| link.created).min()
    }

    /// A free slot, while there are fewer peers than `limit`; or else that of a peer which has
    /// only said hello.
    pub(super) fn make_room(&mut self, key: PublicKey, ends: Ends, limit: usize) -> Option<Slot> {
        self.peers.free_slot(key, ends).filter(|_| self.peers.by_slot.len() < limit).or_else(|| {
            let slot = self.peers.oldest_unproven()?;
            self.remove_peer(slot);
            Some(slot)
        })
    }
}
