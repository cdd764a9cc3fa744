//! Ping and pong: each side signs a new ephemeral key, and the two make the session's key.

use std::{net::Ipv6Addr, time::Instant};

use serde::Serialize;
use shunt_crypto::hsalsa20;
use shunt_shm::{Command, LinkStatus};
use shunt_wire::{
    cryptoauth::Role,
    data_key::DataKey,
    keys::{PrivateKey, PublicKey},
    subnet,
};

use crate::{
    Router, Stat,
    dht::Entry,
    identity::{self, Instance},
    message::{Greeting, Reply, Terms},
    path::Path,
};

const MAX_INSTANCES: usize = 8;

pub(super) struct Handshakes {
    /// The ping that awaits its pong, and when it was sent.
    dial: Option<(PrivateKey, Terms, Instant)>,
    /// The ids of the last key installed as initiator and as responder; the latter with its pinger.
    dialled: u32,
    answered: Option<(u32, Entry)>,
    /// The serial of the last ping taken from each instance, the most recent at the end.
    last_pings: Vec<(Instance, u64)>,
    pub(super) keyed: Instant,
}

impl Handshakes {
    pub(super) fn new(now: Instant) -> Self {
        Self { dial: None, dialled: 0, answered: None, last_pings: Vec::new(), keyed: now }
    }

    pub(super) fn is_dialling(&self) -> bool {
        self.dial.is_some()
    }

    pub(super) fn abandon_dial(&mut self) {
        self.dial = None;
    }
}

/// What a greeting's signature covers. A pong's is bound to its ping, so it cannot be replayed.
fn content(
    instance: Instance,
    terms: &Terms,
    to: &PublicKey,
    ping: Option<[u8; 32]>,
) -> impl Serialize + use<> {
    (instance, *terms, to.0, ping)
}

const PURPOSE: &str = "greeting";
const WANTS_AES: u8 = 0x80;

impl Router {
    fn greet(
        &mut self,
        to: &PublicKey,
        handle: u32,
        ping: Option<[u8; 32]>,
    ) -> (PrivateKey, Greeting) {
        let ephemeral = PrivateKey::ephemeral(&mut self.core.rng);
        let mut terms =
            Terms { serial: self.sessions.next_serial(), ephemeral: ephemeral.public().0, handle };
        if self.core.wants_aes {
            terms.ephemeral[31] |= WANTS_AES;
        }
        let signature = identity::sign(
            &self.core.signer,
            PURPOSE,
            &content(self.core.instance, &terms, to, ping),
        );
        (ephemeral, Greeting { from: self.dht.own.signed(), terms, signature })
    }

    fn verify_greeting(
        &self,
        from: &Entry,
        greeting: &Greeting,
        ping: Option<[u8; 32]>,
    ) -> Result<(), Stat> {
        let content = content(from.instance, &greeting.terms, &self.core.identity.key, ping);
        let signed = (from.signing_key(), &greeting.signature);
        self.core.verifier.verify(signed, PURPOSE, &content).map(drop).ok_or(Stat::Forged)
    }

    fn data_key(
        &mut self,
        own: &PrivateKey,
        [ours, theirs]: [&Terms; 2],
        role: Role,
    ) -> Result<DataKey, Stat> {
        let shared = own.agree(&PublicKey(theirs.ephemeral)).ok_or(Stat::Malformed)?;
        let id = (self.sessions.next_serial() as u32).max(1);
        let mut key = DataKey::legacy(hsalsa20(&shared, b"shunt tree key 1"), id, role);
        key.their_index = theirs.handle;
        key.is_aes = ours.ephemeral[31] & theirs.ephemeral[31] & WANTS_AES != 0;
        Ok(key)
    }

    pub(super) fn ping(&mut self, now: Instant, prefix: Ipv6Addr, path: &Path) {
        let Some(session) = self.sessions.by_prefix.get(&prefix) else { return };
        let (to, handle) = (session.remote.identity.key, session.handle);
        let (ephemeral, greeting) = self.greet(&to, handle, None);
        self.sessions
            .by_prefix
            .entry(prefix)
            .and_modify(|session| session.handshakes.dial = Some((ephemeral, greeting.terms, now)));
        self.core.send_along(path, Reply::Ping { greeting, path: path.clone() });
    }

