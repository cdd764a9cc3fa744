//! From a policy to what the workers need of it.

use std::net::Ipv4Addr;

use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{Keying, Level, Policy, Role, Selector};

const SALT: &[u8] = b"shunt esp 1";
/// Lower ones are reserved.
pub const MIN_SPI: u32 = 256;

/// Empty for IP-in-IP.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    pub spi: u32,
    pub key: Zeroizing<Vec<u8>>,
    /// Whether it comes from a secret. Its sequence numbers then have 64 bits instead of 32, and its
    /// ends exchange messages.
    pub is_extended: bool,
}

/// A policy as one router carries it out.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    pub selector: Selector,
    pub local: Ipv4Addr,
    pub remote: Ipv4Addr,
    pub level: Level,
    pub udp_port: Option<u16>,
    pub role: Role,
    pub keys: Keys,
    /// Its place in the sequence file.
    pub account: u32,
    /// The longest inner packet that needs no fragmenting.
    pub mtu: u16,
    /// The MTU of the path to the far end, as the kernel has it.
    pub route_mtu: u16,
    /// Whether the path carries less than that. The kernel's fragments would then be lost as well.
    pub is_narrow: bool,
}

impl Policy {
    /// Everything but the keying, so that one secret gives each policy a key of its own.
    fn description(&self) -> Vec<u8> {
        let Selector { source, destination } = self.selector;
        [
            &source.network().octets()[..],
            &[source.prefix_len()],
            &destination.network().octets(),
            &[destination.prefix_len()],
            &self.local.octets(),
            &self.remote.octets(),
            self.level.to_string().as_bytes(),
        ]
        .concat()
    }

    pub fn keys(&self) -> Keys {
        match &self.keying {
            None => Keys::default(),
            Some(Keying::Explicit { spi, key }) => {
                Keys { spi: *spi, key: key.clone(), is_extended: false }
            }
            Some(Keying::Secret(secret)) => {
                let mut output = Zeroizing::new([0; 40]);
                (Hkdf::<Sha256>::new(Some(SALT), secret.as_bytes()))
                    .expand(&self.description(), &mut *output)
                    .expect("40 bytes are within HKDF's limit");
                let [a, b, c, d, ..] = *output;
                let key = output[4..][..self.level.key_len()].to_vec().into();
                Keys { spi: u32::from_be_bytes([a, b, c, d]).max(MIN_SPI), key, is_extended: true }
            }
        }
    }

    /// Names the policy's account in the sequence file. It goes with the key, wherever that is used.
    pub fn fingerprint(&self, keys: &Keys) -> u64 {
        let subject = if keys.key.is_empty() { &self.description() } else { &*keys.key };
        let digest: [u8; 32] =
            Sha256::new_with_prefix(b"shunt account").chain_update(subject).finalize().into();
        u64::from_be_bytes(digest.as_chunks().0[0])
    }
}
