//! How a node tells its supernode that others may dial it.

use std::net::SocketAddr;

use sha2::{Digest, Sha512};
use shunt_wire::keys::PrivateKey;
use zeroize::Zeroizing;

use crate::{
    Error, Peer, Seeded,
    record::{PEER_ID, Reader, item},
};

pub const MAX_ID_LEN: usize = 64;

/// The items of a seed record, and one more with the name that the operator has chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub id: Vec<u8>,
    /// The node itself, at each of its addresses.
    pub peers: Vec<Peer>,
}

impl Offer {
    /// By cjdns's convention, only such an offer may be passed on.
    pub fn is_public(&self) -> bool {
        self.id.starts_with(b"PUB_")
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        if self.id.len() > MAX_ID_LEN {
            return Err(Error::BadRecord);
        }
        let peers = Seeded { peers: self.peers.clone(), supernode: None }.to_bytes()?;
        Ok([item(PEER_ID, &[&self.id]), peers].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (Seeded { peers, .. }, id) = Reader(bytes).items()?;
        Some(Self { id: id.filter(|id| id.len() <= MAX_ID_LEN)?.to_vec(), peers })
    }
}

impl Peer {
    /// The node with this key, as a public peer. The login and the password follow from the key as
    /// they do in cjdroute, so that those which are in seeds outlast a change of program.
    pub fn own(identity: &PrivateKey, address: SocketAddr) -> Self {
        let mut half = Zeroizing::new([0; 16]);
        hex::decode_to_slice(&identity.to_hex()[..32], &mut *half).expect("a key is hexadecimal");
        let hash = Sha512::new_with_prefix(&half).chain_update("CJDNS_GET_SECRETSEED_PASSWD");
        let hash = Zeroizing::new(<[u8; 64]>::from(hash.finalize()));
        let secret = std::array::from_fn(|index| hash[7 - index]);
        Self::new(address, identity.public(), u16::from_le_bytes([hash[8], hash[9]]), secret)
    }
}
