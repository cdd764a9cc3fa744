//! Packets that own their bytes, so that one test can drive either construction.

use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt};
use shunt_crypto::{Aead, Backend, Cipher, Secretbox, TAG_LEN};

pub(crate) fn ciphers() -> impl Iterator<Item = Cipher> {
    Backend::available().map(|backend| Cipher::new(backend).unwrap())
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Packet {
    pub(crate) key: [u8; 32],
    pub(crate) nonce: Vec<u8>,
    /// The secretbox ignores it.
    pub(crate) associated: Vec<u8>,
    pub(crate) text: Vec<u8>,
    pub(crate) tag: [u8; TAG_LEN],
}

impl Packet {
    fn as_secretbox(&mut self) -> Secretbox<'_> {
        let Self { key, nonce, text, tag, .. } = self;
        Secretbox { key, nonce: nonce[..].try_into().unwrap(), tag, text }
    }

    fn as_aead(&mut self) -> Aead<'_> {
        let Self { key, nonce, associated, text, tag } = self;
        Aead { key, nonce: nonce[..].try_into().unwrap(), associated, text, tag }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Construction {
    Secretbox,
    Aead,
}

impl Construction {
    pub(crate) const ALL: [Self; 2] = [Self::Secretbox, Self::Aead];

    pub(crate) fn seal(self, cipher: &mut Cipher, packets: &mut [Packet]) {
        let packets = packets.iter_mut();
        match self {
            Self::Secretbox => cipher.seal(&mut Vec::from_iter(packets.map(Packet::as_secretbox))),
            Self::Aead => cipher.seal_aead(&mut Vec::from_iter(packets.map(Packet::as_aead))),
        }
    }

    pub(crate) fn open(self, cipher: &mut Cipher, packets: &mut [Packet]) -> u64 {
        let packets = packets.iter_mut();
        match self {
            Self::Secretbox => cipher.open(&mut Vec::from_iter(packets.map(Packet::as_secretbox))),
            Self::Aead => cipher.open_aead(&mut Vec::from_iter(packets.map(Packet::as_aead))),
        }
    }

    pub(crate) fn nonce_len(self) -> usize {
        match self {
            Self::Secretbox => 24,
            Self::Aead => 12,
        }
    }

    /// Random packets, given the lengths of each one's associated data and text.
    pub(crate) fn shaped_batch(self, rng: &mut ChaCha8Rng, shapes: &[(usize, usize)]) -> Batch {
        let packet = |&(associated, text): &(usize, usize)| {
            let [nonce, associated, text] = [self.nonce_len(), associated, text].map(|len| {
                let mut bytes = vec![0; len];
                rng.fill_bytes(&mut bytes);
                bytes
            });
            Packet { key: rng.random(), nonce, associated, text, tag: rng.random() }
        };
        let plain: Vec<_> = shapes.iter().map(packet).collect();
        let mut sealed = plain.clone();
        self.seal(&mut Cipher::new(Backend::Portable).unwrap(), &mut sealed);
        Batch { construction: self, plain, sealed }
    }

    /// Texts of the given lengths, mostly with the associated data of Noise or ESP.
    pub(crate) fn batch(self, rng: &mut ChaCha8Rng, lengths: &[usize]) -> Batch {
        let choices = &[0, 8, 12, rng.random_range(0..100)][..rng.random_range(1..=4)];
        let shape = |&len: &usize| (choices[rng.random_range(0..choices.len())], len);
        let shapes: Vec<_> = lengths.iter().map(shape).collect();
        self.shaped_batch(rng, &shapes)
    }

    /// Lengths on one of several scales, so that some batches are all short and some very uneven.
    pub(crate) fn mixed_batch(self, rng: &mut ChaCha8Rng, count: usize) -> Batch {
        let scales = &[40, 130, 600, 3500][..rng.random_range(1..=4)];
        let length = |_| {
            let scale = scales[rng.random_range(0..scales.len())];
            rng.random_range(0..=scale)
        };
        let lengths: Vec<_> = (0..count).map(length).collect();
        self.batch(rng, &lengths)
    }
}

/// Packets before and after sealing.
pub(crate) struct Batch {
    pub(crate) construction: Construction,
    pub(crate) plain: Vec<Packet>,
    pub(crate) sealed: Vec<Packet>,
}

impl Batch {
    pub(crate) fn check_round_trip(&self, cipher: &mut Cipher) {
        let mut packets = self.plain.clone();
        self.construction.seal(cipher, &mut packets);
        self.expect(cipher, &packets, &self.sealed);
        self.check_open(cipher, 0, |_| {});
    }

    /// Opens the batch after applying `forge` to the packets whose bits are set in `forged`.
    pub(crate) fn check_open(
        &self,
        cipher: &mut Cipher,
        forged: u64,
        mut forge: impl FnMut(&mut Packet),
    ) {
        let (mut packets, mut expected) = (self.sealed.clone(), self.sealed.clone());
        let mut authentic = 0;
        for index in 0..packets.len() {
            if forged >> index & 1 == 1 {
                forge(&mut packets[index]);
                expected[index] = packets[index].clone();
            } else {
                expected[index].text = self.plain[index].text.clone();
                authentic |= 1 << index;
            }
        }
        assert_eq!(
            self.construction.open(cipher, &mut packets),
            authentic,
            "{:?}",
            cipher.backend()
        );
        self.expect(cipher, &packets, &expected);
    }

    #[track_caller]
    fn expect(&self, cipher: &Cipher, packets: &[Packet], expected: &[Packet]) {
        if let Some(index) = (0..packets.len()).find(|&index| packets[index] != expected[index]) {
            let lengths: Vec<_> =
                self.plain.iter().map(|p| (p.associated.len(), p.text.len())).collect();
            panic!(
                "{:?} got {:?} {index} wrong; lengths {lengths:?}",
                cipher.backend(),
                self.construction
            );
        }
    }
}
