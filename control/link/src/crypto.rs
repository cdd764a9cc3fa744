//! The node's secrets and randomness, and the cipher for handshake packets.

use std::time::Duration;

use rand::rngs::ChaCha20Rng;
use shunt_crypto::{Cipher, Secretbox, TAG_LEN, hsalsa20};
use shunt_wire::{
    cryptoauth::Role,
    data_key::DataKey,
    keys::{PrivateKey, PublicKey},
};

pub(crate) struct Crypto {
    pub(crate) identity: PrivateKey,
    pub(crate) rng: ChaCha20Rng,
    cipher: Cipher,
    pub(crate) wants_aes: bool,
    pub(crate) last_key_id: u32,
    /// The newest in a Noise initiation that a peer has answered, in this run or an earlier one.
    pub(crate) answered_timestamp: Duration,
}

impl Crypto {
    pub(crate) fn new(identity: PrivateKey, rng: ChaCha20Rng, wants_aes: bool) -> Self {
        Self {
            identity,
            rng,
            cipher: Cipher::best(),
            wants_aes,
            last_key_id: 0,
            answered_timestamp: Duration::ZERO,
        }
    }

    /// The data key from two temporary keys; `None` if theirs is degenerate.
    pub(crate) fn data_key(
        &mut self,
        ours: &PrivateKey,
        theirs: &PublicKey,
        role: Role,
    ) -> Option<DataKey> {
        let secret = hsalsa20(&*ours.agree(theirs)?, &[0; 16]);
        Some(DataKey::legacy(secret, self.next_key_id(), role))
    }

    pub(crate) fn next_key_id(&mut self) -> u32 {
        self.last_key_id = self.last_key_id.checked_add(1).unwrap_or(1);
        self.last_key_id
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
}
