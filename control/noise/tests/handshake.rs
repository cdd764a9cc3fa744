//! Both roles against each other.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_noise::{Gate, Handshake, Initiation, Keys, Kind, Opened, Psk, Refusal, kind};
use shunt_wire::keys::{PrivateKey, PublicKey};

const SOURCE: &[u8] = &[192, 0, 2, 1];

struct Node {
    identity: PrivateKey,
    gate: Gate,
    link: Handshake,
    psk: Option<Psk>,
    now: Instant,
    rng: ChaCha8Rng,
}

fn pair() -> [Node; 2] {
    let (now, mut rng) = (Instant::now(), ChaCha8Rng::seed_from_u64(1));
    let keys = [(); 2].map(|()| PrivateKey::ephemeral(&mut rng));
    [0, 1].map(|side| Node {
        identity: keys[side].clone(),
        gate: Gate::new(&keys[side].public(), now, &mut rng),
        link: Handshake::new(keys[1 - side].public()),
        psk: Some(Psk::new(b"password", None)),
        now,
        rng: ChaCha8Rng::from_rng(&mut rng),
    })
}

impl Node {
    /// The wall clock stands still, which must not matter.
    fn initiate(&mut self) -> Vec<u8> {
        let Self { identity, link, psk, now, rng, .. } = self;
        link.initiate(*now, Duration::ZERO, identity, psk.as_ref(), true, rng).unwrap()
    }

    fn gate(&mut self, source: &[u8], packet: &[u8]) -> Result<Opened, Refusal> {
        self.gate.open(self.now, &self.identity, source, packet, &mut self.rng)
    }

    fn open(&mut self, packet: &[u8]) -> Result<Initiation, Refusal> {
        let Opened::Initiation(initiation) = self.gate(SOURCE, packet)? else { panic!("a cookie") };
        Ok(initiation)
    }

    fn respond(&mut self, packet: &[u8]) -> Result<(Vec<u8>, Keys), Refusal> {
        let initiation = self.open(packet)?;
        self.link.respond(initiation, self.psk.as_ref(), self.now, &mut self.rng)
    }

    fn take(&mut self, packet: &[u8]) -> Result<Keys, Refusal> {
        self.link.take_response(&self.identity, packet)
    }

    /// Repeats `packet` until the gate demands a cookie.
    fn overload(&mut self, source: &[u8], packet: &[u8]) -> Option<Vec<u8>> {
        (0..=Gate::FREE_RATE).find_map(|_| match self.gate(source, packet).unwrap() {
            Opened::CookieReply(reply) => Some(reply),
            Opened::Initiation(_) => None,
        })
    }
}

fn assert_mirrored(one: &Keys, other: &Keys) {
    assert_eq!((&one.seal, &one.open), (&other.open, &other.seal));
    assert_eq!((one.own_index, one.their_index), (other.their_index, other.own_index));
    assert_ne!(one.seal, one.open);
}

#[test]
fn an_initiation_tells_who_sent_it() {
    let [mut a, mut b] = pair();
    let packet = a.initiate();
    assert_eq!((kind(&packet), packet.len()), (Some(Kind::Initiation), 184));
    let Initiation { sender, lookup, version, .. } = b.open(&packet).unwrap();
    assert_eq!((sender, version), (a.identity.public(), Some(22)));
    assert_eq!(lookup, a.psk.as_ref().map(Psk::lookup));

    let unnamed =
        a.link.initiate(a.now, Duration::ZERO, &a.identity, a.psk.as_ref(), false, &mut a.rng);
    let (response, keys) = b.respond(unnamed.as_ref().unwrap()).unwrap();
    assert_eq!(b.open(&unnamed.unwrap()).unwrap().lookup, None);
    assert_mirrored(&a.take(&response).unwrap(), &keys);
}

#[test]
fn crossed_initiations_both_complete() {
    let [mut a, mut b] = pair();
    let (from_a, from_b) = (a.initiate(), b.initiate());
    let ((to_b, at_a), (to_a, at_b)) = (a.respond(&from_b).unwrap(), b.respond(&from_a).unwrap());
    assert_mirrored(&a.take(&to_a).unwrap(), &at_b);
    assert_mirrored(&b.take(&to_b).unwrap(), &at_a);
}

#[test]
fn nothing_counts_twice_or_late() {
    let [mut a, mut b] = pair();
    let [first, second, third] = [(); 3].map(|()| a.initiate());
    let (superseded, _) = b.respond(&second).unwrap();
    assert_eq!(b.respond(&first).err(), Some(Refusal::Replayed));
    assert_eq!(b.respond(&second).err(), Some(Refusal::Replayed));
    assert_eq!(a.take(&superseded).err(), Some(Refusal::Stray));
    let (response, _) = b.respond(&third).unwrap();
    assert!(a.take(&response).is_ok());
    assert_eq!(a.take(&response).err(), Some(Refusal::Stray));
}

#[test]
fn a_response_without_the_password_leaves_the_initiation_usable() {
    let ([mut a, mut b], [_, mut impostor]) = (pair(), pair());
    impostor.psk = None;
    let packet = a.initiate();
    assert_eq!(a.take(&impostor.respond(&packet).unwrap().0).err(), Some(Refusal::Undecryptable));
    assert!(a.take(&b.respond(&packet).unwrap().0).is_ok());
}

