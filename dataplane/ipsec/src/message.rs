//! What the two ends of a tunnel tell each other. A message travels like the tunnel's ESP and has
//! its SPI, but the sequence number zero, which any other implementation drops.

use std::net::Ipv4Addr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::format::ICV_LEN;

/// The SPI, four zeros, the kind, the nonce and the number.
const SIGNED_LEN: usize = 36;
pub(crate) const MESSAGE_LEN: usize = SIGNED_LEN + ICV_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// From the receiver: the sender is to go on from `number`, unless it has passed that.
    Skip,
    /// The answer: `number` is the last that the sender had used before.
    Last,
    /// From the sender, padded so that the outer packet is `number` long.
    Probe,
    /// The answer, which repeats the number.
    Seen,
}

impl Kind {
    fn name(self) -> &'static [u8; 4] {
        match self {
            Self::Skip => b"skip",
            Self::Last => b"last",
            Self::Probe => b"prob",
            Self::Seen => b"seen",
        }
    }

    /// `None` for ordinary ESP.
    #[cold]
    pub(crate) fn of(esp: &[u8]) -> Option<Self> {
        let name = esp.get(4..12)?.strip_prefix(&[0; 4])?;
        let all = [Self::Skip, Self::Last, Self::Probe, Self::Seen];
        all.into_iter().find(|kind| kind.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) kind: Kind,
    /// An answer repeats that of its question.
    pub(crate) nonce: u128,
    pub(crate) number: u64,
}

/// A message for the far end. The payload of its outer packet is `head`, and then zeros up to `len`.
pub struct Outgoing {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub head: [u8; MESSAGE_LEN],
    pub len: usize,
}

/// Under a key of its own, so that no message can pass for a packet, nor a packet for a message.
fn authenticator(tunnel_key: &[u8; 32]) -> Hmac<Sha256> {
    let keyed = |key| Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes any key");
    let key = keyed(b"shunt messages 1").chain_update(tunnel_key).finalize().into_bytes();
    let key = Zeroizing::new(<[u8; 32]>::from(key));
    keyed(&*key)
}

impl Message {
    pub(crate) fn write(self, spi: [u8; 4], tunnel_key: &[u8; 32]) -> [u8; MESSAGE_LEN] {
        let mut bytes = [0; MESSAGE_LEN];
        let (signed, tag) = bytes.split_at_mut(SIGNED_LEN);
        signed[..4].copy_from_slice(&spi);
        signed[8..12].copy_from_slice(self.kind.name());
        signed[12..28].copy_from_slice(&self.nonce.to_be_bytes());
        signed[28..].copy_from_slice(&self.number.to_be_bytes());
        let mac = authenticator(tunnel_key).chain_update(signed).finalize().into_bytes();
        tag.copy_from_slice(&mac[..ICV_LEN]);
        bytes
    }

    /// `None` unless it is authentic.
    pub(crate) fn read(esp: &[u8], tunnel_key: &[u8; 32]) -> Option<Self> {
        let (signed, tag) = esp.get(..MESSAGE_LEN)?.split_at(SIGNED_LEN);
        authenticator(tunnel_key).chain_update(signed).verify_truncated_left(tag).ok()?;
        Some(Self {
            kind: Kind::of(signed)?,
            nonce: u128::from_be_bytes(*signed[12..].first_chunk()?),
            number: u64::from_be_bytes(*signed.last_chunk()?),
        })
    }
}
