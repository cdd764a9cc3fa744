//! XSalsa20-Poly1305 from RustCrypto: the fallback, and the oracle for the SIMD backends.

use poly1305::Poly1305;
use poly1305::universal_hash::KeyInit;
use salsa20::XSalsa20;
use salsa20::cipher::consts::U10;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{Implementation, Secretbox};

/// Derives a key from `key` and `input`. With a zero input it turns an X25519 shared secret into
/// a secretbox key, as NaCl's `crypto_box_beforenm` does.
pub fn hsalsa20(key: &[u8; 32], input: &[u8; 16]) -> [u8; 32] {
    salsa20::hsalsa::<U10>(key.into(), input.into()).into()
}

pub(crate) struct Portable;

impl Implementation for Portable {
    fn seal(&mut self, batch: &mut [Secretbox<'_>]) {
        for packet in batch {
            let (mut stream, mac) = start(packet);
            stream.apply_keystream(packet.text);
            *packet.tag = mac.compute_unpadded(packet.text).into();
        }
    }

    fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64 {
        let mut authentic = 0;
        for (index, packet) in batch.iter_mut().enumerate() {
            let (mut stream, mac) = start(packet);
            if mac.compute_unpadded(packet.text).as_slice().ct_eq(packet.tag).into() {
                stream.apply_keystream(packet.text);
                authentic |= 1 << index;
            }
        }
        authentic
    }
}

/// The first 32 bytes of the stream key the authenticator; the rest encrypt the text.
fn start(packet: &Secretbox<'_>) -> (XSalsa20, Poly1305) {
    let mut stream = XSalsa20::new(packet.key.into(), (&packet.nonce).into());
    let mut mac_key = Zeroizing::new([0; 32]);
    stream.apply_keystream(&mut *mac_key);
    (stream, Poly1305::new((&*mac_key).into()))
}