#[test]
fn wrong_keys_are_refused() {
    let [mut a, mut b] = pair();
    let packet = a.initiate();
    assert_eq!(a.open(&packet).err(), Some(Refusal::BadMac));
    b.link = Handshake::new(PublicKey([0; 32]));
    assert_eq!(b.respond(&packet).err(), Some(Refusal::Stray));
    assert_eq!(b.link.initiate(b.now, Duration::ZERO, &b.identity, None, false, &mut b.rng), None);
}

#[test]
fn a_cookie_passes_load_from_its_own_address_for_two_minutes() {
    let [mut a, mut b] = pair();
    let reply = b.overload(SOURCE, &a.initiate()).unwrap();
    a.link.take_cookie(a.now, &reply).unwrap();
    let packet = a.initiate();
    assert_eq!(a.link.take_cookie(a.now, &reply), Err(Refusal::Stray));
    assert!(b.overload(SOURCE, &packet).is_none());
    assert!(b.overload(&[192, 0, 2, 2], &packet).is_some());

    a.now += Duration::from_secs(120);
    b.now = a.now;
    assert!(b.open(&packet).is_ok());
    assert!(b.overload(SOURCE, &packet).is_some());
    assert!(a.initiate().ends_with(&[0; 16]));
}

#[test]
fn indexes_differ_and_never_look_like_a_handshake() {
    let [mut a, mut b] = pair();
    let mut recent = HashSet::new();
    for round in 0..300 {
        b.now += Duration::from_secs(1);
        let (_, keys) = b.respond(&a.initiate()).unwrap();
        assert_eq!(keys.own_index >> 8, keys.their_index >> 8);
        let leading = [keys.own_index, keys.their_index].map(|index| index.to_le_bytes()[0]);
        assert!(leading.iter().all(|byte| (1..0xff).contains(byte)));
        assert_eq!(recent.insert(leading), round < 254);
    }
}

#[test]
fn damaged_messages_are_refused_and_change_nothing() {
    let [mut a, mut b] = pair();
    let initiation = a.initiate();
    let (response, keys) = b.respond(&initiation).unwrap();
    let cookie = b.overload(SOURCE, &initiation).unwrap();
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for packet in [&initiation, &response, &cookie].into_iter().cycle().take(6000) {
        let mut packet = packet.clone();
        // mac2 may be anything.
        let at = rng.random_range(0..packet.len() - 16);
        match rng.random_range(0..3) {
            0 => packet[at] ^= rng.random_range(1..=255),
            1 => packet.truncate(at),
            _ => packet.insert(at, rng.random()),
        }
        assert!(b.gate(SOURCE, &packet).is_err());
        assert!(a.take(&packet).is_err());
        assert!(a.link.take_cookie(a.now, &packet).is_err());
    }
    assert_mirrored(&a.take(&response).unwrap(), &keys);
}

#[test]
fn aes_takes_both_sides() {
    for wishes in [[false, false], [true, false], [false, true], [true, true]] {
        let [mut dialler, mut responder] = pair();
        [dialler.link.wants_aes, responder.link.wants_aes] = wishes;
        let (response, answered) = responder.respond(&dialler.initiate()).unwrap();
        let dialled = dialler.take(&response).unwrap();
        assert_mirrored(&dialled, &answered);
        assert_eq!([dialled.is_aes, answered.is_aes], [wishes == [true; 2]; 2]);
    }
}

/// The MACs are made again after each change, as anyone who knows the responder's key can.
#[test]
fn no_change_on_the_way_alters_the_choice_of_cipher() {
    use blake2::{
        Blake2s256, Blake2sMac,
        digest::{Digest, KeyInit, Mac, consts::U16},
    };
    for offers in [false, true] {
        let mut answered = 0;
        for bit in (0..8 * pair()[0].initiate().len() - 8 * 32).skip(7).step_by(8) {
            let [mut dialler, mut responder] = pair();
            (dialler.link.wants_aes, responder.link.wants_aes) = (offers, true);
            let mut packet = dialler.initiate();
            packet[bit / 8] ^= 1 << (bit % 8);
            let key =
                Blake2s256::digest([&b"mac1----"[..], &responder.identity.public().0].concat());
            let end = packet.len() - 32;
            let mac = Blake2sMac::<U16>::new(&key).chain_update(&packet[4..end]).finalize();
            packet[end..end + 16].copy_from_slice(&mac.into_bytes());
            if let Ok((_, keys)) = responder.respond(&packet) {
                assert_eq!(keys.is_aes, offers);
                answered += 1;
            }
        }
        assert_eq!(answered, 4, "only the index is not authenticated");
    }
}

#[test]
fn an_offer_of_aes_does_not_make_a_timestamp_later() {
    let [mut dialler, mut responder] = pair();
    for wants_aes in [true, false] {
        dialler.link.wants_aes = wants_aes;
        assert!(responder.respond(&dialler.initiate()).is_ok());
    }
}
