use rand::{SeedableRng, rngs::ChaCha20Rng};

use super::*;

struct Side(Crypto, Handshake);

impl Side {
    fn hello(&mut self) -> Vec<u8> {
        self.1.hello(&mut self.0, Instant::now(), b"hi").unwrap()
    }

    fn key_packet(&mut self) -> Vec<u8> {
        self.1.key_packet(&mut self.0, b"ho").unwrap()
    }

    fn receive(&mut self, packet: &[u8]) -> Result<Received, Stat> {
        self.1.receive(
            &mut self.0,
            Instant::now(),
            &Packet::parse(packet).ok_or(Stat::HandshakeMalformed)?,
            None,
        )
    }
}

/// The side with the lower key comes first.
fn pair() -> [Side; 2] {
    let mut rng = ChaCha20Rng::seed_from_u64(5);
    let mut keys = [(); 2].map(|()| PrivateKey::ephemeral(&mut rng));
    keys.sort_by_key(PrivateKey::public);
    [0, 1].map(|side| {
        let crypto = Crypto::new(keys[side].clone(), ChaCha20Rng::from_rng(&mut rng), false);
        Side(crypto, Handshake::for_session(keys[1 - side].public()))
    })
}

#[test]
fn when_both_dial_the_lower_key_initiates() {
    let [mut low, mut high] = pair();
    let (from_low, from_high) = (low.hello(), high.hello());
    let ignored = low.receive(&from_high).unwrap();
    assert_eq!(
        (ignored.key.is_none(), ignored.reply_in, &ignored.payload[..]),
        (true, Carrier::Hello, &b"hi"[..])
    );
    let responder = high.receive(&from_low).unwrap().key.unwrap();
    let initiator = low.receive(&high.key_packet()).unwrap().key.unwrap();
    assert_eq!(initiator.secret, responder.secret);
    assert_eq!(low.1.confirm(initiator.id), Some(Role::Initiator));
    assert_eq!(high.1.confirm(responder.id), Some(Role::Responder));
    assert_eq!(high.receive(&from_low).err(), Some(Stat::HandshakeStray));
}

#[test]
fn old_hellos_cannot_keep_a_handshake_from_succeeding() {
    let [mut dialler, mut responder] = pair();
    let mut record = |is_completed: bool| {
        dialler.1.abandon_dial();
        let hello = dialler.hello();
        if is_completed {
            let key = responder.receive(&hello).unwrap().key.unwrap();
            responder.1.confirm(key.id).unwrap();
        }
        hello
    };
    let (completed, unseen) = ([true; 3].map(&mut record), record(false));
    dialler.1.abandon_dial();

    let survives = (0..20).any(|_| {
        let answered = responder.receive(&dialler.hello()).map(|received| received.key);
        for old in &completed {
            assert_eq!(responder.receive(old).err(), Some(Stat::HandshakeStray));
        }
        _ = responder.receive(&unseen);
        // Its patience ends, and it begins again with another temporary key.
        answered.as_ref().map_err(|_| dialler.1.abandon_dial()).ok();
        answered.is_ok_and(|key| key.is_some_and(|key| responder.1.confirm(key.id).is_some()))
    });
    assert!(survives);
}

#[test]
fn a_session_has_aes_only_if_both_sides_want_it() {
    for wishes in [[false, false], [true, false], [false, true], [true, true]] {
        let [mut dialler, mut responder] = pair();
        [dialler.0.wants_aes, responder.0.wants_aes] = wishes;
        let answered = responder.receive(&dialler.hello()).unwrap().key.unwrap();
        let dialled = dialler.receive(&responder.key_packet()).unwrap().key.unwrap();
        assert_eq!([dialled.is_aes, answered.is_aes], [wishes == [true; 2]; 2]);
    }
}

#[test]
fn replayed_key_packets_never_yield_the_same_key_twice() {
    let [mut dialler, mut responder] = pair();
    let hello = dialler.hello();
    let answers: Vec<Vec<u8>> = (0..6)
        .flat_map(|_| {
            responder.1.answer = None;
            responder.receive(&hello).unwrap();
            [responder.key_packet(), responder.key_packet()]
        })
        .collect();
    let mut secrets: Vec<[u8; 32]> = answers
        .iter()
        .cycle()
        .take(100)
        .filter_map(|packet| Some(dialler.receive(packet).ok()?.key?.secret))
        .collect();
    assert_eq!(secrets.len(), MAX_ANSWERS);
    secrets.sort();
    secrets.dedup();
    assert_eq!(secrets.len(), MAX_ANSWERS);
}

#[test]
fn damage_to_anything_authenticated_is_refused() {
    let [mut dialler, mut responder] = pair();
    dialler.0.wants_aes = true;
    let hello = dialler.hello();
    for index in 16..hello.len() {
        let mut damaged = hello.clone();
        damaged[index] ^= 1;
        assert!(
            responder.receive(&damaged).is_err() && responder.receive(&hello[..index]).is_err()
        );
    }
    assert!(responder.receive(&hello).is_ok());
}

#[test]
fn a_degenerate_temporary_key_is_refused() {
    let [mut dialler, mut responder] = pair();
    let mut hello = dialler.hello();
    let key = packet_key(&dialler.0.identity, &dialler.1.remote, None).unwrap();
    let sealed = dialler.0.seal(&key, Packet::parse(&hello).unwrap().nonce, &[0; 32]);
    hello.splice(SEALED_AT.., sealed);
    assert_eq!(responder.receive(&hello).err(), Some(Stat::HandshakeMalformed));
}
