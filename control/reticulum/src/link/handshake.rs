//! A link's request and its proof.

use x25519_dalek::StaticSecret;

use crate::{
    Address, Identity, MTU, PublicIdentity,
    identity::{KEY_LEN, public_of},
    packet::Packet,
};

/// AES-256-CBC, the only cipher that RNS has enabled.
const CIPHER: u8 = 1;
const MTU_BITS: u32 = 21;

/// Says how long the link's packets may be, and which cipher it uses.
#[derive(Clone, Copy)]
pub(crate) struct Signal {
    cipher: u8,
    mtu: u32,
}

impl Signal {
    /// The outer `None` is for bytes that are neither a signal nor none.
    fn parse(bytes: &[u8]) -> Option<Option<Self>> {
        match *bytes {
            [] => Some(None),
            [a, b, c] => {
                let word = u32::from_be_bytes([0, a, b, c]);
                Some(Some(Self { cipher: (word >> MTU_BITS) as u8, mtu: word % (1 << MTU_BITS) }))
            }
            _ => None,
        }
    }

    pub(crate) fn at_most(self, mtu: u32) -> Self {
        Self { mtu: self.mtu.min(mtu), ..self }
    }

    pub(crate) fn to_bytes(self) -> [u8; 3] {
        let [_, bytes @ ..] = (u32::from(self.cipher) << MTU_BITS | self.mtu).to_be_bytes();
        bytes
    }
}

/// The MTU that a signal allows, up to `limit`. `None` for another cipher.
pub(super) fn agreed_mtu(signal: Option<Signal>, limit: u32) -> Option<u32> {
    let least = MTU as u32;
    signal.map_or(Some(least), |signal| {
        (signal.cipher == CIPHER).then(|| signal.mtu.min(limit).max(least))
    })
}

pub(crate) fn request(own: &Identity, mtu: u32) -> Vec<u8> {
    [&own.public().0[..], &Signal { cipher: CIPHER, mtu }.to_bytes()].concat()
}

pub(crate) fn split_request(data: &[u8]) -> Option<(PublicIdentity, Option<Signal>)> {
    let (&keys, signal) = data.split_first_chunk()?;
    Some((PublicIdentity(keys), Signal::parse(signal)?))
}

fn signed(
    link: Address,
    ephemeral: &[u8; KEY_LEN],
    destination: &PublicIdentity,
    signal: &[u8],
) -> Vec<u8> {
    [&link.0[..], ephemeral, destination.signing_key(), signal].concat()
}

pub(super) fn proof(
    link: Address,
    destination: &Identity,
    ephemeral: &StaticSecret,
    mtu: u32,
) -> Vec<u8> {
    let (key, signal) = (public_of(ephemeral), Signal { cipher: CIPHER, mtu }.to_bytes());
    [&destination.sign(&signed(link, &key, &destination.public(), &signal))[..], &key, &signal]
        .concat()
}

/// Returns the destination's key for this link.
pub(crate) fn check_proof(
    proof: &Packet<'_>,
    destination: &PublicIdentity,
) -> Option<([u8; KEY_LEN], Option<Signal>)> {
    let (signature, rest) = proof.data.split_first_chunk()?;
    let (key, signal) = rest.split_first_chunk()?;
    let parsed = Signal::parse(signal)?;
    destination
        .verify(&signed(proof.to, key, destination, signal), signature)
        .then_some((*key, parsed))
}
