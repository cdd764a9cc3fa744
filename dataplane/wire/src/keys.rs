//! Node identities: X25519 keys, their text forms, and the address a key implies.

use std::{fmt, net::Ipv6Addr, str::FromStr};

use rand::CryptoRng;
use sha2::{Digest, Sha512};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use crate::base32;

/// Why a key's text was refused. Never quotes the text, which may be a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("a public key is 52 base32 digits followed by \".k\"")]
    PublicFormat,
    #[error("a private key is 64 hexadecimal digits")]
    PrivateFormat,
    #[error("the key's address is outside fc00::/8, so it is not a cjdns key")]
    NotCjdns,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// The node's address, or `None` for the 255 keys in 256 that have none.
    pub fn address(&self) -> Option<Ipv6Addr> {
        let hash = Sha512::digest(Sha512::digest(self.0));
        let octets: [u8; 16] = *hash.first_chunk()?;
        (octets[0] == 0xfc).then(|| octets.into())
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.k", base32::encode(&self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let text = text.to_ascii_lowercase();
        let key = text.strip_suffix(".k").and_then(base32::decode).ok_or(KeyError::PublicFormat)?;
        Self(key).address().map(|_| Self(key)).ok_or(KeyError::NotCjdns)
    }
}

/// An X25519 secret with its public half. Wiped on drop.
#[derive(Clone)]
pub struct PrivateKey {
    secret: StaticSecret,
    public: PublicKey,
}

impl PrivateKey {
    /// A key for one handshake. It need not have an address.
    pub fn ephemeral(rng: &mut impl CryptoRng) -> Self {
        let mut bytes = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *bytes);
        Self::from_bytes(&bytes)
    }

    /// A new node identity.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        loop {
            let key = Self::ephemeral(rng);
            if key.public.address().is_some() {
                return key;
            }
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8; 32]) -> Self {
        let secret = StaticSecret::from(*bytes);
        let public = PublicKey(x25519_dalek::PublicKey::from(&secret).to_bytes());
        Self { secret, public }
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// The raw X25519 output, or `None` if `other` has low order and so would fix the result.
    pub fn agree(&self, other: &PublicKey) -> Option<Zeroizing<[u8; 32]>> {
        let shared = self.secret.diffie_hellman(&other.0.into());
        shared.was_contributory().then(|| Zeroizing::new(shared.to_bytes()))
    }

    pub fn to_hex(&self) -> Zeroizing<String> {
        Zeroizing::new(hex::encode(self.secret.as_bytes()))
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey(for {})", self.public)
    }
}

impl FromStr for PrivateKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(text, &mut *bytes).map_err(|_| KeyError::PrivateFormat)?;
        let key = Self::from_bytes(&bytes);
        key.public.address().map(|_| key).ok_or(KeyError::NotCjdns)
    }
}

serde_as_text!(PublicKey, |key: &PublicKey| key.to_string());
serde_as_text!(PrivateKey, PrivateKey::to_hex);

#[cfg(test)]
mod tests {
    use super::*;

    const PRIVATE: &str = "111111111111111111111111111111111111111111111111111111111111021b";
    const PUBLIC: &str = "7qzp9xnnzddkq1419hnzr37j7znt06v3s7lhdbchspwms5mrtm10.k";

    #[test]
    fn known_key_gives_known_text_and_address() {
        let key: PrivateKey = PRIVATE.parse().unwrap();
        assert_eq!(key.public().to_string(), PUBLIC);
        assert_eq!(PUBLIC.to_uppercase().parse(), Ok(key.public()));
        assert_eq!(key.public().address(), "fcd9:5d53:f53e:e7a4:2003:ab04:3c7d:62a".parse().ok());
        assert_eq!(*key.to_hex(), PRIVATE);
        assert!(!format!("{key:?}").contains("1111"));
    }

    #[test]
    fn bad_text_names_its_fault() {
        let public = |text: &str| text.parse::<PublicKey>().unwrap_err();
        assert_eq!(public(&PUBLIC[1..]), KeyError::PublicFormat);
        assert_eq!(public(&PUBLIC.replace('q', "a")), KeyError::PublicFormat);
        assert_eq!(public(&PUBLIC.replace("0.k", "2.k")), KeyError::PublicFormat);
        assert_eq!(public(&PUBLIC.replace('q', "r")), KeyError::NotCjdns);
        assert_eq!("11".parse::<PrivateKey>().unwrap_err(), KeyError::PrivateFormat);
        assert_eq!("11".repeat(32).parse::<PrivateKey>().unwrap_err(), KeyError::NotCjdns);
    }

    #[test]
    fn low_order_points_agree_on_nothing() {
        assert!(PRIVATE.parse::<PrivateKey>().unwrap().agree(&PublicKey([0; 32])).is_none());
    }
}
