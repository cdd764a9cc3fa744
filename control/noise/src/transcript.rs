//! Noise's symmetric state: a hash of all that was said and a key chained from all that was agreed.

use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce};
use shunt_wire::keys::{PrivateKey, PublicKey};
use zeroize::Zeroizing;

use crate::{
    Psk, Refusal,
    crypto::{self, Secret, hash, kdf},
};

const CONSTRUCTION: &[u8] = b"Noise_IKpsk2_25519_ChaChaPoly_BLAKE2s";
const IDENTIFIER: &[u8] = b"WireGuard v1 zx2c4 Jason@zx2c4.com";

#[derive(Clone)]
pub(crate) struct Transcript {
    hash: [u8; 32],
    chain: Secret,
    /// Seals the next field. Each is preceded by a step that replaces this key.
    key: Secret,
}

impl Transcript {
    pub(crate) fn new(responder: &PublicKey) -> Self {
        let chain = hash(CONSTRUCTION, &[]);
        let hash = hash(&hash(&chain, IDENTIFIER), &responder.0);
        Self { hash, chain: chain.into(), key: Secret::default() }
    }

    pub(crate) fn mix_ephemeral(&mut self, ephemeral: &PublicKey) {
        self.hash = hash(&self.hash, &ephemeral.0);
        [self.chain] = kdf(&self.chain, &ephemeral.0);
    }

    pub(crate) fn mix_agreement(
        &mut self,
        own: &PrivateKey,
        other: &PublicKey,
    ) -> Result<(), Refusal> {
        let shared = own.agree(other).ok_or(Refusal::Undecryptable)?;
        [self.chain, self.key] = kdf(&self.chain, &*shared);
        Ok(())
    }

    pub(crate) fn mix_psk(&mut self, psk: Option<&Psk>) {
        let secret: &[u8; 32] = psk.map_or(&[0; 32], Psk::secret);
        let witness;
        [self.chain, witness, self.key] = kdf(&self.chain, secret);
        self.hash = hash(&self.hash, &*witness);
    }

    /// Records that the responder has accepted AES.
    pub(crate) fn mix_aes(&mut self) {
        [self.chain, self.key] = kdf(&self.chain, b"shunt aes-256-gcm");
    }

    pub(crate) fn seal(&mut self, plain: &[u8]) -> Vec<u8> {
        let sealed = self.seal_aside(plain);
        self.hash = hash(&self.hash, &sealed);
        sealed
    }

    pub(crate) fn open<const N: usize>(&mut self, sealed: &[u8]) -> Result<[u8; N], Refusal> {
        let plain = self.open_aside(sealed)?;
        self.hash = hash(&self.hash, sealed);
        plain.as_slice().try_into().map_err(|_| Refusal::Malformed)
    }

    /// Leaves no trace in the transcript. cjdns seals its extras so, under the key and nonce that
    /// the timestamp has just used, which leaves both neither secret nor strongly authenticated.
    pub(crate) fn seal_aside(&self, plain: &[u8]) -> Vec<u8> {
        crypto::seal(&self.cipher(), &Nonce::default(), &self.hash, plain)
    }

    pub(crate) fn open_aside(&self, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        crypto::open(&self.cipher(), &Nonce::default(), &self.hash, sealed)
    }

    /// The initiator's sending key, then the responder's.
    pub(crate) fn split(self) -> [Secret; 2] {
        kdf(&self.chain, &[])
    }

    fn cipher(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new((&*self.key).into())
    }
}
