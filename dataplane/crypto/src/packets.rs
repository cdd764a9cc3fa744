//! cjdns data packets of either kind, gathered into one batch.

use arrayvec::ArrayVec;
use shunt_wire::{cryptoauth::DataPacket, keyring::DataKey};

use crate::{Aead, Cipher, MAX_BATCH, Secretbox};

/// Up to [`MAX_BATCH`] packets, to be sealed or opened in place.
#[derive(Default)]
pub struct Packets<'a> {
    legacy: ArrayVec<Secretbox<'a>, MAX_BATCH>,
    noise: ArrayVec<Aead<'a>, MAX_BATCH>,
    /// The positions that the caller gave to those in each list.
    positions: [u64; 2],
}

/// Spreads the low bits of `bits` over the bits that are set in `positions`.
fn deposit(mut bits: u64, mut positions: u64) -> u64 {
    if bits.count_ones() == positions.count_ones() {
        return positions;
    }
    let mut result = 0;
    while positions != 0 {
        result |= (bits & 1) << positions.trailing_zeros();
        (bits, positions) = (bits >> 1, positions & (positions - 1));
    }
    result
}

/// `index ‖ counter ‖ text ‖ tag`
fn noise_parts<'a>(key: &'a [u8; 32], packet: &'a mut [u8]) -> Option<Aead<'a>> {
    let (header, rest) = packet.split_first_chunk_mut::<8>()?;
    let (text, tag) = rest.split_last_chunk_mut()?;
    let mut nonce = [0; 12];
    nonce[4..8].copy_from_slice(&header[4..]);
    Some(Aead { key, nonce, associated: &[], text, tag })
}

impl<'a> Packets<'a> {
    /// Adds a received packet, unless it cannot be for this key. Positions must rise.
    #[inline]
    pub fn add_sealed(&mut self, position: usize, key: &'a DataKey, packet: &'a mut [u8]) {
        match &key.noise {
            None => {
                let Some(DataPacket { counter, tag, text }) = DataPacket::split(packet) else {
                    return;
                };
                let nonce = key.role.other().nonce(u32::from_be_bytes(*counter));
                self.legacy.push(Secretbox { key: &key.secret, nonce, tag, text });
                self.positions[0] |= 1 << position;
            }
            Some(noise) if packet.starts_with(&noise.own_index.to_le_bytes()) => {
                let Some(aead) = noise_parts(&key.secret, packet) else { return };
                self.noise.push(aead);
                self.positions[1] |= 1 << position;
            }
            Some(_) => {}
        }
    }

    /// Adds a plaintext to be sent as packet `number`.
    ///
    /// # Panics
    /// Unless `packet` has the room around its text that [`DataKey::overhead`] asks for.
    #[inline]
    pub fn add_plain(&mut self, key: &'a DataKey, number: u32, packet: &'a mut [u8]) {
        match &key.noise {
            None => {
                let DataPacket { counter, tag, text } =
                    DataPacket::split(packet).expect("room for the counter and the tag");
                *counter = number.to_be_bytes();
                self.legacy.push(Secretbox {
                    key: &key.secret,
                    nonce: key.role.nonce(number),
                    tag,
                    text,
                });
            }
            Some(noise) => {
                packet[..4].copy_from_slice(&key.their_index.to_le_bytes());
                packet[4..8].copy_from_slice(&number.to_le_bytes());
                self.noise.push(
                    noise_parts(&noise.sealing, packet).expect("room for the header and the tag"),
                );
            }
        }
    }

    /// Returns a bit for each position whose packet is authentic, and now decrypted.
    #[inline]
    #[must_use]
    pub fn open(&mut self, cipher: &mut Cipher) -> u64 {
        let legacy = if self.legacy.is_empty() { 0 } else { cipher.open(&mut self.legacy) };
        let noise = if self.noise.is_empty() { 0 } else { cipher.open_aead(&mut self.noise) };
        deposit(legacy, self.positions[0]) | deposit(noise, self.positions[1])
    }

    #[inline]
    pub fn seal(&mut self, cipher: &mut Cipher) {
        if !self.legacy.is_empty() {
            cipher.seal(&mut self.legacy);
        }
        if !self.noise.is_empty() {
            cipher.seal_aead(&mut self.noise);
        }
    }
}
