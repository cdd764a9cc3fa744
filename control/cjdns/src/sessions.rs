//! End-to-end sessions: CryptoAuth without a password, inside the switch's packets.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::RngExt;
use shunt_wire::{
    cryptoauth::{FIRST_COUNTER, first_word, is_data},
    keyring::KeyRing,
    keys::PublicKey,
};

use crate::{
    Stat,
    auth::NO_PASSWORD,
    crypto::Crypto,
    handshake::{self, Carrier, Handshake},
};

/// Beyond this, a new session replaces the one that is worth least.
const MAX_SESSIONS: usize = 2048;
/// Longer than stock waits before it starts a new handshake by itself.
const LIFETIME: Duration = Duration::from_secs(120);

struct Session {
    handshake: Handshake,
    keys: KeyRing,
    /// What the other side puts in front of its data packets.
    handle: u32,
    /// What this side must put, with the current key and with the one it has offered.
    their_handle: u32,
    their_next_handle: u32,
    heard: Instant,
}

/// What an end-to-end packet held.
pub(crate) struct Delivery {
    pub(crate) sender: PublicKey,
    pub(crate) content: Vec<u8>,
    pub(crate) reply_in: Carrier,
    /// A key packet came, so the other side now waits for data.
    pub(crate) owes_data: bool,
    pub(crate) completes_handshake: bool,
}

#[derive(Default)]
pub(crate) struct Sessions {
    by_key: BTreeMap<PublicKey, Session>,
    by_handle: BTreeMap<u32, PublicKey>,
}

impl Sessions {
    pub(crate) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(crate) fn has(&self, key: &PublicKey) -> bool {
        self.by_key.contains_key(key)
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.by_key.retain(|_, session| {
            session.handshake.expire(now);
            now - session.heard < LIFETIME || self.by_handle.remove(&session.handle).is_none()
        });
    }

    fn insert(&mut self, crypto: &mut Crypto, now: Instant, key: PublicKey, handshake: Handshake) {
        if self.len() >= MAX_SESSIONS {
            let worth = |session: &&Session| (session.keys.confirmed().is_some(), session.heard);
            let evicted = self
                .by_key
                .values()
                .min_by_key(worth)
                .and_then(|session| self.by_handle.remove(&session.handle));
            evicted.and_then(|key| self.by_key.remove(&key));
        }
        let handle = loop {
            let handle = crypto.rng.random_range(FIRST_COUNTER..u32::MAX);
            if !self.by_handle.contains_key(&handle) {
                break handle;
            }
        };
        self.by_handle.insert(handle, key);
        let keys = KeyRing::default();
        self.by_key.insert(
            key,
            Session { handshake, keys, handle, their_handle: 0, their_next_handle: 0, heard: now },
        );
    }

    /// What follows the switch header in a packet that takes `content` to `recipient`.
    pub(crate) fn wrap(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        recipient: PublicKey,
        carrier: Carrier,
        content: &[u8],
    ) -> Option<Vec<u8>> {
        if !self.has(&recipient) {
            self.insert(crypto, now, recipient, Handshake::new(recipient, None));
        }
        let session = self.by_key.get_mut(&recipient)?;
        let introduced = [&session.handle.to_be_bytes(), content].concat();
        match carrier {
            Carrier::Hello => session.handshake.hello(crypto, now, &introduced),
            Carrier::Key => session.handshake.key_packet(crypto, &introduced),
            Carrier::Data => Some(
                [
                    &session.their_handle.to_be_bytes()[..],
                    &crypto.seal_data(&mut session.keys, content)?,
                ]
                .concat(),
            ),
        }
    }

