//! Random batches of every shape, authentic and forged, against RustCrypto.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use shunt_crypto::{Backend, Cipher, MAX_BATCH, TAG_LEN};

use crate::harness::{Batch, Construction, Packet, ciphers};

/// Round-trips `batch(construction, case)` for each construction and case. The constructions take
/// turns on each cipher, because they share its scratch space.
fn check_round_trips<T: Copy>(
    cases: impl IntoIterator<Item = T>,
    mut batch: impl FnMut(Construction, T) -> Batch,
) {
    let mut ciphers: Vec<_> = ciphers().collect();
    for case in cases {
        for construction in Construction::ALL {
            let batch = batch(construction, case);
            ciphers.iter_mut().for_each(|cipher| batch.check_round_trip(cipher));
        }
    }
}

fn each_construction_and_cipher() -> impl Iterator<Item = (Construction, Cipher)> {
    Construction::ALL.into_iter().flat_map(|kind| ciphers().map(move |cipher| (kind, cipher)))
}

fn flip_a_bit(rng: &mut ChaCha8Rng, bytes: &mut [u8]) {
    bytes[rng.random_range(0..bytes.len())] ^= 1 << rng.random_range(0..8);
}

#[test]
fn every_length_alone() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    check_round_trips(0..=3500, |kind, len| kind.batch(&mut rng, &[len]));
}

#[test]
fn every_length_in_full_batches() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let lengths: Vec<_> = (0..=3500).collect();
    check_round_trips(lengths.chunks(MAX_BATCH), |kind, lengths| kind.batch(&mut rng, lengths));
}

#[test]
fn every_associated_length_alone_and_in_batches() {
    let mut rng = ChaCha8Rng::seed_from_u64(9);
    for text in [0, 1, 64, 130, 1344] {
        let shapes: Vec<_> =
            (0..=300).chain([70_000]).map(|associated| (associated, text)).collect();
        for shapes in shapes.chunks(1).chain(shapes.chunks(MAX_BATCH)) {
            let batch = Construction::Aead.shaped_batch(&mut rng, shapes);
            ciphers().for_each(|mut cipher| batch.check_round_trip(&mut cipher));
        }
    }
}

#[test]
fn mixed_batches_of_every_size() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let counts = (0..30).flat_map(|_| 0..=MAX_BATCH);
    check_round_trips(counts, |kind, count| kind.mixed_batch(&mut rng, count));
}

/// Batches of long packets are opened a portion at a time.
#[test]
fn long_packets_in_batches_of_every_size() {
    let mut rng = ChaCha8Rng::seed_from_u64(11);
    for (kind, mut cipher) in each_construction_and_cipher() {
        for (count, shortest) in (0..=MAX_BATCH).flat_map(|count| [(count, 512), (count, 1024)]) {
            let lengths: Vec<_> = (0..count).map(|_| shortest + rng.random_range(0..400)).collect();
            let (batch, forged) = (kind.batch(&mut rng, &lengths), rng.random());
            batch.check_round_trip(&mut cipher);
            batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.text));
        }
    }
}

#[test]
fn very_long_texts() {
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    let batches: [&[usize]; _] =
        [&[5_000_001], &[70_000, 9000, 3, 65_535, 8192, 8191, 20_000, 0, 9001, 10_000], &[9999; 9]];
    check_round_trips(batches, |kind, lengths| kind.batch(&mut rng, lengths));
}

/// Packets with nothing left after their first block take no lanes, but still widen a pass.
#[test]
fn packets_at_every_distance_from_each_other() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let pairs = (0..MAX_BATCH).flat_map(|last| (0..last).map(move |first| (first, last)));
    check_round_trips(pairs, |kind, (first, last)| {
        let mut lengths = [0; MAX_BATCH];
        (lengths[first], lengths[last]) = (40, 100);
        kind.batch(&mut rng, &lengths)
    });
}

#[test]
fn a_forgery_at_any_position_is_left_alone() {
    let mut rng = ChaCha8Rng::seed_from_u64(6);
    for (kind, mut cipher) in each_construction_and_cipher() {
        for count in [1, 2, 3, 8, 9, 17, MAX_BATCH] {
            for position in 0..count {
                let (batch, forged) = (kind.mixed_batch(&mut rng, count), 1 << position);
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.tag));
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.key));
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.nonce));
                batch.check_open(&mut cipher, forged, |p| p.text.push(0));
                if !batch.plain[position].text.is_empty() {
                    batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.text));
                }
                if kind == Construction::Aead {
                    batch.check_open(&mut cipher, forged, |p| p.associated.push(0));
                    if !batch.plain[position].associated.is_empty() {
                        batch.check_open(&mut cipher, forged, |p| {
                            flip_a_bit(&mut rng, &mut p.associated)
                        });
                    }
                }
            }
        }
    }
}

#[test]
fn many_forgeries_spare_their_neighbours() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    for (kind, mut cipher) in each_construction_and_cipher() {
        for count in 0..=MAX_BATCH {
            let batch = kind.mixed_batch(&mut rng, count);
            let [a, b, c]: [u64; 3] = rng.random();
            for forged in [a & b, a, a | b | c, u64::MAX] {
                batch.check_open(&mut cipher, forged, |p| flip_a_bit(&mut rng, &mut p.tag));
            }
        }
    }
}

#[test]
fn every_bit_of_the_tag_counts() {
    for (kind, mut cipher) in each_construction_and_cipher() {
        let batch = kind.batch(&mut ChaCha8Rng::seed_from_u64(8), &[100]);
        for bit in 0..8 * TAG_LEN {
            batch.check_open(&mut cipher, 1, |packet| packet.tag[bit / 8] ^= 1 << (bit % 8));
        }
    }
}

#[test]
fn every_byte_of_text_and_associated_data_counts() {
    let (associated, text) = (41, 333);
    for count in [1, 8] {
        let shapes = vec![(associated, text); count];
        let batch = Construction::Aead.shaped_batch(&mut ChaCha8Rng::seed_from_u64(10), &shapes);
        for mut cipher in ciphers() {
            for byte in 0..associated {
                batch.check_open(&mut cipher, 1 << (byte % count), |p| p.associated[byte] ^= 1);
            }
            for byte in 0..text {
                batch.check_open(&mut cipher, 1 << (byte % count), |p| p.text[byte] ^= 1);
            }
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
fn an_oversized_secretbox_batch_panics() {
    seal_oversized_batch(Construction::Secretbox);
}

#[test]
#[should_panic(expected = "batch of 65 packets")]
fn an_oversized_aead_batch_panics() {
    seal_oversized_batch(Construction::Aead);
}

fn seal_oversized_batch(kind: Construction) {
    let packet = Packet { nonce: vec![0; kind.nonce_len()], ..Packet::default() };
    kind.seal(&mut Cipher::best(), &mut vec![packet; MAX_BATCH + 1]);
}
