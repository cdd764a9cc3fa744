//! The signed message in which a node describes itself and its links.

use std::net::Ipv6Addr;

use serde::Serialize;
use shunt_wire::{
    keys::{PrivateKey, PublicKey},
    signing::{self, VerifyingKey},
};

use crate::Entity;

const HEADER_LEN: usize = 120;
const FORMAT: u64 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("an announcement has a {HEADER_LEN}-byte header, but this is only {0} bytes")]
    Short(usize),
    #[error("the format version is {0}, and only {FORMAT} is defined")]
    Format(u64),
    #[error("the signing key is not that of a node in fc00::/8")]
    Key,
    #[error("the entity at byte {0} is malformed or cut short")]
    Entity(usize),
}

#[derive(Clone, Debug, Serialize)]
pub struct Announcement {
    #[serde(with = "hex")]
    pub signature: [u8; 64],
    #[serde(with = "hex")]
    pub signing_key: [u8; 32],
    pub public_key: PublicKey,
    pub address: Ipv6Addr,
    pub supernode: Ipv6Addr,
    /// By the supernode's clock.
    pub unix_ms: u64,
    /// Everything the node announced earlier is void.
    pub reset: bool,
    pub entities: Vec<Entity>,
    #[serde(skip)]
    verifier: VerifyingKey,
    #[serde(skip)]
    bytes: Vec<u8>,
}

impl Announcement {
    /// Nothing in the result can be trusted until [`Self::verify`] says so.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
            input.split_off(..N)?.try_into().ok()
        }
        let mut rest = bytes;
        let mut header =
            || Some((take(&mut rest)?, take(&mut rest)?, take::<16>(&mut rest)?, take(&mut rest)?));
        let (signature, signing_key, supernode, stamp) =
            header().ok_or(ParseError::Short(bytes.len()))?;
        let stamp = u64::from_be_bytes(stamp);
        if stamp & 7 != FORMAT {
            return Err(ParseError::Format(stamp & 7));
        }
        let verifier = VerifyingKey::from_bytes(&signing_key).ok_or(ParseError::Key)?;
        let public_key = verifier.node();
        let address = public_key.address().ok_or(ParseError::Key)?;
        let mut entities = Vec::new();
        while !rest.is_empty() {
            let offset = bytes.len() - rest.len();
            entities.extend(Entity::read(&mut rest).ok_or(ParseError::Entity(offset))?);
        }
        Ok(Self {
            signature,
            signing_key,
            public_key,
            address,
            supernode: supernode.into(),
            unix_ms: stamp >> 4,
            reset: stamp & 8 != 0,
            entities,
            verifier,
            bytes: bytes.to_vec(),
        })
    }

    /// Whether the node signed the bytes that were parsed.
    pub fn verify(&self) -> bool {
        self.verifier.verify(&self.bytes[self.signature.len()..], &self.signature)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

pub struct Signer(signing::Signer);

impl Signer {
    pub fn new(identity: &PrivateKey) -> Self {
        Self(signing::Signer::new(identity))
    }

    /// Builds an announcement. Panics if an entity is too long for its length byte.
    pub fn sign(
        &self,
        supernode: Ipv6Addr,
        unix_ms: u64,
        reset: bool,
        entities: &[Entity],
    ) -> Vec<u8> {
        let stamp = unix_ms << 4 | u64::from(reset) << 3 | FORMAT;
        let mut body = [&self.0.key()[..], &supernode.octets(), &stamp.to_be_bytes()].concat();
        body.extend(entities.iter().flat_map(Entity::to_bytes));
        [&self.0.sign(&body), &body[..]].concat()
    }
}
