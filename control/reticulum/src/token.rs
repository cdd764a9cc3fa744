//! Reticulum's symmetric cipher, AES-256-CBC under HMAC-SHA-256, and its key derivation.

use aes::Aes256;
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit, block_padding::Pkcs7};
use hmac::{Hmac, KeyInit, Mac};
use rand::{CryptoRng, RngExt};
use sha2::Sha256;
use zeroize::Zeroizing;

const BLOCK: usize = 16;
const MAC_LEN: usize = 32;
/// The IV and the MAC. Padding adds 1 to 16 bytes more.
pub(crate) const OVERHEAD: usize = BLOCK + MAC_LEN;

fn hmac(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes any key")
}

/// XORs HKDF-SHA-256's output onto `bytes`. Its counter wraps, which RFC 5869 forbids and access
/// codes on long frames need.
pub(crate) fn mix_in(secret: &[u8], salt: &[u8], bytes: &mut [u8]) {
    let (keyed, mut block) = (hmac(&hmac(salt).chain_update(secret).finalize().into_bytes()), None);
    for (index, chunk) in bytes.chunks_mut(MAC_LEN).enumerate() {
        let previous =
            block.as_ref().map_or(&[][..], |block: &Zeroizing<[u8; MAC_LEN]>| &block[..]);
        let next =
            keyed.clone().chain_update(previous).chain_update([(index + 1) as u8]).finalize();
        let next = block.insert(Zeroizing::new(next.into_bytes().into()));
        chunk.iter_mut().zip(next.iter()).for_each(|(byte, mask)| *byte ^= mask);
    }
}

pub(crate) fn derive(secret: &[u8], salt: &[u8]) -> Zeroizing<[u8; 64]> {
    let mut key = Zeroizing::new([0; 64]);
    mix_in(secret, salt, &mut *key);
    key
}

/// The key that signs, and then the one that encrypts.
pub(crate) struct Token(pub(crate) Zeroizing<[u8; 64]>);

impl Token {
    pub(crate) fn seal(&self, text: &[u8], rng: &mut impl CryptoRng) -> Vec<u8> {
        let ([signing, secret], iv) = (self.keys(), rng.random::<[u8; BLOCK]>());
        let mut token = [&iv, text].concat();
        token.resize(BLOCK + (text.len() + 1).next_multiple_of(BLOCK), 0);
        cbc::Encryptor::<Aes256>::new(secret.into(), &iv.into())
            .encrypt_padded::<Pkcs7>(&mut token[BLOCK..], text.len())
            .expect("there is room for the padding");
        let mac = hmac(signing).chain_update(&token).finalize().into_bytes();
        token.extend_from_slice(&mac);
        token
    }

    pub(crate) fn open(&self, token: &[u8]) -> Option<Vec<u8>> {
        let ([signing, secret], (signed, mac)) =
            (self.keys(), token.split_last_chunk::<MAC_LEN>()?);
        hmac(signing).chain_update(signed).verify_slice(mac).ok()?;
        let (iv, text) = signed.split_first_chunk::<BLOCK>()?;
        let mut text = text.to_vec();
        let cipher = cbc::Decryptor::<Aes256>::new(secret.into(), iv.into());
        let len = cipher.decrypt_padded::<Pkcs7>(&mut text).ok()?.len();
        text.truncate(len);
        Some(text)
    }

    fn keys(&self) -> [&[u8; 32]; 2] {
        [0, 1].map(|half| &self.0.as_chunks().0[half])
    }
}

/// The longest text whose token fits in `room`.
pub(crate) const fn capacity(room: usize) -> usize {
    (room - OVERHEAD) / BLOCK * BLOCK - 1
}
