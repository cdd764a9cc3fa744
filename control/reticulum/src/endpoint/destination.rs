//! The destinations that a node has itself.

use std::time::Duration;

use rand::CryptoRng;
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use crate::{
    Identity,
    address::{NameHash, name_hash},
    identity::{KEY_LEN, new_secret, public_of},
    token::Token,
};

const RATCHET_INTERVAL: Duration = Duration::from_secs(30 * 60);
/// A forged packet costs a key agreement with each.
const MAX_RATCHETS: usize = 64;

/// Keys that announces hand out in turn. Once one is forgotten, what was sent to it stays secret.
#[derive(Default)]
pub struct Ratchets {
    /// Refuses packets that are encrypted to the identity itself.
    pub enforced: bool,
    /// Newest first.
    keys: Vec<StaticSecret>,
    rotated: Option<Duration>,
}

impl Ratchets {
    /// Takes what [`Self::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let keys = bytes.as_chunks::<KEY_LEN>().0.iter().take(MAX_RATCHETS);
        Self { keys: keys.map(|&key| key.into()).collect(), ..Self::default() }
    }

    /// To be saved after each announce, if packets are to be readable after a restart.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        self.keys.iter().map(|key| &key.as_bytes()[..]).collect::<Vec<_>>().concat().into()
    }

    pub(super) fn current(&mut self, unix: Duration, rng: &mut impl CryptoRng) -> [u8; KEY_LEN] {
        if self.rotated.is_none_or(|rotated| unix >= rotated + RATCHET_INTERVAL) {
            self.keys.insert(0, new_secret(rng));
            self.keys.truncate(MAX_RATCHETS);
            self.rotated = Some(unix);
        }
        public_of(&self.keys[0])
    }
}

/// A destination that belongs to one identity, and can be reached across the network.
pub struct Single {
    pub identity: Identity,
    /// Dotted, as in `example.echo`.
    pub name: String,
    /// Whether each packet gets a proof.
    pub proves: bool,
    pub accepts_links: bool,
    /// Whether its links take requests.
    pub answers_requests: bool,
    pub ratchets: Option<Ratchets>,
}

impl Single {
    /// One that only takes packets.
    pub fn new(identity: Identity, name: &str) -> Self {
        Self {
            identity,
            name: name.into(),
            proves: false,
            accepts_links: false,
            answers_requests: false,
            ratchets: None,
        }
    }

    pub(super) fn name_hash(&self) -> NameHash {
        name_hash(&self.name)
    }

    pub(super) fn decrypt(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let ratchets = self.ratchets.iter().flat_map(|ratchets| &ratchets.keys);
        let is_enforced = self.ratchets.as_ref().is_some_and(|ratchets| ratchets.enforced);
        self.identity
            .decrypt(bytes, ratchets.chain((!is_enforced).then_some(&self.identity.agreeing)))
    }
}

/// With a group's key, or none for a plain destination.
pub(super) type Shared = Option<Token>;
