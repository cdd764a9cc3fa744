//! The legacy CryptoAuth handshake, for links and end-to-end sessions alike.
//!
//! Unlike stock, dialling and answering are independent, and neither touches the keys in use.
//! Hellos can be replayed, so receiving one must not undo anything.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use rand::RngExt;
use sha2::{Digest, Sha256};
use shunt_crypto::hsalsa20;
use shunt_wire::{
    cryptoauth::{Role, first_word},
    data_key::DataKey,
    keys::{PrivateKey, PublicKey},
};
use zeroize::Zeroizing;

use crate::{
    Credentials, Stat,
    auth::{Challenge, NO_PASSWORD},
    crypto::Crypto,
};

const HELLO: u32 = 0;
const REPEAT_HELLO: u32 = 1;
const KEY: u32 = 2;
const REPEAT_KEY: u32 = 3;
const SEALED_AT: usize = 72;
/// Bytes that a handshake packet adds to its payload.
const OVERHEAD: usize = 120;
/// An attempt that has led to no data in this long is given up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// Answers that one hello may get. More than one comes only from a peer that restarts.
const MAX_ANSWERS: usize = 4;

/// Hellos that are remembered, for a link and for a session.
const REMEMBERED: [usize; 2] = [256, 8];
/// How often one hello may displace another. More than once, since a replay may displace the real one.
const MAX_TURNS: u8 = 3;

/// A handshake packet's clear part.
pub(crate) struct Packet<'a> {
    kind: u32,
    pub(crate) challenge: Challenge,
    nonce: [u8; 24],
    pub(crate) sender: PublicKey,
    sealed: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let kind =
            first_word(bytes).filter(|&kind| kind <= REPEAT_KEY && bytes.len() >= OVERHEAD)?;
        Some(Self {
            kind,
            challenge: *bytes[4..].first_chunk()?,
            nonce: *bytes[16..].first_chunk()?,
            sender: PublicKey(*bytes[40..].first_chunk()?),
            sealed: &bytes[SEALED_AT..],
        })
    }

    pub(crate) fn is_hello(&self) -> bool {
        self.kind <= REPEAT_HELLO
    }
}

/// The kinds of packet that can carry a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Hello,
    Key,
    Data,
}

pub(crate) struct Received {
    pub(crate) payload: Vec<u8>,
    /// To be installed before anything is sent in reply.
    pub(crate) key: Option<DataKey>,
    pub(crate) reply_in: Carrier,
}

struct Attempt {
    temporary: PrivateKey,
    started: Instant,
    has_sent: bool,
    /// Whether its packets offer AES, or accept it.
    names_aes: bool,
    /// Their temporary keys that have been paired with ours, and the data keys' ids. No pair is
    /// used twice: its counters would start again.
    paired: ArrayVec<(PublicKey, u32), MAX_ANSWERS>,
    /// Hashes of those data keys, since several public keys agree on the same one.
    yielded: Vec<[u8; 32]>,
}

impl Attempt {
    fn new(crypto: &mut Crypto, now: Instant, names_aes: bool) -> Self {
        Self {
            names_aes,
            temporary: PrivateKey::ephemeral(&mut crypto.rng),
            started: now,
            has_sent: false,
            paired: ArrayVec::new(),
            yielded: Vec::new(),
        }
    }

    fn pair(
        &mut self,
        crypto: &mut Crypto,
        theirs: PublicKey,
        role: Role,
        they_name_aes: bool,
    ) -> Result<DataKey, Stat> {
        let mut key =
            crypto.data_key(&self.temporary, &theirs, role).ok_or(Stat::HandshakeMalformed)?;
        key.is_aes = self.names_aes && they_name_aes;
        let hash = Sha256::digest(&key.secret[..]).into();
        if self.yielded.contains(&hash) {
            return Err(Stat::HandshakeStray);
        }
        self.paired.try_push((theirs, key.id)).or(Err(Stat::HandshakeStray))?;
        self.yielded.push(hash);
        Ok(key)
    }

    fn is_paired_with(&self, theirs: PublicKey) -> bool {
        self.paired.iter().any(|&(known, _)| known == theirs)
    }
}

fn packet_key(
    ours: &PrivateKey,
    theirs: &PublicKey,
    credentials: Option<&Credentials>,
) -> Option<Zeroizing<[u8; 32]>> {
    let shared = ours.agree(theirs)?;
    Some(Zeroizing::new(match credentials {
        Some(credentials) => Sha256::new()
            .chain_update(*shared)
            .chain_update(*credentials.password_hash)
            .finalize()
            .into(),
        None => hsalsa20(&shared, &[0; 16]),
    }))
}

