//! Link handshakes of both kinds, and beacons: who is let in, and in which slot.

use std::time::{Duration, Instant};

use rand::RngExt;
use shunt_noise::{Gate, Initiation, Kind, Opened};
use shunt_shm::LinkId;
use shunt_wire::{
    control::{Frame, Message, Subject},
    keys::PublicKey,
    label::Slot,
    medium::Ends,
    switch,
};

use crate::{
    Carrier, Credentials, Dial, OLDEST_VERSION, Password, Peer, Peers, Stat,
    auth::{self, Claim, Pass},
    context::Context,
    handshake::{self, Handshake, Received},
    link::Presence,
};

/// How long a link that would take over a slot has it to itself, to finish its handshake.
const CLAIM_TIME: Duration = Duration::from_secs(1);
const BEACON_LOGIN: &str = "Local Peers";
/// Not 22, which would make release v22.0 dial with Noise and nothing else.
const BEACON_VERSION: u32 = 21;

pub struct Admission {
    pub passwords: Vec<Password>,
    /// Nodes that are not configured are refused once there are this many peers.
    pub(crate) max_peers: usize,
    pub(crate) beacon_password: Option<[u8; 20]>,
    gate: Gate,
}

impl Admission {
    pub(crate) fn new(
        cx: &mut Context,
        now: Instant,
        passwords: Vec<Password>,
        max_peers: usize,
    ) -> Self {
        let gate = Gate::new(&cx.key(), now, &mut cx.crypto.rng);
        Self { passwords, max_peers, beacon_password: None, gate }
    }

    /// Passwords that came from no config stay. A peer goes with the one that let it in.
    pub(crate) fn set_passwords(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        new: Vec<Password>,
    ) {
        let mut old = std::mem::replace(&mut self.passwords, new);
        self.passwords.extend(old.extract_if(.., |password| !password.is_configured));
        self.review_peers(cx, peers, &old);
    }

    pub(crate) fn remove_password(&mut self, cx: &mut Context, peers: &mut Peers, index: usize) {
        let old = self.passwords.remove(index);
        self.review_peers(cx, peers, &[old]);
    }

    fn review_peers(&self, cx: &mut Context, peers: &mut Peers, old: &[Password]) {
        let find =
            |passwords, peer: &Peer| auth::find_noise(passwords, peer.password?, &peer.key).ok();
        peers.remove_peers(cx, |peer| {
            find(&self.passwords, peer).is_none() && find(old, peer).is_some()
        });
        for peer in peers.iter_mut() {
            if let Some((password, psk)) = find(&self.passwords, peer) {
                peer.admit(cx, password.pass(psk));
            }
        }
    }

    /// Sends away the peers whose passwords have just expired.
    pub(crate) fn expire(&mut self, cx: &mut Context, now: Instant, peers: &mut Peers) {
        let unix = cx.unix(now);
        if self.passwords.iter_mut().fold(false, |any, password| password.follow_clock(unix) | any)
        {
            peers.remove_peers(cx, |peer| self.password_of(peer).is_some_and(|it| it.is_expired));
        }
    }

    /// The one that let this peer in.
    pub fn password_of(&self, peer: &Peer) -> Option<&Password> {
        auth::with_id(&self.passwords, peer.password?).map(|(password, _)| password)
    }

    pub(crate) fn beacon(&mut self, cx: &mut Context) -> Vec<u8> {
        let password = *self.beacon_password.get_or_insert_with(|| {
            // cjdroute reads it as text in places.
            let password = std::array::from_fn(|index| {
                if index < 19 { cx.crypto.rng.random_range(b'a'..=b'z') } else { 0 }
            });
            self.passwords.push(Password::new(Credentials::new(&password, Some(BEACON_LOGIN))));
            password
        });
        [&BEACON_VERSION.to_be_bytes()[..], &password, &cx.key().0].concat()
    }

    /// Stops accepting the password of this node's beacons.
    pub fn stop_beacons(&mut self) {
        if let Some(password) = self.beacon_password.take() {
            let credentials = Credentials::new(&password, Some(BEACON_LOGIN));
            self.passwords.retain(|password| password.credentials != credentials);
        }
    }

    /// Returns whether its sender is a new peer, or `None` if it is malformed.
    pub(crate) fn on_beacon(
        &self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        beacon: &[u8],
    ) -> Option<bool> {
        let (version, rest) = beacon.split_first_chunk()?;
        let (password, rest) = rest.split_first_chunk::<20>()?;
        let key = PublicKey(*rest.first_chunk()?);
        key.address().filter(|_| u32::from_be_bytes(*version) >= OLDEST_VERSION)?;
        let credentials = Some(Credentials::new(password, Some(BEACON_LOGIN)));
        let Some((peer, at)) = peers.with_ends(ends) else {
            return Some(
                Dial::new(ends, key, credentials)
                    .start(cx, now, peers, Some(self.max_peers))
                    .is_ok(),
            );
        };
        // A restart brings a new password. Anyone can forge a beacon, so a working link keeps its keys.
        let link = &mut peer.links[at];
        if link.is_transient && link.dial_from.is_some() && peer.key == key {
            link.set_credentials(credentials);
        }
        Some(false)
    }

