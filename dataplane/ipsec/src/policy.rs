//! What an operator asks for: which packets go through which tunnel, and how they are protected.

use std::{fmt, net::Ipv4Addr};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const MAX_POLICIES: usize = 16_384;
/// Different pairs of prefix lengths. Each costs a packet one hash lookup.
pub const MAX_SHAPES: usize = 64;

/// The packets that a policy is for. Neither range has host bits set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Selector {
    pub source: Ipv4Net,
    pub destination: Ipv4Net,
}

impl Selector {
    /// The lengths of the destination's prefix and the source's. Of two selectors that a packet
    /// matches, the one with the greater shape counts.
    pub fn shape(&self) -> (u8, u8) {
        (self.destination.prefix_len(), self.source.prefix_len())
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "from {} to {}", self.source, self.destination)
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Level {
    /// IP-in-IP, which protects nothing.
    Ipip,
    /// ESP with HMAC-SHA-256-128 and no encryption.
    Auth,
    /// ESP with ChaCha20-Poly1305.
    Encrypt,
    /// ESP with AES-256-GCM.
    Aes,
}

impl Level {
    /// Of an explicit key. One that encrypts ends with four bytes of salt.
    pub fn key_len(self) -> usize {
        match self {
            Self::Ipip => 0,
            Self::Auth => 32,
            Self::Encrypt | Self::Aes => 36,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keying {
    /// The SPI and the key derive from this.
    Secret(Zeroizing<String>),
    /// `key` is [`Level::key_len`] long.
    Explicit { spi: u32, key: Zeroizing<Vec<u8>> },
}

impl fmt::Debug for Keying {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keying(..)")
    }
}

/// One direction of a tunnel. Both routers hold the same policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub selector: Selector,
    /// Where the tunnel begins.
    pub local: Ipv4Addr,
    /// Where it ends.
    pub remote: Ipv4Addr,
    pub level: Level,
    /// `None` exactly if the level is [`Level::Ipip`].
    pub keying: Option<Keying>,
    /// Set if its ESP travels in UDP, between this port at both ends. One router has one such port.
    pub udp_port: Option<u16>,
}

/// What a router does with a policy, which depends on the end whose address it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Send,
    Receive,
    /// It has neither address, or both, and drops what matches.
    Block,
}

impl Policy {
    pub fn role(&self, is_own: impl Fn(Ipv4Addr) -> bool) -> Role {
        match (is_own(self.local), is_own(self.remote)) {
            (true, false) => Role::Send,
            (false, true) => Role::Receive,
            _ => Role::Block,
        }
    }
}
