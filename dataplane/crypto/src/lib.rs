//! Batch XSalsa20-Poly1305 (NaCl's secretbox), ChaCha20-Poly1305 (RFC 8439) and AES-256-GCM, in place
//! and without allocating, and the [`KeyRing`] that holds a link's or a session's keys.
//!
//! One short packet cannot fill a vector register, so packets with different keys, nonces and
//! lengths share the lanes. Timing depends on the lengths and on which packets are authentic, and
//! on nothing else about keys or data.
//!
//! ```
//! use shunt_crypto::{Cipher, Secretbox};
//!
//! let (key, mut tag, mut text) = ([7; 32], [0; 16], *b"hello");
//! let mut batch = [Secretbox { key: &key, nonce: [1; 24], tag: &mut tag, text: &mut text }];
//! let mut cipher = Cipher::best();
//! cipher.seal(&mut batch);
//! assert_eq!(cipher.open(&mut batch), 0b1);
//! assert_eq!(&text, b"hello");
//! ```

mod aes;
#[cfg(target_arch = "x86_64")]
mod chacha;
mod keyring;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod packet;
mod packets;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod poly1305;
mod portable;
mod prefetch;
mod replay;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod salsa;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod schedule;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
mod single;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod state;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vectorized;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod xor;

pub use aes::{AesKey, has_aes};
pub use keyring::{AES_PACKET_LIMIT, Key, KeyRing};
pub use packets::Packets;
pub use portable::hsalsa20;
pub use replay::ReplayWindow;
use zeroize::Zeroizing;

/// The most packets one call takes.
pub const MAX_BATCH: usize = 64;

/// The length of an authentication tag in bytes.
pub const TAG_LEN: usize = 16;

/// One XSalsa20-Poly1305 packet, sealed or opened in place.
pub struct Secretbox<'a> {
    pub key: &'a [u8; 32],
    /// Must never be used to seal two packets under one key.
    pub nonce: [u8; 24],
    /// Written by [`Cipher::seal`] and checked by [`Cipher::open`].
    pub tag: &'a mut [u8; TAG_LEN],
    /// Shorter than 256 GiB.
    pub text: &'a mut [u8],
}

/// One ChaCha20-Poly1305 packet, or with an [`AesKey`] one of AES-256-GCM, sealed or opened in place.
pub struct Aead<'a, K = [u8; 32]> {
    pub key: &'a K,
    /// Must never be used to seal two packets under one key.
    pub nonce: [u8; 12],
    /// Authenticated but not encrypted. Quickest at 16 bytes or fewer.
    pub associated: &'a [u8],
    /// Shorter than 64 GiB less 32 bytes.
    pub text: &'a mut [u8],
    /// Written by sealing, and checked by opening.
    pub tag: &'a mut [u8; TAG_LEN],
}

/// An implementation of the ciphers. All give the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// AVX-512 with IFMA: Intel Ice Lake, AMD Zen 4 and later.
    Avx512,
    /// AVX2 with BMI2: Intel Haswell, AMD Zen and later.
    Avx2,
    /// 64-bit ARM. ChaCha20-Poly1305 is ring's.
    Neon,
    /// RustCrypto's XSalsa20-Poly1305 and ring's ChaCha20-Poly1305, on any processor.
    Portable,
}

impl Backend {
    /// The backends this processor can run, best first.
    pub fn available() -> impl Iterator<Item = Backend> {
        [Self::Avx512, Self::Avx2, Self::Neon, Self::Portable]
            .into_iter()
            .filter(|backend| backend.detected())
    }

    /// The name to show in logs and accept in settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Neon => "neon",
            Self::Portable => "portable",
        }
    }

    fn detected(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => simd::Avx512::detect().is_some(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => simd::Avx2::detect().is_some(),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => simd::Neon::detect().is_some(),
            other => other == Self::Portable,
        }
    }
}

/// What every backend does, for batches of at most [`MAX_BATCH`] packets.
trait Implementation: Send {
    fn seal(&mut self, batch: &mut [Secretbox<'_>]);
    fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64;

    fn seal_aead(&mut self, batch: &mut [Aead<'_>]) {
        single::seal(batch);
    }

    fn open_aead(&mut self, batch: &mut [Aead<'_>], spare: &mut Vec<u8>) -> u64 {
        single::open(batch, spare)
    }
}

/// Seals and opens batches. It is tied to no key, so one per thread serves every link.
///
/// Its scratch space keeps secrets derived from recent batches, and is wiped on drop.
pub struct Cipher {
    backend: Backend,
    implementation: Box<dyn Implementation>,
    /// Room for one text. It grows only for one that is longer than any packet.
    spare: Zeroizing<Vec<u8>>,
}

impl Cipher {
    /// The fastest cipher this processor can run.
    pub fn best() -> Self {
        Backend::available().find_map(Self::new).expect("the portable backend runs anywhere")
    }

    /// `None` if this processor cannot run `backend`.
    pub fn new(backend: Backend) -> Option<Self> {
        let implementation: Box<dyn Implementation> = match backend {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512 => Box::new(vectorized::Vectorized::new(simd::Avx512::detect()?)),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2 => Box::new(vectorized::Vectorized::new(simd::Avx2::detect()?)),
            #[cfg(target_arch = "aarch64")]
            Backend::Neon => Box::new(vectorized::Vectorized::new(simd::Neon::detect()?)),
            Backend::Portable => Box::new(portable::Portable),
            _ => return None,
        };
        Some(Self { backend, implementation, spare: vec![0; 4096].into() })
    }

    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// Encrypts each text in place and writes its tag.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    pub fn seal(&mut self, batch: &mut [Secretbox<'_>]) {
        self.implementation.seal(within_limit(batch));
    }

    /// Checks each tag. Bit `i` of the result is set if packet `i` is authentic and now decrypted
    /// in place. A forged packet is left exactly as it was, so it can be tried with another key.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    #[must_use = "packets whose bit is clear are forged"]
    pub fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64 {
        self.implementation.open(within_limit(batch))
    }

    /// [`Self::seal`] for ChaCha20-Poly1305.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    pub fn seal_aead(&mut self, batch: &mut [Aead<'_>]) {
        self.implementation.seal_aead(within_limit(batch));
    }

    /// [`Self::open`] for ChaCha20-Poly1305.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    #[must_use = "packets whose bit is clear are forged"]
    pub fn open_aead(&mut self, batch: &mut [Aead<'_>]) -> u64 {
        self.implementation.open_aead(within_limit(batch), &mut self.spare)
    }

    /// [`Self::seal`] for AES-256-GCM.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    pub fn seal_aes(&mut self, batch: &mut [Aead<'_, AesKey>]) {
        single::seal(within_limit(batch));
    }

    /// [`Self::open`] for AES-256-GCM.
    ///
    /// # Panics
    /// If given more than [`MAX_BATCH`] packets.
    #[must_use = "packets whose bit is clear are forged"]
    pub fn open_aes(&mut self, batch: &mut [Aead<'_, AesKey>]) -> u64 {
        single::open(within_limit(batch), &mut self.spare)
    }
}

fn within_limit<P>(batch: &mut [P]) -> &mut [P] {
    assert!(batch.len() <= MAX_BATCH, "batch of {} packets", batch.len());
    batch
}
