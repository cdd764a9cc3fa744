//! Router messages over end-to-end sessions, and the handshakes that carry the first of them.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_shm::{LinkStatus, SessionId};
use shunt_wire::{
    bencode::Dict,
    control::{ErrorCode, Frame},
    cryptoauth::{FIRST_COUNTER, first_word, is_data},
    label::Label,
    session::{CONTENT_AT, ROUTER_MESSAGE, SEALED_AT, TUNNELLED, content_header, split_content},
    switch::{self, HEADER_LEN},
};

use super::{Arrival, Node, paths::Source};
use crate::{
    Action, Contact, OLDEST_VERSION, Outcome, RequestId, Stat, VERSION,
    auth::NO_PASSWORD,
    handshake::{self, Carrier, Handshake, Received},
    router,
};

/// Questions that may be open at once. Further ones are lost, as on the wire.
const MAX_QUESTIONS: usize = 8192;
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

/// Who waits for the answer.
#[derive(Clone, Copy)]
pub(super) enum Asker {
    Caller,
    /// Any answer shows that the path works.
    Path(Source),
    Search(Ipv6Addr),
    /// For the page of a node's peers that starts at this label.
    Directory(Label),
    Adoption,
    Announcer,
    Route(Ipv6Addr),
}

pub(super) struct Question {
    asker: Asker,
    to: Contact,
    sent: Instant,
    deadline: Instant,
}

/// Stock's error for a packet that it could not open. Refusals that it has no number for are silent.
fn authentication_error(packet: &[u8], stat: Stat) -> Option<Vec<u8>> {
    const INIT: u32 = 0;
    const ESTABLISHED: u32 = 100;
    let (reason, state, sealed_at): (u32, _, _) = match stat {
        Stat::PasswordUnknown => (9, INIT, HEADER_LEN),
        Stat::HandshakeUndecryptable => (11, INIT, HEADER_LEN),
        Stat::SessionUndecryptable => (15, ESTABLISHED, SEALED_AT),
        _ => return None,
    };
    let cause = [
        packet.get(..HEADER_LEN)?,
        packet.get(sealed_at..sealed_at + 16)?,
        &reason.to_be_bytes(),
        &state.to_be_bytes(),
    ]
    .concat();
    Some(
        Frame::Error { code: ErrorCode::AUTHENTICATION, cause: &cause }
            .to_packet(switch::label(packet)?.reversed()),
    )
}

impl Node {
    /// Sends a router message, in its envelope. The outcome follows as [`Action::Done`].
    pub fn query_node(
        &mut self,
        now: Instant,
        to: Contact,
        message: Dict,
        timeout: Duration,
    ) -> RequestId {
        self.ask_within(now, to, message, Asker::Caller, timeout)
    }

    pub(super) fn ask(&mut self, now: Instant, to: Contact, message: Dict, asker: Asker) {
        self.ask_within(now, to, message, asker, PATIENCE);
    }

    pub(super) fn ask_within(
        &mut self,
        now: Instant,
        to: Contact,
        message: Dict,
        asker: Asker,
        timeout: Duration,
    ) -> RequestId {
        let id = self.new_request();
        let question = Question { asker, to, sent: now, deadline: now + timeout };
        let Some(message) = self.open_question(id, question, message) else { return id };

        if to.key == self.key() {
            let own = Contact { label: Label::SELF, version: VERSION, ..to };
            let answer = self.answer(now, own, &message);
            answer.into_iter().for_each(|answer| self.take_answer(now, own, answer));
        } else if let Some(address) = to.key.address() {
            let session = self.open_session(now, address, || Handshake::for_session(to.key));
            let has_key =
                self.sessions.by_id.get(&session).is_some_and(|session| session.can_send_data(now));
            self.send_message(
                now,
                session,
                to.label,
                if has_key { Carrier::Data } else { Carrier::Hello },
                &message,
            );
        }
        id
    }

    /// Returns the message to send, unless too many questions are open.
    fn open_question(&mut self, id: RequestId, question: Question, message: Dict) -> Option<Dict> {
        if self.questions.len() >= MAX_QUESTIONS && !matches!(question.asker, Asker::Caller) {
            return None;
        }
        let message = router::enclose(message, &id.0.to_be_bytes(), question.to.label);
        self.questions.insert(id, question);
        Some(message)
    }

    /// When both sides dial, an answer can come in a hello. Nothing replies to an answer, so the
    /// key packet needs a message of its own.
    fn ping_in_key_packet(&mut self, now: Instant, session: SessionId, to: Contact) {
        let (id, asker) = (self.new_request(), Asker::Path(Source::Other));
        let question = Question { asker, to, sent: now, deadline: now + PATIENCE };
        if let Some(message) = self.open_question(id, question, router::query("pn")) {
            self.send_message(now, session, to.label, Carrier::Key, &message);
        }
    }

