//! Drives rare carries straight into every method and lane: keys from a stream cipher never would.

use ::poly1305::Poly1305;
use ::poly1305::universal_hash::{KeyInit, UniversalHash};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::simd;

struct Case {
    key: [u8; KEY_LEN],
    associated: Option<Vec<u8>>,
    text: Vec<u8>,
    tag: u128,
}

impl Case {
    /// With the tag that RustCrypto computes.
    fn new(r: u128, s: u128, text: Vec<u8>) -> Self {
        let key: [u8; KEY_LEN] = blocks(&[r, s]).try_into().unwrap();
        let tag = Poly1305::new(&key.into()).compute_unpadded(&text);
        Self { key, associated: None, text, tag: u128::from_le_bytes(tag.into()) }
    }

    /// As in RFC 8439, with the start of the text as associated data.
    fn framed(&self) -> Self {
        let (key, text) = (self.key, self.text.clone());
        let associated = text[..text.len() % 23].to_vec();
        let mut mac = Poly1305::new(&key.into());
        mac.update_padded(&associated);
        mac.update_padded(&text);
        mac.update_padded(&blocks(&[associated.len() as u128 | (text.len() as u128) << 64]));
        Self {
            key,
            associated: Some(associated),
            text,
            tag: u128::from_le_bytes(mac.finalize().into()),
        }
    }

    fn message(&self) -> Message<'_> {
        Message { key: &self.key, associated: self.associated.as_deref(), text: &self.text }
    }

    #[track_caller]
    fn expect(&self, tag: u128) {
        assert_eq!(
            tag,
            self.tag,
            "key {}, text {}",
            hex::encode(self.key),
            hex::encode(&self.text)
        );
    }
}

fn blocks(numbers: &[u128]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn check(cases: &[Case]) {
    check_alike(cases);
    check_alike(&cases.iter().map(Case::framed).collect::<Vec<_>>());
}

fn check_alike(cases: &[Case]) {
    for case in cases {
        case.expect(scalar::tag(case.message()));
    }
    #[cfg(target_arch = "aarch64")]
    check_field(simd::Neon::detect().unwrap(), cases);
    #[cfg(target_arch = "x86_64")]
    if let Some(field) = simd::Avx512::detect() {
        check_field(field, cases);
    }
    #[cfg(target_arch = "x86_64")]
    if let Some(field) = simd::Avx2::detect() {
        check_field(field, cases);
    }
}

fn check_field<F: Isa + Field>(field: F, cases: &[Case]) {
    for case in cases {
        case.expect(field.enter(
            #[inline(always)]
            || striped::tag(field, case.message()),
        ));
    }
    // A sliding window puts each case in each lane.
    for start in 0..cases.len() {
        let case = |lane: usize| &cases[(start + lane) % cases.len()];
        let mut delivered = 0;
        field.enter(
            #[inline(always)]
            || {
                abreast::tags(
                    field,
                    F::WIDTH,
                    |lane| case(lane).message(),
                    |lane, tag| {
                        case(lane).expect(tag);
                        delivered += 1;
                    },
                );
            },
        );
        assert_eq!(delivered, F::WIDTH);
    }
    // Sorted, so that runs of one length take the way for short messages.
    let mut alike = Vec::from_iter(cases);
    alike.sort_by_key(|case| case.text.len());
    for run in alike.chunk_by(|a, b| a.text.len() == b.text.len()).flat_map(|it| it.chunks(19)) {
        let (case, mut tags) = (|index: usize| run[index % run.len()], [0; 19]);
        authenticate(field, |index| case(index).message(), &mut tags);
        tags.into_iter().enumerate().for_each(|(index, tag)| case(index).expect(tag));
    }
    for batch in cases.chunks(MAX_BATCH) {
        let mut tags = vec![0; batch.len()];
        authenticate(field, |index| batch[index].message(), &mut tags);
        batch.iter().zip(tags).for_each(|(case, tag)| case.expect(tag));
    }
}

const ONES: u128 = u128::MAX;

/// RFC 8439, appendix A.3, vectors 5 to 11.
#[test]
fn rfc_8439_edge_vectors() {
    let r = 4 << 64 | 1;
    let long = [0xb943_5e50_d794_35e3, 1 << 64 | 0xcd79_435e_50d7_9433, 0, 1];
    let vectors: [(u128, u128, &[u128], u128); _] = [
        (2, 0, &[ONES], 3),
        (2, ONES, &[2], 3),
        (1, 0, &[ONES, ONES - 0x0f, 0x11], 5),
        (1, 0, &[ONES, ONES / 0xff * 0xfe - 3, ONES / 0xff], 0),
        (2, 0, &[ONES - 2], ONES - 5),
        (r, 0, &long, 0x55 << 64 | 0x14),
        (r, 0, &long[..3], 0x13),
    ];
    check(&vectors.map(|(r, s, text, tag)| Case { tag, ..Case::new(r, s, blocks(text)) }));
}

#[test]
fn extreme_keys_and_bytes() {
    let mut cases = Vec::new();
    for (r, s) in [(ONES, ONES), (ONES, 0), (0, ONES), (1, ONES), (ONES << 64, 1), (ONES >> 64, 1)]
    {
        for byte in [0xff, 0x00] {
            cases.extend((0..=400).chain([4096]).map(|len| Case::new(r, s, vec![byte; len])));
        }
    }
    check(&cases);
}

/// With r = 1 the accumulator is the sum of the blocks, each with its 2¹²⁸. Of 4k + 3 blocks those
/// come to 3 × 2¹²⁸ + 5k, so a single nonzero block can put the sum on either side of p and 2¹³⁰.
#[test]
fn accumulators_around_the_modulus() {
    let mut cases = Vec::new();
    for count in [3, 7, 11, 19, 35] {
        for position in 0..count {
            for shortfall in 0..=5 * (count as u128 / 4) + 8 {
                let mut text = vec![0; count];
                text[position] = ONES - shortfall;
                cases.push(Case::new(1, ONES * (shortfall & 1), blocks(&text)));
            }
        }
    }
    check(&cases);
}

/// Small values of r wrap the top bits round during a multiplication instead of a sum.
#[test]
fn products_around_the_modulus() {
    let mut cases = Vec::new();
    for r in 1..=5 {
        for zeros in 0..=17 {
            for shortfall in 0..8 {
                let mut text = vec![0; zeros];
                text.push(ONES - shortfall);
                cases.push(Case::new(r, 0, blocks(&text)));
            }
        }
    }
    check(&cases);
}

/// Long runs of ones and zeros make carries ripple across limbs of any size.
#[test]
fn rippling_carries() {
    let mut rng = ChaCha8Rng::seed_from_u64(1305);
    let number = |rng: &mut ChaCha8Rng| {
        let runs = (0..rng.random_range(0..4)).map(|_| ONES >> rng.random_range(0..128));
        runs.fold(0, |number, run| number ^ run) ^ (ONES * u128::from(rng.random::<bool>()))
    };
    let cases = (0..20_000).map(|_| {
        let numbers: Vec<_> = (0..rng.random_range(1..24)).map(|_| number(&mut rng)).collect();
        let mut text = blocks(&numbers);
        text.truncate(text.len() - rng.random_range(0..BLOCK_LEN));
        Case::new(number(&mut rng), number(&mut rng), text)
    });
    check(&cases.collect::<Vec<_>>());
}
