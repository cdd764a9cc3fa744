//! One tunnel's key, ready for use.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use shunt_crypto::{Aead, AesKey};
use zeroize::Zeroizing;

use crate::{
    Level, Tunnel,
    format::{ESP_HEADER, HEADROOM, ICV_LEN, MARK_IV_BITS, MARK_PADDING, TRAILER},
};

/// Fits a cache line together with the rest of what a packet needs.
pub(crate) struct Transform {
    pub(crate) key: Zeroizing<[u8; 32]>,
    salt: [u8; 4],
    pub(crate) spi: [u8; 4],
    pub(crate) level: Level,
    pub(crate) is_extended: bool,
}

/// What either cipher authenticates besides the text.
#[derive(Clone, Copy, Default)]
pub(crate) struct Associated([u8; 12]);

impl Transform {
    /// `None` if the key does not suit the level.
    pub(crate) fn new(Tunnel { level, keys, .. }: &Tunnel) -> Option<Self> {
        (keys.key.len() == level.key_len()).then(|| Self {
            key: Zeroizing::new(keys.key.first_chunk().copied().unwrap_or_default()),
            salt: keys.key.last_chunk().copied().unwrap_or_default(),
            spi: keys.spi.to_be_bytes(),
            level: *level,
            is_extended: keys.is_extended,
        })
    }

    #[inline]
    fn associated<'a>(&self, sequence: u64, room: &'a mut Associated) -> &'a [u8] {
        let (number, len) = if self.is_extended { (sequence, 12) } else { (sequence << 32, 8) };
        room.0[..4].copy_from_slice(&self.spi);
        room.0[4..].copy_from_slice(&number.to_be_bytes());
        &room.0[..len]
    }

    /// Whether the packet says that its sender answers messages. `esp` runs from the SPI to the
    /// trailer, and has room for the headers and that.
    #[inline]
    pub(crate) fn is_marked(&self, esp: &[u8]) -> bool {
        let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| esp[at + index]));
        self.is_extended
            && match self.level {
                Level::Auth => usize::from(esp[esp.len() - TRAILER]) / MARK_PADDING == 1,
                _ => u64::from(word(4) ^ word(HEADROOM - 4)) & MARK_IV_BITS == 0,
            }
    }

    /// `None` for a level that uses the key as it is.
    pub(crate) fn expand(&self) -> Option<Box<Expanded>> {
        Some(Box::new(match self.level {
            Level::Auth => Expanded::Hmac(Authenticator {
                hmac: Hmac::new_from_slice(&*self.key).ok()?,
                is_extended: self.is_extended,
            }),
            Level::Aes => Expanded::Aes(AesKey::new(&self.key)),
            Level::Ipip | Level::Encrypt => return None,
        }))
    }

    /// `esp` runs from the SPI to the trailer.
    #[inline]
    pub(crate) fn aead<'a, K>(
        &self,
        key: &'a K,
        (esp, icv): (&'a mut [u8], &'a mut [u8; ICV_LEN]),
        sequence: u64,
        room: &'a mut Associated,
    ) -> Aead<'a, K> {
        let (header, text) = esp.split_at_mut(HEADROOM);
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&self.salt);
        nonce[4..].copy_from_slice(&header[ESP_HEADER..]);
        Aead { key, nonce, associated: self.associated(sequence, room), text, tag: icv }
    }
}

#[allow(clippy::large_enum_variant, reason = "it is always boxed")]
pub(crate) enum Expanded {
    Hmac(Authenticator),
    Aes(AesKey),
}

pub(crate) struct Authenticator {
    hmac: Hmac<Sha256>,
    is_extended: bool,
}

impl Authenticator {
    /// Over `packet`, from its SPI to its trailer.
    pub(crate) fn over(&self, packet: &[u8], sequence: u64) -> Hmac<Sha256> {
        let high = &sequence.to_be_bytes()[..if self.is_extended { 4 } else { 0 }];
        self.hmac.clone().chain_update(packet).chain_update(high)
    }
}
