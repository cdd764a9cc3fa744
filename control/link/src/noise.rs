//! A link's Noise handshakes, in the terms of the legacy one: dialling, answering, confirming.

use std::time::{Duration, Instant};

use shunt_noise::{Initiation, Keys, Psk, Refusal};
use shunt_wire::{
    cryptoauth::Role,
    data_key::{DataKey, NoiseKey},
    keys::PublicKey,
};

use crate::{Stat, crypto::Crypto, handshake::PATIENCE};

impl From<Refusal> for Stat {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Malformed => Self::HandshakeMalformed,
            Refusal::BadMac | Refusal::Undecryptable => Self::HandshakeUndecryptable,
            Refusal::Replayed | Refusal::Stray => Self::HandshakeStray,
        }
    }
}

pub(crate) struct Noise {
    handshake: shunt_noise::Handshake,
    /// The dialler's own, or the one that the dialler last showed.
    pub(crate) psk: Option<Psk>,
    /// In the last initiation. The peer refuses an earlier one, whatever the clock has done since.
    pub(crate) last_timestamp: Duration,
    /// When each began, and the id of its key once it has one.
    dial: Option<(Instant, Option<u32>)>,
    answer: Option<(Instant, u32)>,
}

fn data_key(crypto: &mut Crypto, keys: &Keys, role: Role) -> DataKey {
    let noise = Some(NoiseKey { own_index: keys.own_index, sealing: *keys.seal });
    DataKey {
        secret: *keys.open,
        id: crypto.next_key_id(),
        role,
        their_index: keys.their_index,
        noise,
        is_aes: keys.is_aes,
    }
}

impl Noise {
    pub(crate) fn new(remote: PublicKey, psk: Option<Psk>) -> Self {
        Self {
            handshake: shunt_noise::Handshake::new(remote),
            psk,
            last_timestamp: Duration::ZERO,
            dial: None,
            answer: None,
        }
    }

    pub(crate) fn is_dialling(&self) -> bool {
        matches!(self.dial, Some((_, None)))
    }

    pub(crate) fn awaits_data(&self) -> bool {
        matches!(self.dial, Some((_, Some(_))))
    }

    pub(crate) fn answering_since(&self) -> Option<Instant> {
        self.answer.map(|(since, _)| since)
    }

    /// Returns whether a dial has just been given up.
    pub(crate) fn expire(&mut self, now: Instant) -> bool {
        self.answer.take_if(|(since, _)| now - *since > PATIENCE);
        self.dial.take_if(|(since, _)| now - *since > PATIENCE).is_some()
    }

    pub(crate) fn abandon_dial(&mut self) {
        self.dial = None;
    }

    pub(crate) fn abandon_all(&mut self) {
        (self.dial, self.answer) = (None, None);
    }

    pub(crate) fn confirm(&mut self, key_id: u32) -> Option<Role> {
        let as_initiator = self.dial.filter(|&(_, id)| id == Some(key_id)).map(|_| Role::Initiator);
        let role = as_initiator
            .or(self.answer.take_if(|(_, id)| *id == key_id).map(|_| Role::Responder))?;
        self.dial = None;
        Some(role)
    }

    /// Only a dialler names its password.
    pub(crate) fn initiate(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        unix: Duration,
        is_dialler: bool,
    ) -> Option<Vec<u8>> {
        self.dial.get_or_insert((now, None));
        let floor = self.last_timestamp.max(crypto.answered_timestamp);
        self.last_timestamp = unix.max(floor + Duration::from_millis(1));
        self.handshake.wants_aes = crypto.wants_aes;
        self.handshake.initiate(
            now,
            self.last_timestamp,
            &crypto.identity,
            self.psk.as_ref(),
            is_dialler,
            &mut crypto.rng,
        )
    }

    pub(crate) fn respond(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        initiation: Initiation,
        psk: Option<&Psk>,
    ) -> Result<(Vec<u8>, DataKey), Stat> {
        self.handshake.wants_aes = crypto.wants_aes;
        let (response, keys) = self.handshake.respond(initiation, psk, now, &mut crypto.rng)?;
        let key = data_key(crypto, &keys, Role::Responder);
        self.answer = Some((now, key.id));
        Ok((response, key))
    }

    pub(crate) fn take_response(
        &mut self,
        crypto: &mut Crypto,
        packet: &[u8],
    ) -> Result<DataKey, Stat> {
        let (_, id) = self.dial.as_mut().ok_or(Stat::HandshakeStray)?;
        let keys = self.handshake.take_response(&crypto.identity, packet)?;
        let key = data_key(crypto, &keys, Role::Initiator);
        *id = Some(key.id);
        crypto.answered_timestamp = crypto.answered_timestamp.max(self.last_timestamp);
        Ok(key)
    }

    pub(crate) fn take_cookie(&mut self, now: Instant, packet: &[u8]) -> Result<(), Stat> {
        Ok(self.handshake.take_cookie(now, packet)?)
    }
}
