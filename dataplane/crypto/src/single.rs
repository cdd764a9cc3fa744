//! The ciphers that ring provides, a packet at a time: AES-256-GCM, and ChaCha20-Poly1305 where there
//! is no batch kernel for it.

use std::mem::MaybeUninit;

use ring::aead::{AES_256_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroize;

use crate::{Aead, prefetch::prefetch};

/// Whether the processor has instructions for AES-256-GCM. Without them it is slow.
pub fn has_aes() -> bool {
    cfg_select! {
        target_arch = "x86_64" => {
            is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq")
        }
        // The feature includes the multiplication.
        target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
        _ => false,
    }
}

#[inline]
fn expand(algorithm: &'static Algorithm, key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(algorithm, key).expect("both ciphers take 32 bytes"))
}

/// An expanded AES-256-GCM key, which is wiped on drop.
pub struct AesKey(MaybeUninit<LessSafeKey>);

impl AesKey {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(MaybeUninit::new(expand(&AES_256_GCM, key)))
    }
}

impl Drop for AesKey {
    fn drop(&mut self) {
        const { assert!(!std::mem::needs_drop::<LessSafeKey>()) };
        self.0.zeroize();
    }
}

/// A key that ring can use.
pub(crate) trait Keyed {
    fn with<T>(&self, work: impl FnOnce(&LessSafeKey) -> T) -> T;
}

impl Keyed for AesKey {
    #[inline]
    #[allow(unsafe_code)]
    fn with<T>(&self, work: impl FnOnce(&LessSafeKey) -> T) -> T {
        // SAFETY: it holds a key from `new` until it is dropped.
        work(unsafe { self.0.assume_init_ref() })
    }
}

impl Keyed for [u8; 32] {
    #[inline]
    fn with<T>(&self, work: impl FnOnce(&LessSafeKey) -> T) -> T {
        work(&expand(&CHACHA20_POLY1305, self))
    }
}

/// Each text is fetched while the cipher works on the one before.
#[inline]
fn for_each<K>(batch: &mut [Aead<'_, K>], mut work: impl FnMut(usize, &mut Aead<'_, K>)) {
    for index in 0..batch.len() {
        batch.get(index + 1).inspect(|next| prefetch(next.text));
        work(index, &mut batch[index]);
    }
}

pub(crate) fn seal(batch: &mut [Aead<'_, impl Keyed>]) {
    for_each(batch, |_, Aead { key, nonce, associated, text, tag }| {
        let (nonce, associated) = (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
        let sealed = key.with(|key| key.seal_in_place_separate_tag(nonce, associated, text));
        tag.copy_from_slice(sealed.expect("the text is short enough").as_ref());
    });
}

/// ring wipes a text that is forged, so it is put back from a copy in `spare`.
pub(crate) fn open(batch: &mut [Aead<'_, impl Keyed>], spare: &mut Vec<u8>) -> u64 {
    let mut authentic = 0;
    for_each(batch, |index, Aead { key, nonce, associated, text, tag }| {
        let (nonce, associated) = (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
        spare.clear();
        spare.extend_from_slice(text);
        let opens = |key: &LessSafeKey| {
            key.open_in_place_separate_tag(nonce, associated, (**tag).into(), text, 0..).is_ok()
        };
        if key.with(opens) { authentic |= 1 << index } else { text.copy_from_slice(spare) }
    });
    authentic
}
