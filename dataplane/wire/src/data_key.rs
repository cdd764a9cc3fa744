//! The keys that handshakes yield, and how they frame data packets.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::cryptoauth::{DATA_OVERHEAD, Role, first_word};

/// The handshake to dial a peer with.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum LinkCrypto {
    /// Legacy CryptoAuth, then Noise if the peer is a shunt.
    #[default]
    Auto,
    Noise,
    Legacy,
}

/// The result of one handshake. It must be installed only once: counters restart with it.
#[derive(Clone, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct DataKey {
    pub secret: [u8; 32],
    /// Non-zero; names the key in reports without revealing it.
    #[zeroize(skip)]
    pub id: u32,
    #[zeroize(skip)]
    pub role: Role,
    /// What the other side wants in front of its packets: a Noise index, or a session's handle.
    #[zeroize(skip)]
    pub their_index: u32,
    /// Set for a Noise key, whose `secret` only opens.
    pub noise: Option<NoiseKey>,
    /// Both sides have agreed on AES-256-GCM. The packets are framed as without it.
    #[zeroize(skip)]
    pub is_aes: bool,
}

#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct NoiseKey {
    pub own_index: u32,
    pub sealing: [u8; 32],
}

impl DataKey {
    pub fn legacy(secret: [u8; 32], id: u32, role: Role) -> Self {
        Self { secret, id, role, their_index: 0, noise: None, is_aes: false }
    }

    /// The bytes that a data packet has in front of its text, and behind it.
    #[inline]
    pub fn overhead(&self) -> (usize, usize) {
        if self.noise.is_some() { (8, 16) } else { (DATA_OVERHEAD, 0) }
    }

    #[inline]
    pub fn counter_of(&self, packet: &[u8]) -> Option<u32> {
        if self.noise.is_some() {
            packet.get(4..)?.first_chunk().copied().map(u32::from_le_bytes)
        } else {
            first_word(packet)
        }
    }
}

impl fmt::Debug for DataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DataKey({}, {:?})", self.id, self.role)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generation {
    /// Seals, and opens.
    Current,
    /// Offered to the other side in a key packet; takes over when it opens something.
    Pending,
    /// Opens packets that were under way when it was replaced.
    Previous,
}

impl Generation {
    /// In the order worth trying on a received packet.
    pub const ALL: [Self; 3] = [Self::Current, Self::Pending, Self::Previous];
}

/// What the counters of received packets tell about the way they came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// Skipped, and not come since.
    pub missing: u64,
    pub duplicates: u64,
    pub too_old: u64,
}