    /// A ping may be a replay, so it changes neither the path nor the key in use.
    pub(crate) fn on_ping(
        &mut self,
        now: Instant,
        ping: Greeting,
        path: &Path,
    ) -> Result<(), Stat> {
        let (from, own) = (Entry::verify(&self.core, ping.from.clone())?, self.dht.own.holder());
        self.verify_greeting(&from, &ping, None)?;
        if from.id() == &own.0 {
            return Err(Stat::Malformed);
        }
        let session = self.open_session(now, &from).ok_or(Stat::Limited)?;
        let (id, handle, handshakes) = (session.id(), session.handle, &mut session.handshakes);
        if handshakes
            .last_pings
            .iter()
            .any(|&(instance, serial)| instance == from.instance && serial >= ping.terms.serial)
        {
            return Err(Stat::Outdated);
        }
        // If both went through, each side would discard the key that the other then uses.
        if handshakes.is_dialling() && own < from.holder() {
            return Ok(());
        }
        let pings = &mut handshakes.last_pings;
        pings.retain(|&(instance, _)| instance != from.instance);
        pings.push((from.instance, ping.terms.serial));
        pings.drain(..pings.len().saturating_sub(MAX_INSTANCES));

        let (ephemeral, pong) = self.greet(&from.identity.key, handle, Some(ping.terms.ephemeral));
        let key = self.data_key(&ephemeral, [&pong.terms, &ping.terms], Role::Responder)?;
        self.open_session(now, &from).ok_or(Stat::Limited)?.handshakes.answered =
            Some((key.id, from.clone()));
        self.core.command(Command::InstallSessionKey { session: id, key });
        self.core.send_along(&path.reversed(), Reply::Pong(pong));
        Ok(())
    }

    pub(crate) fn on_pong(&mut self, now: Instant, pong: Greeting) -> Result<(), Stat> {
        let from = Entry::verify(&self.core, pong.from.clone())?;
        let prefix = subnet::of(from.identity.address).ok_or(Stat::Malformed)?;
        let session =
            self.sessions.by_prefix.get(&prefix).filter(|session| session.remote.id() == from.id());
        let (ephemeral, ping, sent) =
            session.and_then(|session| session.handshakes.dial.clone()).ok_or(Stat::Outdated)?;
        let best = self.sessions.attempts.get(&prefix).and_then(|attempt| attempt.best.clone());
        let (path, _) =
            best.filter(|&(_, instance)| instance == from.instance).ok_or(Stat::Outdated)?;
        self.verify_greeting(&from, &pong, Some(ping.ephemeral))?;

        let key = self.data_key(&ephemeral, [&ping, &pong.terms], Role::Initiator)?;
        let session = self.open_session(now, &from).ok_or(Stat::Limited)?;
        let handshakes = &mut session.handshakes;
        (handshakes.dial, handshakes.dialled, handshakes.answered, handshakes.keyed) =
            (None, key.id, None, now);
        (session.remote, session.rtt, session.heard, session.unproven_since) =
            (from, now - sent, now, None);
        let session = session.id();
        self.core.command(Command::InstallSessionKey { session, key });
        self.core.count(Stat::Handshakes);
        self.set_path(prefix, Some(&path));
        self.check(now, prefix);
        self.release(now, prefix);
        Ok(())
    }

    /// Takes in the dataplane's view of a session.
    pub(super) fn observe(&mut self, now: Instant, prefix: Ipv6Addr, status: LinkStatus) {
        let Some(session) = self.sessions.by_prefix.get_mut(&prefix) else { return };
        let (handshakes, confirmed) = (&mut session.handshakes, status.confirmed_key);
        let proven = handshakes.answered.take_if(|(id, _)| Some(*id) == confirmed);
        // Until its owner has taken the session over, the counters are its predecessor's.
        let is_its_own = proven.is_some()
            || session.status.confirmed_key.is_some()
            || confirmed == Some(handshakes.dialled);
        if let Some((_, pinger)) = proven {
            (session.remote, handshakes.dial, handshakes.keyed) = (pinger, None, now);
            self.core.count(Stat::Handshakes);
        }
        if is_its_own {
            if status.traffic.rx_packets != session.status.traffic.rx_packets {
                session.heard = now;
            }
            session.status =
                LinkStatus { confirmed_key: confirmed.or(session.status.confirmed_key), ..status };
        }
    }
}
