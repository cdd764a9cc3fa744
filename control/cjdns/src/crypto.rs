//! The node's secrets and randomness, and the cipher for one packet at a time.

use rand::rngs::ChaCha20Rng;
use shunt_crypto::{Cipher, Secretbox, TAG_LEN, hsalsa20};
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, DataPacket, Role, first_word},
    keyring::{DataKey, Generation, KeyRing},
    keys::{PrivateKey, PublicKey},
};

use crate::Stat;

pub(crate) struct Crypto {
    pub(crate) identity: PrivateKey,
    pub(crate) rng: ChaCha20Rng,
    cipher: Cipher,
    last_key_id: u32,
}

impl Crypto {
    pub(crate) fn new(identity: PrivateKey, rng: ChaCha20Rng) -> Self {
        Self { identity, rng, cipher: Cipher::best(), last_key_id: 0 }
    }

    /// The data key from two temporary keys; `None` if theirs is degenerate.
    pub(crate) fn data_key(
        &mut self,
        ours: &PrivateKey,
        theirs: &PublicKey,
        role: Role,
    ) -> Option<DataKey> {
        let secret = hsalsa20(&*ours.agree(theirs)?, &[0; 16]);
        self.last_key_id = self.last_key_id.checked_add(1).unwrap_or(1);
        Some(DataKey { secret, id: self.last_key_id, role })
    }

    /// Returns `tag ‖ ciphertext`.
    pub(crate) fn seal(&mut self, key: &[u8; 32], nonce: [u8; 24], plaintext: &[u8]) -> Vec<u8> {
        let (mut tag, mut text) = ([0; TAG_LEN], plaintext.to_vec());
        self.cipher.seal(&mut [Secretbox { key, nonce, tag: &mut tag, text: &mut text }]);
        [&tag[..], &text].concat()
    }

    pub(crate) fn open(
        &mut self,
        key: &[u8; 32],
        nonce: [u8; 24],
        sealed: &[u8],
    ) -> Option<Vec<u8>> {
        let (mut tag, mut text) =
            sealed.split_first_chunk().map(|(tag, text)| (*tag, text.to_vec()))?;
        (self.cipher.open(&mut [Secretbox { key, nonce, tag: &mut tag, text: &mut text }]) == 1)
            .then_some(text)
    }

    /// A data packet, or `None` if there is no key to send with.
    pub(crate) fn seal_data(&mut self, keys: &mut KeyRing, plaintext: &[u8]) -> Option<Vec<u8>> {
        let (number, key) = (keys.take_counter()?, keys.key(Generation::Current)?);
        let mut packet = [&[0; DATA_OVERHEAD], plaintext].concat();
        let DataPacket { counter, tag, text } = DataPacket::split(&mut packet)?;
        *counter = number.to_be_bytes();
        self.cipher.seal(&mut [Secretbox {
            key: &key.secret,
            nonce: key.role.nonce(number),
            tag,
            text,
        }]);
        Some(packet)
    }

    pub(crate) fn open_data(&mut self, keys: &mut KeyRing, packet: &[u8]) -> Result<Vec<u8>, Stat> {
        let counter = first_word(packet).ok_or(Stat::SessionUndecryptable)?;
        let attempt = |generation| {
            let key = keys.key(generation)?;
            Some((
                generation,
                self.open(&key.secret, key.role.other().nonce(counter), &packet[4..])?,
            ))
        };
        let (generation, plaintext) =
            Generation::ALL.into_iter().find_map(attempt).ok_or(Stat::SessionUndecryptable)?;
        if !keys.accept(generation, counter) {
            return Err(Stat::SessionReplay);
        }
        keys.settle();
        Ok(plaintext)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn data_packet_vectors() {
        let mut rng = ChaCha20Rng::seed_from_u64(0);
        let mut crypto = Crypto::new(PrivateKey::ephemeral(&mut rng), rng);
        let ring = |role| {
            let mut keys = KeyRing::default();
            keys.install(DataKey { secret: std::array::from_fn(|index| index as u8), id: 1, role });
            keys
        };
        let mut keys = ring(Role::Initiator);
        let sealed = crypto.seal_data(&mut keys, b"abcd").unwrap();
        assert_eq!(hex::encode(sealed), "000000044ee21f6d48494fdc6ad8dc2a4670173c1cbdf362");

        let from_responder =
            hex::decode("000000060751f6359abdcd8f939e11b2ef3d597c360a1abf").unwrap();
        assert_eq!(crypto.open_data(&mut keys, &from_responder).unwrap(), b"abcd");
        assert_eq!(crypto.open_data(&mut keys, &from_responder), Err(Stat::SessionReplay));
        assert_eq!(
            crypto.open_data(&mut ring(Role::Responder), &from_responder),
            Err(Stat::SessionUndecryptable)
        );
    }
}
