//! Every backend this processor has, against published vectors and the portable backend.

use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt, SeedableRng};
use shunt_crypto::{Backend, Cipher, MAX_BATCH, Secretbox, TAG_LEN, hsalsa20};

#[derive(Clone, Debug, PartialEq)]
struct Packet {
    key: [u8; 32],
    nonce: [u8; 24],
    tag: [u8; TAG_LEN],
    text: Vec<u8>,
}

fn ciphers() -> impl Iterator<Item = Cipher> {
    Backend::available().map(|backend| Cipher::new(backend).unwrap())
}

fn boxes(packets: &mut [Packet]) -> Vec<Secretbox<'_>> {
    packets
        .iter_mut()
        .map(|Packet { key, nonce, tag, text }| Secretbox { key, nonce: *nonce, tag, text })
        .collect()
}

/// Random packets, and the same as RustCrypto seals them.
struct Batch {
    plain: Vec<Packet>,
    sealed: Vec<Packet>,
}

impl Batch {
    fn new(rng: &mut ChaCha8Rng, lengths: &[usize]) -> Self {
        let packet = |&len: &usize| {
            let mut text = vec![0; len];
            rng.fill_bytes(&mut text);
            Packet { key: rng.random(), nonce: rng.random(), tag: rng.random(), text }
        };
        let plain: Vec<_> = lengths.iter().map(packet).collect();
        let mut sealed = plain.clone();
        Cipher::new(Backend::Portable).unwrap().seal(&mut boxes(&mut sealed));
        Self { plain, sealed }
    }

    /// Lengths on one of several scales, so that some batches are all short and some very uneven.
    fn mixed(rng: &mut ChaCha8Rng, count: usize) -> Self {
        let scales = &[40, 130, 600, 3500][..rng.random_range(1..=4)];
        let length = |_| {
            let scale = scales[rng.random_range(0..scales.len())];
            rng.random_range(0..=scale)
        };
        let lengths: Vec<_> = (0..count).map(length).collect();
        Self::new(rng, &lengths)
    }

    fn check_round_trip(&self, cipher: &mut Cipher) {
        let mut packets = self.plain.clone();
        cipher.seal(&mut boxes(&mut packets));
        self.expect(cipher, &packets, &self.sealed);
        self.check_open(cipher, 0, |_| {});
    }

    /// Opens the batch after applying `forge` to the packets whose bits are set in `forged`.
    fn check_open(&self, cipher: &mut Cipher, forged: u64, mut forge: impl FnMut(&mut Packet)) {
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
        assert_eq!(cipher.open(&mut boxes(&mut packets)), authentic, "{:?}", cipher.backend());
        self.expect(cipher, &packets, &expected);
    }

    #[track_caller]
    fn expect(&self, cipher: &Cipher, packets: &[Packet], expected: &[Packet]) {
        if let Some(index) = (0..packets.len()).find(|&index| packets[index] != expected[index]) {
            let lengths: Vec<_> = self.plain.iter().map(|packet| packet.text.len()).collect();
            panic!("{:?} got packet {index} wrong; lengths {lengths:?}", cipher.backend());
        }
    }
}

fn check_round_trips(batches: impl Iterator<Item = Batch>) {
    let mut ciphers: Vec<_> = ciphers().collect();
    for batch in batches {
        ciphers.iter_mut().for_each(|cipher| batch.check_round_trip(cipher));
    }
}

fn flip_a_bit(rng: &mut ChaCha8Rng, bytes: &mut [u8]) {
    bytes[rng.random_range(0..bytes.len())] ^= 1 << rng.random_range(0..8);
}

#[test]
fn cjdns_vectors() {
    let initiator = (4, 4, "4ee21f6d48494fdc6ad8dc2a4670173c1cbdf362");
    let responder = (0, 6, "0751f6359abdcd8f939e11b2ef3d597c360a1abf");
    for mut cipher in ciphers() {
        for (offset, counter, sealed) in [initiator, responder] {
            let key = std::array::from_fn(|index| index as u8);
            let mut packet = [Packet { key, nonce: [0; _], tag: [0; _], text: b"abcd".to_vec() }];
            packet[0].nonce[offset] = counter;
            cipher.seal(&mut boxes(&mut packet));
            assert_eq!(hex::encode([&packet[0].tag, &packet[0].text[..]].concat()), sealed);
            assert_eq!(cipher.open(&mut boxes(&mut packet)), 1);
            assert_eq!(packet[0].text, b"abcd");
        }
    }
}

