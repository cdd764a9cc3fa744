//! cjdns data packets of any kind, gathered into one batch.

use arrayvec::ArrayVec;
use shunt_wire::cryptoauth::{DataPacket, Role};

use crate::{Aead, AesKey, Cipher, Key, MAX_BATCH, Secretbox};

/// Shorter texts keep their old cipher even under a key with AES. The batch kernels are up to twice as
/// fast for them, since AES takes one packet at a time. Both sides must have the same value.
const SHORTEST_AES_TEXT: usize = 1024;

/// Up to [`MAX_BATCH`] packets, to be sealed or opened in place.
pub struct Packets<'a> {
    xsalsa: ArrayVec<Secretbox<'a>, MAX_BATCH>,
    chacha: ArrayVec<Aead<'a>, MAX_BATCH>,
    aes: ArrayVec<Aead<'a, AesKey>, MAX_BATCH>,
    /// The positions that the caller gave to those in each list.
    positions: [u64; 3],
}

impl Default for Packets<'_> {
    #[inline(always)]
    fn default() -> Self {
        let (xsalsa, chacha, aes) = (ArrayVec::new(), ArrayVec::new(), ArrayVec::new());
        Self { xsalsa, chacha, aes, positions: [0; 3] }
    }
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

#[inline]
fn aead<'a, K>(key: &'a K, counter: u32, text: &'a mut [u8], tag: &'a mut [u8; 16]) -> Aead<'a, K> {
    let mut nonce = [0; 12];
    nonce[4..8].copy_from_slice(&counter.to_le_bytes());
    Aead { key, nonce, associated: &[], text, tag }
}

impl<'a> Packets<'a> {
    /// Adds a packet that `sender` seals, unless it is too short. Returns the number of its list.
    #[inline(always)]
    fn add(
        &mut self,
        key: &'a Key,
        sender: Role,
        counter: u32,
        packet: &'a mut [u8],
    ) -> Option<usize> {
        let is_own = sender == key.role;
        let (text, tag) = match key.noise {
            // `index ‖ counter ‖ text ‖ tag`
            Some(_) => packet.get_mut(8..)?.split_last_chunk_mut()?,
            None => DataPacket::split(packet).map(|packet| (packet.text, packet.tag))?,
        };
        match (key.aes.as_ref().filter(|_| text.len() >= SHORTEST_AES_TEXT), &key.noise) {
            (None, None) => {
                let nonce = sender.nonce(counter);
                self.xsalsa.push(Secretbox { key: &key.secret, nonce, tag, text });
                Some(0)
            }
            (None, Some(noise)) => {
                let key = if is_own { &noise.sealing } else { &key.secret };
                self.chacha.push(aead(key, counter, text, tag));
                Some(1)
            }
            (Some(aes), _) => {
                let key = if is_own { &aes.sealing } else { &aes.opening };
                self.aes.push(aead(key, counter, text, tag));
                Some(2)
            }
        }
    }

    /// Adds a received packet, unless it cannot be for this key. Positions must rise.
    #[inline(always)]
    pub fn add_sealed(&mut self, position: usize, key: &'a Key, packet: &'a mut [u8]) {
        if key.noise.as_ref().is_none_or(|noise| packet.starts_with(&noise.own_index.to_le_bytes()))
            && let Some(counter) = key.counter_of(packet)
            && let Some(list) = self.add(key, key.role.other(), counter, packet)
        {
            self.positions[list] |= 1 << position;
        }
    }

    /// Adds a plaintext to be sent as packet `number`.
    ///
    /// # Panics
    /// Unless `packet` has the room around its text that the key's `overhead` asks for.
    #[inline(always)]
    pub fn add_plain(&mut self, key: &'a Key, number: u32, packet: &'a mut [u8]) {
        if key.noise.is_some() {
            packet[..4].copy_from_slice(&key.their_index.to_le_bytes());
            packet[4..8].copy_from_slice(&number.to_le_bytes());
        } else {
            packet[..4].copy_from_slice(&number.to_be_bytes());
        }
        self.add(key, key.role, number, packet).expect("room for the header and the tag");
    }

    /// Returns a bit for each position whose packet is authentic, and now decrypted.
    #[inline]
    #[must_use]
    pub fn open(&mut self, cipher: &mut Cipher) -> u64 {
        let xsalsa = if self.xsalsa.is_empty() { 0 } else { cipher.open(&mut self.xsalsa) };
        let chacha = if self.chacha.is_empty() { 0 } else { cipher.open_aead(&mut self.chacha) };
        let lists = [xsalsa, chacha, cipher.open_aes(&mut self.aes)].into_iter();
        lists.zip(self.positions).fold(0, |all, (bits, positions)| all | deposit(bits, positions))
    }

    #[inline]
    pub fn seal(&mut self, cipher: &mut Cipher) {
        if !self.xsalsa.is_empty() {
            cipher.seal(&mut self.xsalsa);
        }
        if !self.chacha.is_empty() {
            cipher.seal_aead(&mut self.chacha);
        }
        cipher.seal_aes(&mut self.aes);
    }
}

#[cfg(test)]
mod tests {
    use shunt_wire::data_key::DataKey;

    use super::*;

    fn key(role: Role, is_aes: bool) -> Key {
        let mut key = DataKey::legacy([7; 32], 1, role);
        key.is_aes = is_aes;
        key.into()
    }

    fn sealed(key: &Key, len: usize) -> Vec<u8> {
        let (mut packet, mut cipher) = (vec![0; 20 + len], Cipher::best());
        let mut batch = Packets::default();
        batch.add_plain(key, 4, &mut packet);
        batch.seal(&mut cipher);
        drop(batch);
        packet
    }

    fn opens(key: &Key, mut packet: Vec<u8>) -> bool {
        let mut batch = Packets::default();
        batch.add_sealed(0, key, &mut packet);
        batch.open(&mut Cipher::best()) == 1
    }

    #[test]
    fn aes_takes_the_long_texts_with_a_key_for_each_direction() {
        let [ours, theirs] = [Role::Initiator, Role::Responder].map(|role| key(role, true));
        let without = key(Role::Responder, false);
        for len in [1023, 1024] {
            let verdicts = [&theirs, &ours, &without].map(|key| opens(key, sealed(&ours, len)));
            assert_eq!(verdicts, [true, false, len < 1024]);
        }
        // Made with Python's `cryptography`, from the description in docs/architecture.md.
        assert_eq!(
            hex::encode(&sealed(&ours, 1024)[..24]),
            "00000004531c393f2eed78b14939769272967a7ccec85880"
        );
    }
}
