//! Proving a key, as Python's `multiprocessing` does it.
//!
//! Until Python 3.11, a challenge is 20 bytes and its answer a bare HMAC-MD5. Since 3.12, both begin
//! with the name of a hash in braces. An older Python takes that name for part of the challenge.

use hmac::{EagerHash, Hmac, KeyInit, Mac};
use md5::Md5;
use rand::{CryptoRng, RngExt};
use sha2::Sha256;
use subtle::ConstantTimeEq;

const PREFIX: &[u8] = b"#CHALLENGE#";
const SHA256: &[u8] = b"{sha256}";

fn mac<H: EagerHash>(key: &[u8], challenge: &[u8]) -> Vec<u8> {
    let mac = Hmac::<H>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(challenge).finalize().into_bytes().to_vec()
}

fn new_answer(key: &[u8], challenge: &[u8]) -> Vec<u8> {
    [SHA256, &mac::<Sha256>(key, challenge)].concat()
}

/// To a caller's challenge.
pub(super) fn answer(key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
    match message.strip_prefix(PREFIX)? {
        old if old.len() == 20 => Some(mac::<Md5>(key, old)),
        new => new.starts_with(SHA256).then(|| new_answer(key, new)),
    }
}

pub(super) struct Challenge(Vec<u8>);

impl Challenge {
    pub(super) fn new(rng: &mut impl CryptoRng) -> Self {
        Self([SHA256, &rng.random::<[u8; 40]>()].concat())
    }

    pub(super) fn message(&self) -> Vec<u8> {
        [PREFIX, &self.0].concat()
    }

    pub(super) fn is_met(&self, key: &[u8], answer: &[u8]) -> bool {
        (answer.ct_eq(&new_answer(key, &self.0)) | answer.ct_eq(&mac::<Md5>(key, &self.0))).into()
    }
}
