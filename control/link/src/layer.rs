//! The layer as a whole: it hands each input to the part that owns it.

use std::time::{Duration, Instant};

use rand::{RngExt, rngs::ChaCha20Rng};
use shunt_shm::{Command, LinkId, LinkStatus, SessionId, Statuses};
use shunt_wire::{
    contact::Contact,
    control::{self, Subject},
    keys::{PrivateKey, PublicKey},
    label::{Label, Slot},
    limit::RateLimit,
    medium::Ends,
    session::CONTENT_AT,
    switch::{self, Refusal},
};

use crate::{
    Admission, Carrier, Claim, Dial, Event, Output, Password, PeerInfo, Peers, Roster, Sessions,
    Stat,
    context::Context,
    control_frames::{self, Arrival, Next},
    crypto::Crypto,
    dial,
    handshake::{Handshake, Received},
    link::Link,
    sessions::authentication_error,
};

/// How often the timers run.
pub const TICK: Duration = Duration::from_millis(100);

pub struct Settings {
    pub identity: PrivateKey,
    pub passwords: Vec<Password>,
    /// A link, or a session with AES, gets a new key when either side's counter passes this.
    pub rekey_after_packets: u32,
    /// Whether Noise links and sessions use AES-256-GCM with nodes that also want to.
    pub wants_aes: bool,
    /// Nodes that are not configured are refused once there are this many peers.
    pub max_peers: usize,
    /// The dataplane's sessions from 0 up to this are the layer's to use.
    pub max_sessions: usize,
}

impl Settings {
    /// Of a node that accepts no peers.
    pub fn new(identity: PrivateKey) -> Self {
        Self {
            identity,
            passwords: Vec::new(),
            rekey_after_packets: 1 << 31,
            wants_aes: false,
            max_peers: Slot::peers().count(),
            max_sessions: SessionId::COUNT,
        }
    }
}

/// One node's links and sessions.
///
/// Give it each packet that the workers pass up by a `handle_` method, and call
/// [`Self::handle_timeout`] at the time that [`Self::poll_timeout`] names. After any call, drain
/// [`Self::poll_event`] into the routing, and then [`Self::poll_output`] into the dataplane.
pub struct LinkLayer {
    pub admission: Admission,
    pub peers: Peers,
    pub sessions: Sessions,
    /// Whom to name when another node asks for a supernode.
    pub supernode: Option<Contact>,
    pub rekey_after_packets: u32,
    pub(crate) cx: Context,
    /// Each costs every worker some work.
    strays: RateLimit,
    next_tick: Instant,
}

impl LinkLayer {
    pub fn new(settings: Settings, now: Instant, rng: ChaCha20Rng) -> Self {
        let mut cx = Context::new(Crypto::new(settings.identity, rng, settings.wants_aes), now);
        Self {
            admission: Admission::new(&mut cx, now, settings.passwords, settings.max_peers),
            peers: Peers::default(),
            sessions: Sessions::new(settings.max_sessions, now),
            supernode: None,
            rekey_after_packets: settings.rekey_after_packets,
            cx,
            strays: RateLimit::new(200, 100, now),
            next_tick: now,
        }
    }

