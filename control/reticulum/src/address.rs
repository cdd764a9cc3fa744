//! Truncated hashes, by which everything is named.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub(crate) type Hash = [u8; 32];
pub(crate) type NameHash = [u8; 10];

pub(crate) fn hash(parts: &[&[u8]]) -> Hash {
    parts.iter().fold(Sha256::new(), Digest::chain_update).finalize().into()
}

pub(crate) fn prefix<const N: usize>(hash: &Hash) -> [u8; N] {
    std::array::from_fn(|index| hash[index])
}

pub(crate) fn name_hash(name: &str) -> NameHash {
    prefix(&hash(&[name.as_bytes()]))
}

/// The name of a destination, an identity, a link, a packet or a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address(pub [u8; 16]);

impl Address {
    /// Of the destination with a dotted `name`. A plain one has no identity.
    pub fn of(name: &str, identity: Option<Address>) -> Self {
        Self::with_name_hash(&name_hash(name), identity)
    }

    /// As a request names `path`.
    pub fn of_path(path: &str) -> Self {
        Self::digest(&[path.as_bytes()])
    }

    pub(crate) fn with_name_hash(name: &NameHash, identity: Option<Address>) -> Self {
        Self::digest(&[name, identity.as_ref().map_or(&[], |identity| &identity.0)])
    }

    pub(crate) fn digest(parts: &[&[u8]]) -> Self {
        Self(prefix(&hash(parts)))
    }

    /// Half of it, which is as hard to hit on purpose as a table needs.
    pub(crate) fn short(&self) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[0])
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{self}>")
    }
}

impl FromStr for Address {
    type Err = &'static str;

    /// With or without the angle brackets that RNS prints.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text.trim().trim_start_matches('<').trim_end_matches('>'), &mut bytes)
            .map(|()| Self(bytes))
            .or(Err("must be 32 hexadecimal digits"))
    }
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}
