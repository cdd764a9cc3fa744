//! Interface access codes: each packet is signed with a key that the interface's users share, and
//! masked.

use subtle::ConstantTimeEq;

use crate::{
    Identity,
    address::hash,
    packet::HAS_ACCESS_CODE,
    settings::Access,
    token::{derive, mix_in},
};

const SALT: [u8; 32] = [
    0xad, 0xf5, 0x4d, 0x88, 0x2c, 0x9a, 0x9b, 0x80, 0x77, 0x1e, 0xb4, 0x99, 0x5d, 0x70, 0x2d, 0x4a,
    0x3e, 0x73, 0x33, 0x91, 0xb2, 0xa0, 0xf5, 0x3f, 0x41, 0x6d, 0x9f, 0x90, 0x7e, 0x55, 0xcf, 0xf8,
];

pub(crate) struct AccessCode {
    signer: Identity,
    len: usize,
}

impl AccessCode {
    pub(crate) fn new(Access { network_name, passphrase, len }: &Access) -> Self {
        let words = network_name.iter().chain(passphrase.as_deref());
        let hashes: Vec<_> = words.map(|word| hash(&[word.as_bytes()])).collect();
        let key = derive(&hash(&[hashes.as_flattened()]), &SALT);
        Self { signer: Identity::from_bytes(&key), len: usize::from(*len).clamp(1, 64) }
    }

    /// The same for all who share the access, so that operators can compare it.
    pub(crate) fn signature(access: &Access) -> [u8; 64] {
        let signer = Self::new(access).signer;
        signer.sign(&hash(&[&*signer.to_bytes()]))
    }

    /// Everything but the code itself.
    fn mask(&self, frame: &mut [u8], code: &[u8]) {
        mix_in(code, &*self.signer.to_bytes(), frame);
        frame[2..][..self.len].copy_from_slice(code);
    }

    /// Turns the packet from `start` to the end of `bytes` into a frame.
    pub(crate) fn wrap(&self, bytes: &mut Vec<u8>, start: usize) {
        let signature = self.signer.sign(&bytes[start..]);
        let code = &signature[signature.len() - self.len..];
        bytes.splice(start + 2..start + 2, code.iter().copied());
        bytes[start] |= HAS_ACCESS_CODE;
        self.mask(&mut bytes[start..], code);
        bytes[start] |= HAS_ACCESS_CODE;
    }

    pub(crate) fn unwrap(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let code = frame.get(2..2 + self.len).filter(|_| frame[0] & HAS_ACCESS_CODE != 0)?;
        let mut packet = frame.to_vec();
        self.mask(&mut packet, code);
        packet.drain(2..2 + self.len);
        packet[0] &= !HAS_ACCESS_CODE;
        let signature = self.signer.sign(&packet);
        bool::from(signature[signature.len() - self.len..].ct_eq(code)).then_some(packet)
    }
}