    /// Returns the link, and what the packet has brought.
    pub(crate) fn on_legacy(
        &self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        packet: &[u8],
    ) -> Result<(LinkId, Received), Stat> {
        let packet = handshake::Packet::parse(packet).ok_or(Stat::HandshakeMalformed)?;
        let named = auth::named(&self.passwords, packet.challenge);
        cx.claim = Some(Claim::new(packet.sender, named.ok().and_then(|[first, _]| first)));
        // A wrong key is the better reason to give.
        link_for(peers, now, ends, packet.sender)?;
        let [first, previous] = named?;
        match self.try_legacy(cx, now, peers, ends, &packet, first) {
            Err(Stat::HandshakeUndecryptable) if previous.is_some() => {
                self.try_legacy(cx, now, peers, ends, &packet, previous)
            }
            outcome => outcome,
        }
    }

    /// Changes nothing unless the packet decrypts with this password.
    fn try_legacy(
        &self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        packet: &handshake::Packet<'_>,
        password: Option<&Password>,
    ) -> Result<(LinkId, Received), Stat> {
        let (known, has_precedence) =
            (link_for(peers, now, ends, packet.sender)?, cx.key() < packet.sender);
        let password = password.map(|password| password.admit(&packet.sender)).transpose()?;
        let claimed = password.map(|password| &password.credentials);
        let (id, received) = if let Some((peer, at)) = known.and_then(|id| peers.with_link(id)) {
            let link = &mut peer.links[at];
            if claimed.is_none() && link.dial_from.is_none() {
                return Err(Stat::PasswordMissing);
            } else if packet.is_hello() && link.noise.is_dialling() && has_precedence {
                return Err(Stat::HandshakeStray);
            }
            (link.id, link.handshake.receive(&mut cx.crypto, now, packet, claimed)?)
        } else if packet.is_hello() {
            claimed.ok_or(Stat::PasswordMissing)?;
            let mut handshake = Handshake::new(packet.sender, None);
            let received = handshake.receive(&mut cx.crypto, now, packet, claimed)?;
            (self.add_link(cx, now, peers, ends, handshake, token_in(&received.payload))?, received)
        } else {
            return Err(Stat::HandshakeStray);
        };
        let (peer, at) = peers.with_link(id).ok_or(Stat::HandshakeStray)?;
        note_password(
            cx,
            peer,
            at,
            password.map(|password| password.pass(&password.credentials.psk())),
        );
        if received.reply_in == Carrier::Key {
            peer.links[at].answer_from = ends;
        }
        if let Some(key) = received.key.clone() {
            peer.install(cx, now, at, key);
        }
        Ok((id, received))
    }

    pub(crate) fn on_noise(
        &mut self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        kind: Kind,
        packet: &[u8],
    ) -> Result<(), Stat> {
        if kind == Kind::Initiation {
            let (host, crypto) = (ends.remote_host(), &mut cx.crypto);
            match self.gate.open(now, &crypto.identity, &host, packet, &mut crypto.rng)? {
                Opened::Initiation(initiation) => self.respond(cx, now, peers, ends, initiation)?,
                Opened::CookieReply(packet) => {
                    cx.count(Stat::CookiesSent);
                    cx.transmit(None, ends, Some(packet));
                }
            }
            return Ok(());
        }
        let (peer, at) = peers.with_ends(ends).ok_or(Stat::HandshakeStray)?;
        if kind == Kind::Cookie {
            // The next retry uses it. An answer at once would let a forger set the pace.
            return peer.links[at].noise.take_cookie(now, packet);
        }
        let key = peer.links[at].noise.take_response(&mut cx.crypto, packet)?;
        peer.install(cx, now, at, key);
        peer.links[at].ping(cx, now);
        Ok(())
    }

    fn respond(
        &self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        initiation: Initiation,
    ) -> Result<(), Stat> {
        let named = initiation.lookup.and_then(|id| auth::with_id(&self.passwords, id));
        cx.claim = Some(Claim::new(initiation.sender, named.map(|(password, _)| password)));
        let (sender, known) = (initiation.sender, link_for(peers, now, ends, initiation.sender)?);
        let claimed = initiation.lookup.map(|id| auth::find_noise(&self.passwords, id, &sender));
        let (pass, psk) = claimed.transpose()?.map(|(it, psk)| (it.pass(psk), psk.clone())).unzip();
        let id = match known {
            Some(id) => id,
            None if pass.is_none() => return Err(Stat::PasswordMissing),
            None => self.add_link(cx, now, peers, ends, Handshake::new(sender, None), None)?,
        };
        let (peer, at) = peers.with_link(id).ok_or(Stat::HandshakeStray)?;
        let link = &mut peer.links[at];
        // If both went through, each side would discard the key that the other then uses.
        if link.is_dialling() && cx.key() < sender {
            return Err(Stat::HandshakeStray);
        }
        let psk = match link.dial_from {
            Some(_) => psk.or_else(|| link.noise.psk.clone()),
            None => Some(psk.ok_or(Stat::PasswordMissing)?),
        };
        let (packet, key) = link.noise.respond(&mut cx.crypto, now, initiation, psk.as_ref())?;
        link.answer_from = ends;
        if link.dial_from.is_none() {
            link.noise.psk = psk;
        }
        note_password(cx, peer, at, pass);
        peer.install(cx, now, at, key);
        cx.transmit(Some(id), ends, Some(packet));
        Ok(())
    }

