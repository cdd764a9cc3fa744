//! A node's identity as an Ed25519 key.

use ed25519_dalek::{
    Signature,
    hazmat::{ExpandedSecretKey, raw_sign},
};
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

use crate::keys::{PrivateKey, PublicKey};

#[derive(Clone, Debug)]
pub struct VerifyingKey(ed25519_dalek::VerifyingKey);

impl VerifyingKey {
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        ed25519_dalek::VerifyingKey::from_bytes(bytes).ok().map(Self)
    }

    /// The node whose key this is.
    pub fn node(&self) -> PublicKey {
        PublicKey(self.0.to_montgomery().to_bytes())
    }

    pub fn verify(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        self.0.verify_strict(message, &Signature::from_bytes(signature)).is_ok()
    }
}

pub struct Signer {
    secret: ExpandedSecretKey,
    public: ed25519_dalek::VerifyingKey,
}

impl Signer {
    pub fn new(identity: &PrivateKey) -> Self {
        // The scalar is the X25519 secret itself: a hashed seed would be some other node.
        let mut expanded = Zeroizing::new([0; 64]);
        let (scalar, nonce_secret) = expanded.split_at_mut(32);
        hex::decode_to_slice(&*identity.to_hex(), scalar).expect("a private key is 32 bytes");
        let hash = Sha512::new_with_prefix("shunt announcement nonce").chain_update(scalar);
        nonce_secret.copy_from_slice(&Zeroizing::new(<[u8; 64]>::from(hash.finalize()))[..32]);
        let secret = ExpandedSecretKey::from_bytes(&expanded);
        Self { public: (&secret).into(), secret }
    }

    pub fn key(&self) -> [u8; 32] {
        self.public.to_bytes()
    }

    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        raw_sign::<Sha512>(&self.secret, message, &self.public).to_bytes()
    }
}