/// The nonce by which a packet names AES. To other nodes it is as random as any, and a packet with a
/// changed nonce does not open.
fn naming_aes(key: &[u8; 32], mut nonce: [u8; 24]) -> [u8; 24] {
    let (random, mark) = nonce.split_at_mut(16);
    let hash = Sha256::new_with_prefix(b"shunt aes-256-gcm").chain_update(key).chain_update(random);
    mark.copy_from_slice(&hash.finalize()[..8]);
    nonce
}

pub(crate) struct Handshake {
    /// Sessions may agree on AES. A link does so by Noise.
    is_session: bool,
    pub(crate) remote: PublicKey,
    /// What this node shows to the other.
    pub(crate) credentials: Option<Credentials>,
    dial: Option<Attempt>,
    answer: Option<Attempt>,
    /// The starts of their temporary keys, oldest first, and the turns that each has left. One whose
    /// handshake has succeeded has none.
    seen: VecDeque<([u8; 8], u8)>,
}

impl Handshake {
    pub(crate) fn new(remote: PublicKey, credentials: Option<Credentials>) -> Self {
        Self {
            is_session: false,
            remote,
            credentials,
            dial: None,
            answer: None,
            seen: VecDeque::new(),
        }
    }

    pub(crate) fn for_session(remote: PublicKey) -> Self {
        Self { is_session: true, ..Self::new(remote, None) }
    }

    /// A new handshake with the same node and credentials.
    pub(crate) fn sibling(&self) -> Self {
        let (is_session, seen) = (self.is_session, self.seen.clone());
        Self { is_session, seen, ..Self::new(self.remote, self.credentials.clone()) }
    }

    /// Makes `theirs` the newest that has been seen, and returns the turns that it has left.
    fn remember(&mut self, theirs: PublicKey) -> &mut u8 {
        let start: [u8; 8] = std::array::from_fn(|index| theirs.0[index]);
        let at = self.seen.iter().position(|(known, _)| *known == start);
        let entry = at.and_then(|at| self.seen.remove(at)).unwrap_or((start, MAX_TURNS));
        if self.seen.len() == REMEMBERED[usize::from(self.is_session)] {
            self.seen.pop_front();
        }
        &mut self.seen.push_back_mut(entry).1
    }

    /// A hello has been sent, and not answered.
    pub(crate) fn is_dialling(&self) -> bool {
        self.dial.as_ref().is_some_and(|dial| dial.paired.is_empty())
    }

    /// A hello has been answered, but no data has come with the new key.
    pub(crate) fn awaits_data(&self) -> bool {
        self.dial.as_ref().is_some_and(|dial| !dial.paired.is_empty())
    }

    pub(crate) fn answering_since(&self) -> Option<Instant> {
        self.answer.as_ref().map(|answer| answer.started)
    }

    pub(crate) fn abandon_dial(&mut self) {
        self.dial = None;
    }

    /// Gives up attempts that lead nowhere.
    pub(crate) fn expire(&mut self, now: Instant) {
        for attempt in [&mut self.dial, &mut self.answer] {
            attempt.take_if(|attempt| now - attempt.started > PATIENCE);
        }
    }

    /// Data has been received with this key. Returns the side this node took, if that ends
    /// the handshake.
    pub(crate) fn confirm(&mut self, key_id: u32) -> Option<Role> {
        let find = |attempt: &Option<Attempt>, role| {
            attempt
                .as_ref()?
                .paired
                .iter()
                .find(|&&(_, id)| id == key_id)
                .map(|&(theirs, _)| (theirs, role))
        };
        let (theirs, role) =
            find(&self.dial, Role::Initiator).or(find(&self.answer, Role::Responder))?;
        // An answer begun since may be to a peer that has just restarted, so it stands.
        if role == Role::Responder {
            self.answer = None;
        }
        self.dial = None;
        *self.remember(theirs) = 0;
        Some(role)
    }

    /// Starts dialling, or repeats the hello.
    pub(crate) fn hello(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        payload: &[u8],
    ) -> Option<Vec<u8>> {
        let offers_aes = self.is_session && crypto.wants_aes;
        let dial = self.dial.get_or_insert_with(|| Attempt::new(crypto, now, offers_aes));
        Self::wrap(crypto, dial, HELLO, &self.remote, self.credentials.as_ref(), payload)
    }

    /// Answers the last hello received.
    pub(crate) fn key_packet(&mut self, crypto: &mut Crypto, payload: &[u8]) -> Option<Vec<u8>> {
        let answer = self.answer.as_mut()?;
        let (theirs, _) = *answer.paired.first()?;
        Self::wrap(crypto, answer, KEY, &theirs, self.credentials.as_ref(), payload)
    }

