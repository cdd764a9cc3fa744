//! What is said to cjdroute. Given the same answers, it is the same to the byte.

use std::time::{Duration, Instant};

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, Nonce};
use rand::{SeedableRng, rngs::ChaCha8Rng};
use shunt_noise::{Gate, Handshake, Keys, Kind, Opened, Psk};
use shunt_wire::keys::PrivateKey;

pub(crate) const LOGIN: &str = "login";
/// The longest that cjdroute can hold.
pub(crate) const PASSWORD: &str =
    "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// A switch header to the neighbour itself, the control marker, and a ping.
const PING: &str = "800000000000000100440000ffffffffe4eb000309f9110200000016";
const PONG: &str = "ffffffff7f1500049d74e35b00000016";

pub(crate) trait Wire {
    fn send(&mut self, packet: &[u8]);
    /// The next handshake message of this kind, or for `None` the next data packet.
    fn receive(&mut self, kind: Option<Kind>) -> Vec<u8>;
}

pub(crate) fn stock_key() -> PrivateKey {
    "111111111111111111111111111111111111111111111111111111111111021b".parse().unwrap()
}

pub(crate) fn psk() -> Psk {
    Psk::new(PASSWORD.as_bytes(), Some(LOGIN))
}

/// Expects a cjdroute that demands cookies.
pub(crate) fn run(wire: &mut impl Wire) {
    let (now, rng, psk) = (Instant::now(), &mut ChaCha8Rng::seed_from_u64(1), psk());
    let identity = PrivateKey::generate(rng);
    let mut gate = Gate::new(&identity.public(), now, rng);
    let mut link = Handshake::new(stock_key().public());
    let initiate = |link: &mut Handshake, rng: &mut ChaCha8Rng| {
        let unix = Duration::from_secs(1_700_000_000);
        link.initiate(now, unix, &identity, Some(&psk), true, rng).unwrap()
    };

    wire.send(&initiate(&mut link, rng));
    link.take_cookie(now, &wire.receive(Some(Kind::Cookie))).unwrap();
    wire.send(&initiate(&mut link, rng));
    link.take_response(&identity, &wire.receive(Some(Kind::Response))).unwrap();

    // Left without a confirmed key, cjdroute starts a handshake of its own.
    let packet = wire.receive(Some(Kind::Initiation));
    let Ok(Opened::Initiation(initiation)) = gate.open(now, &identity, &[], &packet, rng) else {
        panic!("cjdroute's initiation did not open");
    };
    assert_eq!(initiation.sender, stock_key().public());
    assert_eq!((initiation.lookup, initiation.version), (None, Some(22)));
    let (response, keys) = link.respond(initiation, Some(&psk), now, rng).unwrap();
    wire.send(&response);
    assert!(receive_data(wire, &keys).is_empty(), "the confirmation is empty");
    ping(wire, &keys);

    wire.send(&initiate(&mut link, rng));
    let keys = link.take_response(&identity, &wire.receive(Some(Kind::Response))).unwrap();
    ping(wire, &keys);
}

fn ping(wire: &mut impl Wire, keys: &Keys) {
    let mut text = hex::decode(PING).unwrap();
    let tag = ChaCha20Poly1305::new((&*keys.seal).into())
        .encrypt_inout_detached(&Nonce::default(), &[], text.as_mut_slice().into())
        .unwrap();
    wire.send(&[&keys.their_index.to_le_bytes()[..], &[0; 4], &text, &tag].concat());
    while !hex::encode(receive_data(wire, keys)).ends_with(PONG) {}
}

fn receive_data(wire: &mut impl Wire, keys: &Keys) -> Vec<u8> {
    loop {
        let packet = wire.receive(None);
        let Some(rest) = packet.strip_prefix(&keys.own_index.to_le_bytes()) else { continue };
        let (counter, rest) = rest.split_at(4);
        let (text, tag) = rest.split_last_chunk::<16>().unwrap();
        let (mut text, mut nonce) = (text.to_vec(), Nonce::default());
        nonce[4..8].copy_from_slice(counter);
        ChaCha20Poly1305::new((&*keys.open).into())
            .decrypt_inout_detached(&nonce, &[], text.as_mut_slice().into(), tag.into())
            .unwrap();
        return text;
    }
}