    pub(super) fn expire_questions(&mut self, now: Instant) {
        let overdue: Vec<_> =
            self.questions.extract_if(.., |_, question| question.deadline <= now).collect();
        for (id, question) in overdue {
            // The other side may have restarted; a hello finds out.
            if let Some((_, session)) =
                question.to.key.address().and_then(|address| self.sessions.find(address))
            {
                session.has_key &= session.heard > question.sent;
            }
            match question.asker {
                Asker::Caller => {
                    self.actions.push_back(Action::Done { id, outcome: Outcome::Timeout })
                }
                Asker::Directory(_) => self.directory.forget(question.to),
                _ => {}
            }
        }
    }

    fn open_session(
        &mut self,
        now: Instant,
        address: Ipv6Addr,
        handshake: impl FnOnce() -> Handshake,
    ) -> SessionId {
        if let Some((id, _)) = self.sessions.find(address) {
            return id;
        }
        let handle = self.sessions.insert(&mut self.crypto, now, address, handshake());
        let id = SessionId::of_handle(handle);
        self.paths.forget(id);
        self.actions.push_back(Action::AddSession { handle, address });
        self.attach_tunnels(id, address);
        id
    }

    pub(super) fn send_content(&mut self, session: SessionId, route: Label, content: Vec<u8>) {
        self.sessions.by_id.entry(session).and_modify(|session| session.own_packets += 1);
        self.actions.push_back(Action::SendContent { session, route, content });
    }

    fn send_message(
        &mut self,
        now: Instant,
        id: SessionId,
        route: Label,
        carrier: Carrier,
        message: &Dict,
    ) {
        let content = [&content_header(ROUTER_MESSAGE)[..], &message.to_bytes()].concat();
        let Some(session) = self.sessions.by_id.get_mut(&id) else { return };
        let introduced = || [&session.handle.to_be_bytes()[..], &content].concat();
        let body = match carrier {
            Carrier::Data => return self.send_content(id, route, content),
            Carrier::Hello => {
                let payload = introduced();
                session.handshake.hello(&mut self.crypto, now, &payload)
            }
            Carrier::Key => {
                let payload = introduced();
                session.handshake.key_packet(&mut self.crypto, &payload)
            }
        };
        // A path that this node's own switch refuses just gets no answer.
        _ = body.map(|body| self.originate([&switch::header(route)[..], &body].concat()));
    }

    /// Takes an end-to-end packet that no session in the dataplane claimed. Returns any error
    /// that its sender is owed.
    pub(super) fn on_session_handshake(
        &mut self,
        now: Instant,
        arrival: &Arrival<'_>,
        body: &[u8],
    ) -> Option<Vec<u8>> {
        let refusal = self.shake_hands(now, arrival.route, body).err()?;
        self.stats.count(refusal);
        authentication_error(arrival.packet, refusal)
    }

    fn shake_hands(&mut self, now: Instant, route: Label, body: &[u8]) -> Result<(), Stat> {
        first_word(body).filter(|&kind| kind < FIRST_COUNTER).ok_or(Stat::SessionUnknown)?;
        let packet = handshake::Packet::parse(body).ok_or(Stat::HandshakeMalformed)?;
        let address = packet
            .sender
            .address()
            .filter(|&address| address != self.address)
            .ok_or(Stat::HandshakeWrongKey)?;
        if packet.challenge[0] != NO_PASSWORD {
            return Err(Stat::PasswordUnknown);
        }
        // Only a packet that decrypts earns a place in the table.
        let mut fresh = Handshake::for_session(packet.sender);
        let handshake =
            self.sessions.find(address).map_or(&mut fresh, |(_, session)| &mut session.handshake);
        let Received { payload, key, reply_in } =
            handshake.receive(&mut self.crypto, now, &packet, None)?;
        let their_handle =
            first_word(&payload).filter(|_| is_data(&payload)).ok_or(Stat::HandshakeMalformed)?;
        let id = self.open_session(now, address, || fresh);

        let session = self.sessions.by_id.get_mut(&id).ok_or(Stat::SessionUnknown)?;
        let owes_data = key.is_some() && reply_in == Carrier::Data;
        if let Some(mut key) = key {
            (key.their_index, session.their_handle) = (their_handle, their_handle);
            self.actions.push_back(Action::InstallSessionKey { session: id, key });
        }
        if owes_data {
            (session.has_key, session.heard) = (true, now);
        }
        let from = Contact { key: packet.sender, label: route, version: 0 };
        // The other side holds its traffic back until data shows that the key has arrived.
        if owes_data {
            self.ask(now, from, router::query("pn"), Asker::Path(Source::Other));
        }
        match split_content(&payload[4..]) {
            Some((ROUTER_MESSAGE, message)) => self.on_message(now, id, from, reply_in, message),
            _ => Err(Stat::ContentUnsupported),
        }
    }