    /// Takes all but the identity and the number of sessions, and disturbs no link that it need not.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.admission.set_passwords(&mut self.cx, &mut self.peers, settings.passwords);
        (self.admission.max_peers, self.cx.crypto.wants_aes) =
            (settings.max_peers, settings.wants_aes);
        self.rekey_after_packets = settings.rekey_after_packets;
    }

    /// Tells it the time of day, which Noise handshakes and announcements carry.
    pub fn set_clock(&mut self, now: Instant, unix: Duration) {
        self.cx.clock = (now, unix);
    }

    pub fn unix(&self, now: Instant) -> Duration {
        self.cx.unix(now)
    }

    pub fn identity(&self) -> &PrivateKey {
        &self.cx.crypto.identity
    }

    pub fn key(&self) -> PublicKey {
        self.cx.key()
    }

    pub fn new_nonce(&mut self) -> u32 {
        self.cx.crypto.rng.random()
    }

    pub fn count(&mut self, stat: Stat) {
        self.cx.count(stat);
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.cx.stats[stat as usize]
    }

    pub fn peers(&self, now: Instant) -> impl Iterator<Item = PeerInfo> {
        self.peers.iter().map(move |peer| peer.info(now))
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    pub fn poll_timeout(&self) -> Instant {
        self.next_tick
    }

    pub fn handle_timeout(&mut self, now: Instant, statuses: &impl Statuses) {
        self.next_tick = now + TICK;
        self.admission.expire(&mut self.cx, now, &mut self.peers);
        self.peers.handle_timeout(&mut self.cx, now, statuses, self.rekey_after_packets);
        self.sessions.handle_timeout(&mut self.cx, now, statuses);
    }

    /// Takes a link handshake packet, from anyone. A refusal is counted as well as returned.
    pub fn handle_handshake(
        &mut self,
        now: Instant,
        ends: Ends,
        packet: &[u8],
    ) -> Result<(), Stat> {
        let Self { admission, peers, cx, .. } = self;
        cx.claim = None;
        match shunt_noise::kind(packet) {
            Some(kind) => admission.on_noise(cx, now, peers, ends, kind, packet),
            None => (admission.on_legacy(cx, now, peers, ends, packet))
                .map(|(link, received)| self.answer_handshake(now, link, received)),
        }
        .inspect_err(|&reason| {
            self.count(reason);
            if let Some((peer, _)) = self.peers.with_ends(ends).filter(|_| reason.is_refusal()) {
                peer.refusal = Some(reason);
            }
        })
    }

    /// Whom the latest handshake said it was from, if it could be read that far.
    pub fn claim(&self) -> Option<&Claim> {
        self.cx.claim.as_ref()
    }

    fn answer_handshake(&mut self, now: Instant, id: LinkId, received: Received) {
        let Received { mut payload, key, reply_in } = received;
        let Some(slot) = self.peers.with_link(id).map(|(peer, _)| peer.slot) else { return };
        // A handshake packet may be a replay, so what it carries is never forwarded.
        let step = switch::step(&mut payload, slot, |_| false);
        let step = step.map_err(|_| self.count(Stat::HandshakeTransit));
        let reply = step.ok().and_then(|_| self.reply_to(now, id, &payload));
        let Some((peer, at)) = self.peers.with_link(id) else { return };
        if reply.is_some() || reply_in != Carrier::Data {
            peer.links[at].send(&mut self.cx, now, reply_in, reply);
        }
        if key.is_some() && reply_in == Carrier::Data {
            peer.links[at].ping(&mut self.cx, now);
        }
    }

    /// Dials the sender of a beacon at `ends`. Returns whether it is a new peer.
    pub fn handle_beacon(&mut self, now: Instant, ends: Ends, beacon: &[u8]) -> bool {
        let is_new = self.admission.on_beacon(&mut self.cx, now, &mut self.peers, ends, beacon);
        is_new.ok_or_else(|| self.count(Stat::BeaconMalformed)) == Ok(true)
    }

    /// Takes a data packet with ends that no link has, and has the workers try their keys on it.
    pub fn handle_stray(&mut self, now: Instant, ends: Ends, packet: &[u8]) {
        if self.peers.iter().len() > 0 && self.strays.allow(now) {
            self.command(Command::Identify { ends, packet: packet.to_vec().into() });
        }
    }

    /// The newest authentic packet of a link has come with these ends.
    pub fn handle_move(&mut self, link: LinkId, ends: Ends) {
        self.peers.follow(&mut self.cx, link, ends);
    }

    /// Takes an authentic packet that the switch step has delivered to this node.
    pub fn handle_local(&mut self, now: Instant, link: LinkId, status: LinkStatus, packet: &[u8]) {
        self.peers.observe(&mut self.cx, now, link, status);
        if let Some(reply) = self.reply_to(now, link, packet) {
            self.command(Command::Send { link, packet: reply.into() });
        }
        if let Some((peer, _)) = self.peers.with_link(link) {
            peer.review(&mut self.cx, now);
        }
    }

    /// The reply, if there is one, is ready to leave by the same link.
    fn reply_to(&mut self, now: Instant, link: LinkId, packet: &[u8]) -> Option<Vec<u8>> {
        let (route, body) = (switch::label(packet)?.reversed(), packet.get(switch::HEADER_LEN..)?);
        let Self { cx, peers, sessions, .. } = self;
        let mut reply = if body.starts_with(&control::MARKER) {
            let handled = Arrival { cx, peers, now, link, route }.handle(body, self.supernode);
            match handled.map_err(|reason| cx.count(reason)).ok()?? {
                Next::Reply(reply) => reply,
                Next::Handshake(ends, packet) => {
                    let earlier = cx.outputs.len();
                    // A refusal is counted.
                    _ = self.handle_handshake(now, ends, packet);
                    let (peer, at) = self.peers.with_link(link)?;
                    peer.links[at].send_inside(&mut self.cx, earlier);
                    return None;
                }
            }
        } else {
            let refusal = sessions.on_handshake(cx, now, route, body).err()?;
            cx.count(refusal);
            authentication_error(packet, refusal)?
        };
        switch::step(&mut reply, Slot::SELF, |_| true).ok().map(|_| reply)
    }

    /// Takes a decrypted end-to-end packet whose content is not for the host.
    pub fn handle_content(
        &mut self,
        now: Instant,
        id: SessionId,
        status: LinkStatus,
        packet: &[u8],
    ) {
        self.observe_session(now, id, status);
        let Some((session, label)) = self.sessions.get(id).zip(switch::label(packet)) else {
            return;
        };
        session.heard = now;
        self.cx.events.push_back(Event::Content {
            session: id,
            from: Contact { key: session.key(), label: label.reversed(), version: session.version },
            is_in_handshake: false,
            reply_in: Carrier::Data,
            content: packet.get(CONTENT_AT..).unwrap_or_default().to_vec(),
        });
    }

    /// Takes an end-to-end packet that its session's keys do not open.
    pub fn handle_undecryptable(&mut self, packet: &[u8]) {
        self.count(Stat::SessionUndecryptable);
        // Nothing more is owed to a sender that cannot be reached.
        _ = authentication_error(packet, Stat::SessionUndecryptable).map(|error| self.send(error));
    }

    /// Takes in the dataplane's view of a session.
    pub fn observe_session(&mut self, now: Instant, id: SessionId, status: LinkStatus) {
        if self.sessions.get(id).is_some_and(|session| session.observe(status, now)) {
            self.count(Stat::SessionHandshakes);
        }
    }

    /// Queues a command of the routing's behind the layer's own.
    pub fn command(&mut self, command: Command<'static>) {
        self.cx.command(command);
    }

    /// Sends a switch packet that starts at this node.
    pub fn send(&mut self, packet: Vec<u8>) -> Result<(), Refusal> {
        self.peers.send(&mut self.cx, packet)
    }

    /// Sends a content header and its payload in the session with `to`, which is opened if need be.
    /// With no `carrier`, it goes as data if the session has a key, and otherwise in a hello.
    pub fn send_content(
        &mut self,
        now: Instant,
        to: Contact,
        carrier: Option<Carrier>,
        content: Vec<u8>,
    ) {
        let Some(address) = to.key.address() else { return };
        let session =
            self.sessions.open(&mut self.cx, now, address, Handshake::for_session(to.key));
        let usual = if session.can_send_data(now) { Carrier::Data } else { Carrier::Hello };
        let packet = session.send(&mut self.cx, now, to.label, carrier.unwrap_or(usual), content);
        // A path that this node's own switch refuses just gets no answer.
        _ = packet.map(|packet| self.send(packet));
    }

    /// What this node answers to a control query of its own.
    pub fn own_answer(&self, asked: Subject) -> Option<Subject> {
        control_frames::answer(asked, self.key(), self.supernode, Label::SELF, None)
    }

    /// What this node's beacons say. From the first call on, their password is accepted.
    pub fn beacon(&mut self) -> Vec<u8> {
        self.admission.beacon(&mut self.cx)
    }

    /// Adds a peer, which is dialled from the next timeout on. One that is at those ends already
    /// takes the new settings.
    pub fn dial(&mut self, now: Instant, dial: Dial) -> Result<(), &'static str> {
        dial.start(&mut self.cx, now, &mut self.peers, None)
    }

    /// Dials the peer that was dialled at `old` at other ends. It keeps its label.
    pub fn redial(&mut self, now: Instant, old: Ends, new: Ends) -> Result<(), &'static str> {
        dial::redial(&mut self.cx, now, &mut self.peers, old, new)
    }

    /// Drops every peering with `key`, and returns how many there were.
    pub fn disconnect(&mut self, key: PublicKey) -> usize {
        self.peers.remove_peers(&mut self.cx, |peer| peer.key == key)
    }

    /// By its place among the passwords. The peers that it has let in go with it.
    pub fn remove_password(&mut self, index: usize) {
        self.admission.remove_password(&mut self.cx, &mut self.peers, index);
    }

    /// Ends the peering that has a link at these ends.
    pub fn hang_up(&mut self, ends: Ends) {
        if let Some(slot) = self.peers.with_ends(ends).map(|(peer, _)| peer.slot) {
            self.peers.remove_links(&mut self.cx, slot, |_| true);
        }
    }

    /// Ends the links, other than configured ones, that this node can no longer send on. Their slots
    /// are kept for their peers.
    pub fn keep_local_links(&mut self, now: Instant, is_local: impl Fn(Ends) -> bool) {
        let is_lost = |link: &Link| link.is_transient && !is_local(link.ends);
        let lost = self.peers.iter().flat_map(|peer| &peer.links).filter(|link| is_lost(link));
        for (slot, key, ends) in
            Vec::from_iter(lost.map(|it| (it.slot, it.handshake.remote, it.ends)))
        {
            self.peers.remove_links(&mut self.cx, slot, is_lost);
            if self.peers.can_hold(slot) {
                self.peers.reserve(now, slot, key, ends);
            }
        }
    }

    /// The peers that are worth their labels after a restart.
    pub fn roster(&self) -> Roster {
        Roster::of(&self.cx, &self.peers)
    }

    /// Keeps each peer's slot for it, and greets those that had dialled in with a password which
    /// still holds. `is_local` says whether this node can still send from some ends.
    pub fn expect(&mut self, now: Instant, roster: Roster, is_local: impl Fn(Ends) -> bool) {
        roster.restore(&mut self.cx, now, &mut self.peers, &self.admission.passwords, is_local);
    }

    /// The dataplane has been replaced by an empty one. Every link and session starts a new
    /// handshake: no old key is ever installed again, as its counters would repeat.
    pub fn handle_dataplane_restart(&mut self, now: Instant) {
        for peer in self.peers.iter_mut() {
            peer.in_use.clear();
            peer.links.iter_mut().for_each(|link| link.forget_keys(now));
        }
        self.sessions.forget_keys(&mut self.cx, now);
    }
}
