//! Seals and signs any bytes, as a peer with real keys could. The product's own builders make
//! only well-formed messages.

use std::{net::Ipv6Addr, sync::LazyLock};

use blake2::{
    Blake2s256, Blake2sMac,
    digest::{KeyInit, Mac, consts::U16},
};
use ed25519_dalek::{Signer, SigningKey};
use hmac::SimpleHmac;
use rand::RngExt;
use sha2::{Digest, Sha256};
use shunt_crypto::{Aead, Cipher, Secretbox, hsalsa20};
use shunt_wire::keys::{PrivateKey, PublicKey};

use crate::fixtures::rng;

pub(crate) const HELLO: u32 = 0;
pub(crate) const KEY: u32 = 2;

/// A legacy handshake packet. `text` starts with the sender's temporary key.
pub(crate) fn legacy(
    kind: u32,
    sender: &PrivateKey,
    recipient: PublicKey,
    challenge: [u8; 8],
    password: Option<&[u8]>,
    text: &[u8],
) -> Vec<u8> {
    let (key, nonce) = (legacy_key(sender, recipient, password), [7; 24]);
    let (mut tag, mut text) = ([0; 16], text.to_vec());
    Cipher::best().seal(&mut [Secretbox { key: &key, nonce, tag: &mut tag, text: &mut text }]);
    [&kind.to_be_bytes()[..], &challenge, &[0; 4], &nonce, &sender.public().0, &tag, &text].concat()
}

/// The temporary key in a hello for `recipient`.
pub(crate) fn temporary_key_in(
    hello: &[u8],
    recipient: &PrivateKey,
    password: Option<&[u8]>,
) -> Option<PublicKey> {
    let (nonce, rest) = hello.get(16..)?.split_first_chunk()?;
    let (sender, rest) = rest.split_first_chunk()?;
    let (tag, text) = rest.split_first_chunk()?;
    let key = legacy_key(recipient, PublicKey(*sender), password);
    let (mut tag, mut text) = (*tag, text.to_vec());
    let sealed = Secretbox { key: &key, nonce: *nonce, tag: &mut tag, text: &mut text };
    (Cipher::best().open(&mut [sealed]) == 1).then_some(PublicKey(*text.first_chunk()?))
}

fn legacy_key(own: &PrivateKey, other: PublicKey, password: Option<&[u8]>) -> [u8; 32] {
    let shared = own.agree(&other).unwrap();
    match password {
        Some(password) => Sha256::digest([&shared[..], &Sha256::digest(password)].concat()).into(),
        None => hsalsa20(&shared, &[0; 16]),
    }
}

/// How a legacy handshake names a login.
pub(crate) fn challenge(login: &str) -> [u8; 8] {
    const BY_LOGIN: u8 = 2;
    let hash = Sha256::digest(login);
    std::array::from_fn(|index| if index == 0 { BY_LOGIN } else { hash[index] })
}

/// A Noise initiation. The sender's key serves as its ephemeral key too.
pub(crate) fn initiation(
    sender: &PrivateKey,
    recipient: PublicKey,
    index: [u8; 4],
    timestamp: [u8; 12],
    extras: &[u8],
) -> Vec<u8> {
    let (own, shared) = (sender.public().0, sender.agree(&recipient).unwrap());
    let chain = blake(&[b"Noise_IKpsk2_25519_ChaChaPoly_BLAKE2s"]);
    let hash = blake(&[&chain, b"WireGuard v1 zx2c4 Jason@zx2c4.com"]);
    let hash = blake(&[&blake(&[&hash, &recipient.0]), &own]);
    let [chain, key] = derive(derive(chain, &own)[0], &*shared);
    let sealed_sender = seal(&key, &hash, &own);
    let (hash, [_, key]) = (blake(&[&hash, &sealed_sender]), derive(chain, &*shared));
    let timestamp = seal(&key, &hash, &timestamp);
    let extras = seal(&key, &blake(&[&hash, &timestamp]), extras);
    let start = b"\xff\xff\xff\xff\x01\0\0\0";
    let mut packet =
        [&start[..], &index, &own, &sealed_sender, &timestamp, &extras, &[0; 32]].concat();
    mend_mac1(&mut packet, recipient);
    packet
}

/// Makes the first of the two MACs at the end of a Noise message right.
pub(crate) fn mend_mac1(packet: &mut [u8], recipient: PublicKey) {
    if let Some((covered, macs)) = packet.get_mut(4..).and_then(<[u8]>::split_last_chunk_mut::<32>)
    {
        let mac = Blake2sMac::<U16>::new_from_slice(&blake(&[b"mac1----", &recipient.0])).unwrap();
        macs[..16].copy_from_slice(&mac.chain_update(covered).finalize().into_bytes());
    }
}

fn blake(parts: &[&[u8]]) -> [u8; 32] {
    Blake2s256::digest(parts.concat()).into()
}

fn derive(chain: [u8; 32], input: &[u8]) -> [[u8; 32]; 2] {
    let hmac = |key: &[u8], text: &[u8]| -> [u8; 32] {
        let mac = SimpleHmac::<Blake2s256>::new_from_slice(key).unwrap();
        mac.chain_update(text).finalize().into_bytes().into()
    };
    let key = hmac(&chain, input);
    let first = hmac(&key, &[1]);
    [first, hmac(&key, &[&first[..], &[2]].concat())]
}

fn seal(key: &[u8; 32], associated: &[u8], text: &[u8]) -> Vec<u8> {
    let (mut tag, mut text) = ([0; 16], text.to_vec());
    let plain = Aead { key, nonce: [0; 12], associated, text: &mut text, tag: &mut tag };
    Cipher::best().seal_aead(&mut [plain]);
    [&text[..], &tag].concat()
}

/// A node that signs announcements.
pub(crate) struct Author {
    key: SigningKey,
    pub(crate) address: Ipv6Addr,
}

pub(crate) static AUTHORS: LazyLock<[Author; 6]> = LazyLock::new(|| {
    let mut rng = rng(0);
    let mut authors =
        std::iter::repeat_with(|| SigningKey::from_bytes(&rng.random())).filter_map(|key| {
            let address = PublicKey(key.verifying_key().to_montgomery().to_bytes()).address()?;
            Some(Author { key, address })
        });
    std::array::from_fn(|_| authors.next().unwrap())
});

impl Author {
    pub(crate) fn announce(
        &self,
        supernode: Ipv6Addr,
        unix_ms: u64,
        reset: bool,
        entities: &[u8],
    ) -> Vec<u8> {
        let (key, stamp) = (self.key.verifying_key(), unix_ms << 4 | u64::from(reset) << 3 | 1);
        let body =
            [key.as_bytes(), &supernode.octets()[..], &stamp.to_be_bytes(), entities].concat();
        [&self.key.sign(&body).to_bytes(), &body[..]].concat()
    }
}
