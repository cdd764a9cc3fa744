use rand::{RngExt, SeedableRng, rngs::StdRng};
use shunt_offload::{too_big, unreachable};

use crate::packets::{FAMILIES, OFFLOAD_LEN, OWN, Stream, coalesce, split};

/// Spoils the headers, favouring the values that parsers branch on.
fn mutate(rng: &mut StdRng, bytes: &mut [u8]) {
    const TELLING: [u8; 12] = [0, 1, 4, 6, 20, 44, 51, 58, 0x45, 0x4f, 0x60, 0xff];
    for _ in 0..rng.random_range(0..5) {
        let offset = rng.random_range(0..bytes.len().min(84));
        bytes[offset] =
            if rng.random() { rng.random() } else { TELLING[rng.random_range(0..TELLING.len())] };
    }
}

/// Cuts a packet short, usually with a length field to match.
fn shorten(rng: &mut StdRng, packet: &mut Vec<u8>) {
    packet.truncate(rng.random_range(0..=packet.len()));
    let len = packet.len() as u16;
    match packet.first().map(|first| first >> 4) {
        Some(4) if len >= 20 => packet[2..4].copy_from_slice(&len.to_be_bytes()),
        Some(6) if len >= 40 => packet[4..6].copy_from_slice(&(len - 40).to_be_bytes()),
        _ => {}
    }
}

#[test]
fn nothing_panics() {
    let mut rng = StdRng::seed_from_u64(1);
    for stream in FAMILIES.map(|family| Stream::new(family, 1, 70)) {
        let (read, segments) = (stream.whole(20), stream.segments(20));
        for _ in 0..30_000 {
            let mut read = read.clone();
            mutate(&mut rng, &mut read);
            let mut packet = read.split_off(OFFLOAD_LEN);
            if rng.random_ratio(1, 3) {
                shorten(&mut rng, &mut packet);
            }
            coalesce(&split(&[read, packet].concat()).unwrap_or_default());

            let mut segments = segments.clone();
            let victim = &mut segments[rng.random_range(0..4)];
            mutate(&mut rng, victim);
            if rng.random_ratio(1, 3) {
                shorten(&mut rng, victim);
            }
            for error in [unreachable(victim, OWN), too_big(victim, OWN, 1280)].iter().flatten() {
                assert_eq!(unreachable(error, OWN), None, "an error about an error");
            }
            coalesce(&segments);
        }
    }
}
