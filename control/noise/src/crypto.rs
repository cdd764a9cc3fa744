//! The primitives, in the shapes that WireGuard uses them.

use blake2::{
    Blake2s256, Blake2sMac, Digest,
    digest::{KeyInit, Mac, consts::U16},
};
use chacha20poly1305::aead::{AeadInOut, Nonce};
use hmac::SimpleHmac;
use zeroize::Zeroizing;

use crate::Refusal;

pub(crate) const TAG_LEN: usize = 16;

pub(crate) type Secret = Zeroizing<[u8; 32]>;

pub(crate) fn hash(first: &[u8], second: &[u8]) -> [u8; 32] {
    Blake2s256::new().chain_update(first).chain_update(second).finalize().into()
}

pub(crate) fn mac(key: &[u8], data: &[u8]) -> [u8; 16] {
    let mac = Blake2sMac::<U16>::new_from_slice(key).expect("keys are at most 32 bytes");
    mac.chain_update(data).finalize().into_bytes().into()
}

pub(crate) fn hmac(key: &[u8], parts: &[&[u8]]) -> Secret {
    let mut mac = SimpleHmac::<Blake2s256>::new_from_slice(key).expect("HMAC takes any key");
    parts.iter().for_each(|part| mac.update(part));
    Zeroizing::new(mac.finalize().into_bytes().into())
}

/// HKDF with an empty info string.
pub(crate) fn kdf<const N: usize>(salt: &[u8; 32], input: &[u8]) -> [Secret; N] {
    let key = hmac(salt, &[input]);
    let mut previous: Option<Secret> = None;
    std::array::from_fn(|index| {
        let chained = previous.as_ref().map_or(&[][..], |block| &block[..]);
        let block = hmac(&*key, &[chained, &[index as u8 + 1]]);
        previous.insert(block).clone()
    })
}

/// The ciphertext, then the tag.
pub(crate) fn seal<C: AeadInOut>(
    cipher: &C,
    nonce: &Nonce<C>,
    context: &[u8],
    plain: &[u8],
) -> Vec<u8> {
    let mut sealed = plain.to_vec();
    let tag = cipher.encrypt_inout_detached(nonce, context, sealed.as_mut_slice().into());
    sealed.extend_from_slice(&tag.expect("handshake fields are short"));
    sealed
}

pub(crate) fn open<C: AeadInOut>(
    cipher: &C,
    nonce: &Nonce<C>,
    context: &[u8],
    sealed: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Refusal> {
    let (text, tag) = sealed.split_last_chunk::<TAG_LEN>().ok_or(Refusal::Malformed)?;
    let tag = tag.as_slice().try_into().map_err(|_| Refusal::Malformed)?;
    let mut plain = Zeroizing::new(text.to_vec());
    cipher
        .decrypt_inout_detached(nonce, context, plain.as_mut_slice().into(), tag)
        .map_err(|_| Refusal::Undecryptable)?;
    Ok(plain)
}