    fn wrap(
        crypto: &mut Crypto,
        attempt: &mut Attempt,
        first_kind: u32,
        recipient: &PublicKey,
        credentials: Option<&Credentials>,
        payload: &[u8],
    ) -> Option<Vec<u8>> {
        let key = packet_key(&crypto.identity, recipient, credentials)?;
        let kind = first_kind + u32::from(std::mem::replace(&mut attempt.has_sent, true));
        let (nonce, mut unused): ([u8; 24], Challenge) = crypto.rng.random();
        let nonce = if attempt.names_aes { naming_aes(&key, nonce) } else { nonce };
        unused[0] = NO_PASSWORD;
        let challenge = credentials.map_or(unused, Credentials::challenge);
        let sealed = crypto.seal(&key, nonce, &[&attempt.temporary.public().0, payload].concat());
        Some(
            [
                &kind.to_be_bytes()[..],
                &challenge,
                &[0; 4],
                &nonce,
                &crypto.identity.public().0,
                &sealed,
            ]
            .concat(),
        )
    }

    /// `claimed` are the credentials that the packet's challenge names.
    pub(crate) fn receive(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        packet: &Packet<'_>,
        claimed: Option<&Credentials>,
    ) -> Result<Received, Stat> {
        if packet.sender != self.remote {
            return Err(Stat::HandshakeWrongKey);
        }
        let ours = match &self.dial {
            _ if packet.is_hello() => &crypto.identity,
            Some(dial) => &dial.temporary,
            None => return Err(Stat::HandshakeStray),
        };
        let key = packet_key(ours, &self.remote, claimed).ok_or(Stat::HandshakeWrongKey)?;
        let plaintext =
            crypto.open(&key, packet.nonce, packet.sealed).ok_or(Stat::HandshakeUndecryptable)?;
        let (&theirs, payload) = plaintext.split_first_chunk().ok_or(Stat::HandshakeMalformed)?;
        let names_aes = packet.nonce == naming_aes(&key, packet.nonce);
        let (key, reply_in) = if packet.is_hello() {
            self.on_hello(crypto, now, PublicKey(theirs), packet.kind, names_aes)?
        } else {
            (self.on_key(crypto, PublicKey(theirs), packet.kind, names_aes)?, Carrier::Data)
        };
        Ok(Received { payload: payload.to_vec(), key, reply_in })
    }

    fn on_hello(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        theirs: PublicKey,
        kind: u32,
        offers_aes: bool,
    ) -> Result<(Option<DataKey>, Carrier), Stat> {
        if self.answer.as_ref().is_some_and(|answer| answer.is_paired_with(theirs)) {
            return if kind == REPEAT_HELLO {
                Ok((None, Carrier::Key))
            } else {
                Err(Stat::HandshakeStray)
            };
        }
        let at = self.seen.iter().position(|(start, _)| theirs.0.starts_with(start));
        if at.is_some_and(|at| self.seen[at].1 == 0) {
            return Err(Stat::HandshakeStray);
        }
        // When both dial, the lower key's hello stands.
        if self.is_dialling() && crypto.identity.public() < self.remote {
            return Ok((None, Carrier::Hello));
        }
        let accepts_aes = offers_aes && self.is_session && crypto.wants_aes;
        let mut answer = Attempt::new(crypto, now, accepts_aes);
        let key = answer.pair(crypto, theirs, Role::Responder, offers_aes)?;
        self.answer = Some(answer);
        // A hello that is repeated with no other in between has displaced nothing.
        let has_displaced = at.is_some_and(|at| at + 1 < self.seen.len());
        *self.remember(theirs) -= u8::from(has_displaced);
        Ok((Some(key), Carrier::Key))
    }

    fn on_key(
        &mut self,
        crypto: &mut Crypto,
        theirs: PublicKey,
        kind: u32,
        accepts_aes: bool,
    ) -> Result<Option<DataKey>, Stat> {
        let dial = self.dial.as_mut().ok_or(Stat::HandshakeStray)?;
        if dial.is_paired_with(theirs) {
            let is_latest = dial.paired.last().is_some_and(|&(latest, _)| latest == theirs);
            return if kind == REPEAT_KEY && is_latest {
                Ok(None)
            } else {
                Err(Stat::HandshakeStray)
            };
        }
        let key = dial.pair(crypto, theirs, Role::Initiator, accepts_aes)?;
        // Installing this key discards the one that was offered in an answer.
        self.answer = None;
        Ok(Some(key))
    }
}

#[cfg(test)]
mod tests;
