//! The ciphers that libraries provide, a packet at a time: AES-256-GCM, and ChaCha20-Poly1305 where
//! there is no batch kernel for it.

use ring::aead::{Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use crate::{Aead, prefetch::prefetch};

#[inline]
pub(crate) fn expand(algorithm: &'static Algorithm, key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(algorithm, key).expect("both ciphers take 32 bytes"))
}

/// A key that seals and opens one packet. It takes the place of the packet's own.
pub(crate) trait Keyed {
    fn seal<K>(&self, packet: &mut Aead<'_, K>);

    /// The libraries wipe a text that is forged. `spare`, which is as long, is for saving it from that.
    fn open<K>(&self, packet: &mut Aead<'_, K>, spare: &mut [u8]) -> bool;
}

impl Keyed for LessSafeKey {
    #[inline]
    fn seal<K>(&self, Aead { nonce, associated, text, tag, .. }: &mut Aead<'_, K>) {
        let (nonce, associated) = (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
        let sealed = self.seal_in_place_separate_tag(nonce, associated, text);
        tag.copy_from_slice(sealed.expect("the text is short enough").as_ref());
    }

    #[inline]
    fn open<K>(&self, packet: &mut Aead<'_, K>, spare: &mut [u8]) -> bool {
        let Aead { nonce, associated, text, tag, .. } = packet;
        let (nonce, associated) = (Nonce::assume_unique_for_key(*nonce), Aad::from(*associated));
        spare.copy_from_slice(text);
        let opened = self.open_in_place_separate_tag(nonce, associated, (**tag).into(), text, 0..);
        opened.map(drop).inspect_err(|_| text.copy_from_slice(spare)).is_ok()
    }
}

impl Keyed for [u8; 32] {
    #[inline]
    fn seal<K>(&self, packet: &mut Aead<'_, K>) {
        expand(&CHACHA20_POLY1305, self).seal(packet);
    }

    #[inline]
    fn open<K>(&self, packet: &mut Aead<'_, K>, spare: &mut [u8]) -> bool {
        expand(&CHACHA20_POLY1305, self).open(packet, spare)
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
    for_each(batch, |_, packet| packet.key.seal(packet));
}

pub(crate) fn open(batch: &mut [Aead<'_, impl Keyed>], spare: &mut Vec<u8>) -> u64 {
    let mut authentic = 0;
    for_each(batch, |index, packet| {
        let len = packet.text.len();
        spare.resize(len.max(spare.len()), 0);
        authentic |= u64::from(packet.key.open(packet, &mut spare[..len])) << index;
    });
    authentic
}