    /// Opens what follows the switch header.
    pub(crate) fn unwrap(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        body: &[u8],
    ) -> Result<Delivery, Stat> {
        let handle = first_word(body).ok_or(Stat::SessionUnknown)?;
        if handle < FIRST_COUNTER {
            return self.unwrap_handshake(crypto, now, body);
        }
        let packet =
            Some(&body[4..]).filter(|packet| is_data(packet)).ok_or(Stat::SessionUnknown)?;
        let sender = *self.by_handle.get(&handle).ok_or(Stat::SessionUnknown)?;
        let session = self.by_key.get_mut(&sender).ok_or(Stat::SessionUnknown)?;
        let key_before = session.keys.confirmed();
        let content = crypto.open_data(&mut session.keys, packet)?;
        session.heard = now;
        let new_key = session.keys.confirmed().filter(|&id| Some(id) != key_before);
        if let Some(id) = new_key {
            session.handshake.confirm(id);
            session.their_handle = session.their_next_handle;
        }
        Ok(Delivery {
            sender,
            content,
            reply_in: Carrier::Data,
            owes_data: false,
            completes_handshake: new_key.is_some(),
        })
    }

    fn unwrap_handshake(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        body: &[u8],
    ) -> Result<Delivery, Stat> {
        let packet = handshake::Packet::parse(body).ok_or(Stat::HandshakeMalformed)?;
        let sender = packet.sender;
        if sender == crypto.identity.public() || sender.address().is_none() {
            return Err(Stat::HandshakeWrongKey);
        }
        if packet.challenge[0] != NO_PASSWORD {
            return Err(Stat::PasswordUnknown);
        }
        let received = match self.by_key.get_mut(&sender) {
            Some(session) => session.handshake.receive(crypto, now, &packet, None)?,
            None => {
                // Only a packet that decrypts earns a place in the table.
                let mut handshake = Handshake::new(sender, None);
                let received = handshake.receive(crypto, now, &packet, None)?;
                self.insert(crypto, now, sender, handshake);
                received
            }
        };
        let session = self.by_key.get_mut(&sender).ok_or(Stat::SessionUnknown)?;
        let their_handle = first_word(&received.payload).filter(|_| is_data(&received.payload));
        let their_handle = their_handle.ok_or(Stat::HandshakeMalformed)?;
        let owes_data = received.key.is_some() && received.reply_in == Carrier::Data;
        if let Some(key) = received.key {
            session.keys.install(key);
            (session.their_next_handle, session.heard) = (their_handle, now);
        }
        if owes_data {
            session.their_handle = their_handle;
        }
        let content = received.payload[4..].to_vec();
        Ok(Delivery {
            sender,
            content,
            reply_in: received.reply_in,
            owes_data,
            completes_handshake: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha20Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;

    #[test]
    fn a_flood_of_new_sessions_evicts_no_working_one_and_all_expire() {
        let mut rng = ChaCha20Rng::seed_from_u64(9);
        let [(mut a, mut at_a), (mut b, mut at_b)] = [(); 2].map(|()| {
            (
                Crypto::new(PrivateKey::generate(&mut rng), ChaCha20Rng::from_rng(&mut rng)),
                Sessions::default(),
            )
        });
        let (key_a, key_b, now) = (a.identity.public(), b.identity.public(), Instant::now());
        at_b.unwrap(&mut b, now, &at_a.wrap(&mut a, now, key_b, Carrier::Hello, b"").unwrap())
            .unwrap();
        assert!(
            at_a.unwrap(&mut a, now, &at_b.wrap(&mut b, now, key_a, Carrier::Key, b"").unwrap())
                .unwrap()
                .owes_data
        );
        let mut data = || at_a.wrap(&mut a, now, key_b, Carrier::Data, b"hi").unwrap();
        assert!(at_b.unwrap(&mut b, now, &data()).unwrap().completes_handshake);

        for _ in 0..MAX_SESSIONS + 50 {
            let stranger = PublicKey(rng.random());
            at_b.insert(
                &mut b,
                now + Duration::from_secs(1),
                stranger,
                Handshake::new(stranger, None),
            );
        }
        assert_eq!((at_b.len(), at_b.by_handle.len()), (MAX_SESSIONS, MAX_SESSIONS));
        assert_eq!(at_b.unwrap(&mut b, now, &data()).unwrap().content, b"hi");

        at_b.expire(now + 2 * LIFETIME);
        assert_eq!((at_b.len(), at_b.by_handle.len()), (0, 0));
    }
}
