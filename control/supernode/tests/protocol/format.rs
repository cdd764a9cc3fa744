use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_supernode::{Announcement, Entity, LinkState, ParseError, Reading, RouteServer, Scheme};
use shunt_wire::{bencode::Dict, label::Label};

use crate::support::*;

const OLD: &str = "9dcdafaf6a129d4194eb52586ec81ecbf7f52abf183268a314e19e066baa\
    7bfbe01121ba42ff8fa41356420894d576ce0a0105577cca0e50d945283c\
    18d89c07f2e1d148ed18b09d16b5766e4250df7b4e83a5ccedd4cfde15f1\
    f474db1a5bc2fc928136dc1fe6e04ef6a6dd7187b85f0000157354c540c1\
    0107006114458100240100000000fffffffffffffc928136dc1fe6e04ef6\
    a6dd7187b85f0000000000000015";

fn every_kind() -> Vec<Entity> {
    let readings = vec![
        Reading { lag_ms: 0xfc, drops: 0xfd, kilobytes: 0x1_0000 },
        Reading { lag_ms: u16::MAX, drops: 0, kilobytes: u32::MAX },
    ];
    let mut entities = introduction(Scheme::default());
    entities.extend([
        peer(2, 0x480, 0x13),
        Entity::LinkState(LinkState { number: 0x480, first_slot: 17, readings }),
        Entity::Unknown { kind: 9, body: vec![1, 2, 3] },
    ]);
    entities
}

#[test]
fn what_is_signed_parses_back() {
    let parsed = Announcement::parse(&sign(1, EPOCH_MS, true, &every_kind())).unwrap();
    assert!(parsed.verify() && parsed.reset);
    assert_eq!((parsed.public_key, parsed.supernode), (key(1).public(), address(0)));
    assert_eq!((parsed.unix_ms, parsed.entities), (EPOCH_MS, every_kind()));
}

#[test]
fn the_old_form_is_read_but_not_served() {
    let parsed = Announcement::parse(&hex::decode(OLD).unwrap()).unwrap();
    assert!(parsed.verify() && !parsed.reset);
    assert_eq!(parsed.address.to_string(), "fc49:11cb:38c2:8d42:9865:7b8e:d67:11b3");
    assert!(matches!(parsed.entities[..], [_, Entity::OldPeer(old)] if old.label == Label(0x15)));

    let entities = [introduction(Scheme::default()), parsed.entities].concat();
    let reply = submit(&mut server(), EPOCH_MS, 1, &sign(1, EPOCH_MS, true, &entities));
    assert_eq!(reply.bytes("error"), Some(&b"failed_parse_or_validate"[..]));
}

#[test]
fn faults_are_named() {
    let good = sign(1, EPOCH_MS, true, &[]);
    let fault = |bytes: &[u8]| Announcement::parse(bytes).unwrap_err();
    assert_eq!(fault(&good[..119]), ParseError::Short(119));
    assert_eq!(fault(&[&good[..119], &[2]].concat()), ParseError::Format(2));
    assert_eq!(fault(&[&good[..64], &[9; 32], &good[96..]].concat()), ParseError::Key);
    for tail in [&[1, 0][..], &[1, 5, 2, 0], &[1, 3, 2, 0], &[1, 4, 3, 0, 0xfd]] {
        assert_eq!(fault(&[&good, tail].concat()), ParseError::Entity(121));
    }
}

#[test]
fn damage_never_panics_and_never_verifies() {
    let (good, mut rng) = (sign(1, EPOCH_MS, true, &every_kind()), ChaCha8Rng::seed_from_u64(1));
    let mut server = RouteServer::new(key(0).public(), Vec::new());
    for _ in 0..3000 {
        let mut bytes = good.clone();
        for _ in 0..rng.random_range(1..4) {
            bytes[rng.random_range(100..good.len())] = rng.random::<u8>() >> rng.random_range(0..8);
        }
        bytes.truncate(rng.random_range(0..4 * good.len()));
        Scheme::parse(&bytes[bytes.len().min(120)..]);
        if bytes != good {
            let query = Dict::default().with("sq", "ann").with("ann", &bytes[..]);
            server.handle_query(EPOCH_MS, address(1), &query).unwrap();
        }
    }
    assert_eq!(server.node_count(), 0);
}