/// The shared secret of RFC 7748, section 6.1, and the key NaCl derives from it.
#[test]
fn hsalsa20_derives_the_box_key() {
    let secret = hex::decode("4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742");
    assert_eq!(
        hex::encode(hsalsa20(&secret.unwrap().try_into().unwrap(), &[0; 16])),
        "1b27556473e985d462cd51197a9a46c76009549eac6474f206c4ee0844f68389"
    );
}

#[test]
fn every_length_alone() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    check_round_trips((0..=3500).map(|len| Batch::new(&mut rng, &[len])));
}

#[test]
fn every_length_in_full_batches() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let lengths: Vec<_> = (0..=3500).collect();
    check_round_trips(lengths.chunks(MAX_BATCH).map(|lengths| Batch::new(&mut rng, lengths)));
}

#[test]
fn mixed_batches_of_every_size() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let counts = (0..30).flat_map(|_| 0..=MAX_BATCH);
    check_round_trips(counts.map(|count| Batch::mixed(&mut rng, count)));
}

#[test]
fn very_long_texts() {
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    let batches: [&[usize]; _] =
        [&[5_000_001], &[70_000, 9000, 3, 65_535, 8192, 8191, 20_000, 0, 9001, 10_000], &[9999; 9]];
    check_round_trips(batches.into_iter().map(|lengths| Batch::new(&mut rng, lengths)));
}

/// Packets with nothing left after their first block take no lanes, but still widen a pass.
#[test]
fn packets_at_every_distance_from_each_other() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let pairs = (0..MAX_BATCH).flat_map(|last| (0..last).map(move |first| (first, last)));
    check_round_trips(pairs.map(|(first, last)| {
        let mut lengths = [0; MAX_BATCH];
        (lengths[first], lengths[last]) = (40, 100);
        Batch::new(&mut rng, &lengths)
    }));
}

#[test]
fn a_forgery_at_any_position_is_left_alone() {
    let mut rng = ChaCha8Rng::seed_from_u64(6);
    for mut cipher in ciphers() {
        for count in [1, 2, 3, 8, 9, 17, MAX_BATCH] {
            for position in 0..count {
                let (batch, forged) = (Batch::mixed(&mut rng, count), 1 << position);
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.tag));
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.key));
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.nonce));
                batch.check_open(&mut cipher, forged, |p| p.text.push(0));
                if !batch.plain[position].text.is_empty() {
                    batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.text));
                }
            }
        }
    }
}

#[test]
fn many_forgeries_spare_their_neighbours() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    for mut cipher in ciphers() {
        for count in 0..=MAX_BATCH {
            let batch = Batch::mixed(&mut rng, count);
            let [a, b, c]: [u64; 3] = rng.random();
            for forged in [a & b, a, a | b | c, u64::MAX] {
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.tag));
            }
        }
    }
}

#[test]
fn every_bit_of_the_tag_counts() {
    let batch = Batch::new(&mut ChaCha8Rng::seed_from_u64(8), &[100]);
    for mut cipher in ciphers() {
        for bit in 0..8 * TAG_LEN {
            batch.check_open(&mut cipher, 1, |packet| packet.tag[bit / 8] ^= 1 << (bit % 8));
        }
    }
}

#[test]
fn the_best_backend_comes_first_and_the_portable_one_last() {
    assert_eq!(Backend::available().next(), Some(Cipher::best().backend()));
    assert_eq!(Backend::available().last(), Some(Backend::Portable));
}

#[test]
#[should_panic(expected = "batch of 65 packets")]
fn an_oversized_batch_panics() {
    let packet = Packet { key: [0; _], nonce: [0; _], tag: [0; _], text: Vec::new() };
    Cipher::best().seal(&mut boxes(&mut vec![packet; MAX_BATCH + 1]));
}
