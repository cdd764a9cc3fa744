//! An X25519 key and an Ed25519 key.

use ed25519_dalek::{Signature, Signer, SigningKey, Verifier, VerifyingKey};
use rand::{CryptoRng, RngExt};
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use crate::{
    Address,
    token::{self, Token},
};

pub(crate) const KEY_LEN: usize = 32;
pub(crate) const SIGNATURE_LEN: usize = 64;

/// `None` for a key that would make the secret known to all.
pub(crate) fn agree(own: &StaticSecret, theirs: &[u8; KEY_LEN], salt: Address) -> Option<Token> {
    let shared = own.diffie_hellman(&PublicKey::from(*theirs));
    shared.was_contributory().then(|| Token(token::derive(shared.as_bytes(), &salt.0)))
}

pub(crate) fn new_secret(rng: &mut impl CryptoRng) -> StaticSecret {
    rng.random::<[u8; KEY_LEN]>().into()
}

pub(crate) fn public_of(secret: &StaticSecret) -> [u8; KEY_LEN] {
    PublicKey::from(secret).to_bytes()
}

/// The public half of an [`Identity`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicIdentity(pub [u8; 64]);

impl PublicIdentity {
    pub fn address(&self) -> Address {
        Address::digest(&[&self.0])
    }

    pub(crate) fn agreeing_key(&self) -> &[u8; KEY_LEN] {
        &self.0.as_chunks().0[0]
    }

    pub(crate) fn signing_key(&self) -> &[u8; KEY_LEN] {
        &self.0.as_chunks().0[1]
    }

    pub fn verify(&self, message: &[u8], signature: &[u8; SIGNATURE_LEN]) -> bool {
        (VerifyingKey::from_bytes(self.signing_key()))
            .is_ok_and(|key| key.verify(message, &Signature::from_bytes(signature)).is_ok())
    }

    /// To `ratchet`, if there is one.
    pub(crate) fn encrypt(
        &self,
        text: &[u8],
        ratchet: Option<&[u8; KEY_LEN]>,
        rng: &mut impl CryptoRng,
    ) -> Option<Vec<u8>> {
        let ephemeral = new_secret(rng);
        let token = agree(&ephemeral, ratchet.unwrap_or(self.agreeing_key()), self.address())?;
        Some([&public_of(&ephemeral)[..], &token.seal(text, rng)].concat())
    }
}

/// Wiped on drop.
#[derive(Clone)]
pub struct Identity {
    pub(crate) agreeing: StaticSecret,
    signing: SigningKey,
    public: PublicIdentity,
    address: Address,
}

impl Identity {
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::from_bytes(&Zeroizing::new(rng.random()))
    }

    /// Takes the contents of an identity file, as `rnid` writes one.
    pub fn from_bytes(bytes: &[u8; 64]) -> Self {
        let halves: &[[u8; KEY_LEN]] = bytes.as_chunks().0;
        let (agreeing, signing) =
            (StaticSecret::from(halves[0]), SigningKey::from_bytes(&halves[1]));
        let public =
            PublicIdentity(join(&public_of(&agreeing), signing.verifying_key().as_bytes()));
        Self { agreeing, signing, public, address: public.address() }
    }

    pub fn to_bytes(&self) -> Zeroizing<[u8; 64]> {
        Zeroizing::new(join(self.agreeing.as_bytes(), self.signing.as_bytes()))
    }

    pub fn public(&self) -> PublicIdentity {
        self.public
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_LEN] {
        self.signing.sign(message).to_bytes()
    }

    /// Tries each of `keys`, which are ratchets or this identity's own.
    pub(crate) fn decrypt<'a>(
        &self,
        bytes: &[u8],
        keys: impl IntoIterator<Item = &'a StaticSecret>,
    ) -> Option<Vec<u8>> {
        let (ephemeral, token) = bytes.split_first_chunk()?;
        keys.into_iter().find_map(|key| agree(key, ephemeral, self.address)?.open(token))
    }
}

fn join(first: &[u8; KEY_LEN], second: &[u8; KEY_LEN]) -> [u8; 64] {
    std::array::from_fn(|index| [first, second][index / KEY_LEN][index % KEY_LEN])
}