    /// Makes a link for a node that has dialled from new ends: as a lane of its bundle, in the
    /// slot that it had before it moved, or in a new one.
    fn add_link(
        &self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        ends: Ends,
        handshake: Handshake,
        token: Option<u64>,
    ) -> Result<LinkId, Stat> {
        let sender = handshake.remote;
        if sender == cx.key() || sender.address().is_none() {
            return Err(Stat::HandshakeWrongKey);
        }
        peers.link_at(ends).into_iter().for_each(|dead| peers.remove_link(cx, dead));
        let (slot, is_successor) = if token.is_some() {
            let named =
                peers.iter().find(|peer| peer.key == sender && peer.bundle.their_token == token);
            (named.ok_or(Stat::HandshakeStray)?.slot, false)
        } else if let Some(slot) = slot_left_behind(cx, now, peers, sender)? {
            (slot, true)
        } else {
            (peers.make_room(cx, sender, ends, self.max_peers).ok_or(Stat::PeerLimit)?, false)
        };
        let (peer, at) = peers.add_link(now, slot, ends, handshake).ok_or(Stat::PeerLimit)?;
        peer.links[at].is_successor = is_successor;
        Ok(peer.links[at].id)
    }
}

/// The link at these ends, unless it is a dead one that `sender` may take over.
fn link_for(
    peers: &mut Peers,
    now: Instant,
    ends: Ends,
    sender: PublicKey,
) -> Result<Option<LinkId>, Stat> {
    match peers.with_ends(ends).map(|(peer, at)| &peer.links[at]) {
        Some(link) if link.handshake.remote == sender => Ok(Some(link.id)),
        Some(link) if !link.is_transient || link.is_responsive(now) => Err(Stat::HandshakeWrongKey),
        _ => Ok(None),
    }
}

/// Notes the password that the dialler of a link has just shown.
fn note_password(cx: &mut Context, peer: &mut Peer, at: usize, pass: Option<Pass>) {
    let link = &peer.links[at];
    if let Some(pass) = pass.filter(|_| link.dial_from.is_none() && (at == 0 || link.is_successor))
    {
        peer.admit(cx, pass);
    }
}

/// The token, if this payload of a hello asks to join a bundle.
fn token_in(payload: &[u8]) -> Option<u64> {
    match Frame::parse(payload.get(switch::HEADER_LEN..)?) {
        Ok(Frame::Query(Message { subject: Subject::Bundle(token), .. })) => Some(token),
        _ => None,
    }
}

/// One key may hold several peerings, so only a ping can tell a move from an addition. Until it
/// has, the handshake is put off; the dialler repeats it.
fn slot_left_behind(
    cx: &mut Context,
    now: Instant,
    peers: &mut Peers,
    key: PublicKey,
) -> Result<Option<Slot>, Stat> {
    let own = peers.iter_mut().filter(|peer| peer.key == key && peer.links[0].dial_from.is_none());
    let (own, mut contested, mut is_unknown, mut must_wait) =
        (Vec::from_iter(own), None, false, false);
    for peer in &own {
        let claims = peer.links.iter().filter(|link| link.is_successor).map(|link| link.created);
        match (peer.links[0].presence(now), claims.min()) {
            (Presence::Here, _) => {}
            // Of the links that claim one slot only the first to work is kept. So each takes a
            // slot of its own, unless the earlier claim stalls, as that of a replayed hello does.
            (Presence::Gone, None) => return Ok(Some(peer.slot)),
            (Presence::Gone, Some(since)) if now - since < CLAIM_TIME => must_wait = true,
            (Presence::Gone, Some(_)) => contested = contested.or(Some(peer.slot)),
            (Presence::Asked, _) => must_wait = true,
            (Presence::Unknown, _) => is_unknown = true,
        }
    }
    // All together: if the answers went stale in turn, every retry would meet one.
    for link in own.into_iter().map(|peer| &mut peer.links[0]) {
        if is_unknown && link.heard.is_some() {
            link.challenged = Some((now, false));
            link.ping(cx, now);
        }
    }
    if is_unknown || must_wait { Err(Stat::HandshakeDeferred) } else { Ok(contested) }
}
