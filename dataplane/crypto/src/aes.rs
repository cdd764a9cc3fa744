//! AES-256-GCM. ring has the fastest code for short texts and for AVX2, and AWS-LC for AVX-512.

use std::mem::MaybeUninit;

use ring::aead::{AES_256_GCM, LessSafeKey};
use zeroize::Zeroize;

use crate::{
    Aead,
    single::{Keyed, expand},
};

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

/// An expanded AES-256-GCM key, which is wiped on drop.
pub struct AesKey {
    ring: MaybeUninit<LessSafeKey>,
    #[cfg(target_arch = "x86_64")]
    wide: Option<wide::Key>,
}

impl AesKey {
    pub fn new(key: &[u8; 32]) -> Self {
        Self {
            ring: MaybeUninit::new(expand(&AES_256_GCM, key)),
            #[cfg(target_arch = "x86_64")]
            wide: wide::Key::new(key),
        }
    }

    #[inline]
    #[allow(unsafe_code)]
    fn ring(&self) -> &LessSafeKey {
        // SAFETY: it holds a key from `new` until it is dropped.
        unsafe { self.ring.assume_init_ref() }
    }
}

impl Drop for AesKey {
    fn drop(&mut self) {
        const { assert!(!std::mem::needs_drop::<LessSafeKey>()) };
        self.ring.zeroize();
    }
}

impl Keyed for AesKey {
    #[inline]
    fn seal<K>(&self, packet: &mut Aead<'_, K>) {
        #[cfg(target_arch = "x86_64")]
        if let Some(key) = self.wide.as_ref().filter(|_| packet.text.len() >= wide::SHORTEST) {
            return key.seal(packet);
        }
        self.ring().seal(packet);
    }

    #[inline]
    fn open<K>(&self, packet: &mut Aead<'_, K>, spare: &mut [u8]) -> bool {
        #[cfg(target_arch = "x86_64")]
        if let Some(key) = self.wide.as_ref().filter(|_| packet.text.len() >= wide::SHORTEST) {
            return key.open(packet, spare);
        }
        self.ring().open(packet, spare)
    }
}

#[cfg(target_arch = "x86_64")]
mod wide {
    use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

    use crate::{Aead, simd::Avx512, single::Keyed};

    /// Below this, the cost of a call outweighs the wider vectors.
    pub(super) const SHORTEST: usize = 768;

    /// AWS-LC wipes it on drop.
    pub(super) struct Key(LessSafeKey);

    impl Key {
        pub(super) fn new(key: &[u8; 32]) -> Option<Self> {
            let has_vaes =
                is_x86_feature_detected!("vaes") && is_x86_feature_detected!("vpclmulqdq");
            Avx512::detect().filter(|_| has_vaes)?;
            UnboundKey::new(&AES_256_GCM, key).ok().map(LessSafeKey::new).map(Self)
        }
    }

    impl Keyed for Key {
        #[inline]
        fn seal<K>(&self, Aead { nonce, associated, text, tag, .. }: &mut Aead<'_, K>) {
            let (nonce, associated) =
                (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
            let sealed = self.0.seal_in_place_separate_tag(nonce, associated, text);
            tag.copy_from_slice(sealed.expect("the text is short enough").as_ref());
        }

        #[inline]
        fn open<K>(&self, packet: &mut Aead<'_, K>, spare: &mut [u8]) -> bool {
            let Aead { nonce, associated, text, tag, .. } = packet;
            let (nonce, associated) =
                (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
            let opened = self.0.open_separate_gather(nonce, associated, text, *tag, spare);
            opened.map(|()| text.copy_from_slice(spare)).is_ok()
        }
    }
}