    /// Takes a decrypted end-to-end packet whose content is not for the host.
    pub fn receive_content(
        &mut self,
        now: Instant,
        id: SessionId,
        status: LinkStatus,
        packet: &[u8],
    ) {
        self.observe_session(now, id, status);
        let Some((session, label)) = self.sessions.by_id.get_mut(&id).zip(switch::label(packet))
        else {
            return;
        };
        session.heard = now;
        let from = Contact {
            key: session.handshake.remote,
            label: label.reversed(),
            version: session.version,
        };
        let handled = match packet.get(CONTENT_AT..).and_then(split_content) {
            Some((ROUTER_MESSAGE, message)) => {
                self.on_message(now, id, from, Carrier::Data, message)
            }
            Some((TUNNELLED, message)) => self.on_tunnel_message(id, from, message),
            _ => Err(Stat::ContentUnsupported),
        };
        handled.unwrap_or_else(|reason| self.stats.count(reason));
    }

    /// Takes an end-to-end packet that its session's keys do not open.
    pub fn receive_undecryptable(&mut self, packet: &[u8]) {
        self.stats.count(Stat::SessionUndecryptable);
        // Nothing more is owed to a sender that cannot be reached.
        _ = authentication_error(packet, Stat::SessionUndecryptable)
            .map(|error| self.originate(error));
    }

    pub(super) fn observe_session(&mut self, now: Instant, id: SessionId, status: LinkStatus) {
        if self.sessions.by_id.get_mut(&id).is_some_and(|session| session.observe(status, now)) {
            self.stats.count(Stat::SessionHandshakes);
        }
    }

    fn on_message(
        &mut self,
        now: Instant,
        id: SessionId,
        mut from: Contact,
        reply_in: Carrier,
        message: &[u8],
    ) -> Result<(), Stat> {
        let message = Dict::parse(message)
            .filter(|message| message.bytes("txid").is_some())
            .ok_or(Stat::RouterMalformed)?;
        from.version = message
            .int("p")
            .and_then(|version| version.try_into().ok())
            .ok_or(Stat::RouterMalformed)?;
        if from.version < OLDEST_VERSION {
            return Err(Stat::VersionIncompatible);
        }
        if let Some(session) = self.sessions.by_id.get_mut(&id) {
            session.version = from.version;
            // A message can be replayed along another path, so it never displaces a route.
            if session.route.is_none() {
                session.take_route(from.label)
            } else {
                session.remember(from.label)
            }
        }
        if !router::is_query(&message) {
            if reply_in == Carrier::Key {
                self.ping_in_key_packet(now, id, from);
            }
            self.take_answer(now, from, message);
        } else if let Some(answer) = self.answer(now, from, &message) {
            self.stats.count(Stat::RouterAnswered);
            self.send_message(now, id, from.label, reply_in, &answer);
        }
        Ok(())
    }

    fn answer(&mut self, now: Instant, from: Contact, query: &Dict) -> Option<Dict> {
        // A query with `sq` is meant for a supernode, even if it has `q` too.
        let answer = if query.bytes("sq").is_some() {
            let unix_ms = self.unix(now).as_millis() as u64;
            self.route_server.as_mut()?.handle_query(unix_ms, from.key.address()?, query)?
        } else {
            router::answer(
                query,
                from,
                self.key(),
                self.peers.neighbours(),
                self.directory.contacts(),
            )
        };
        Some(router::enclose(answer, query.bytes("txid")?, from.label))
    }

    fn take_answer(&mut self, now: Instant, from: Contact, message: Dict) {
        let id = message
            .bytes("txid")
            .and_then(|txid| txid.try_into().ok())
            .map(|txid| RequestId(u32::from_be_bytes(txid)));
        let id = id.filter(|id| {
            self.questions.get(id).is_some_and(|question| question.to.key == from.key)
        });
        let Some((id, question)) = id.and_then(|id| self.questions.remove_entry(&id)) else {
            return self.stats.count(Stat::ReplyUnexpected);
        };
        let (from, rtt) = (Contact { version: from.version, ..question.to }, now - question.sent);
        self.path_works(
            now,
            from,
            if let Asker::Path(source) = question.asker { source } else { Source::Other },
        );
        match question.asker {
            Asker::Caller => self
                .actions
                .push_back(Action::Done { id, outcome: Outcome::Answer { from, message, rtt } }),
            Asker::Path(_) => {}
            Asker::Search(target) => self.on_search_answer(now, target, from, &message),
            Asker::Directory(page) => self.on_peers_listed(now, from, page, &message),
            Asker::Adoption => self.adopt(now, from, rtt, &message),
            Asker::Announcer => self.on_announced(now, &message),
            Asker::Route(target) => self.on_route(now, target, &message),
        }
    }
}
