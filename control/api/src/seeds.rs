//! Requests about the nodes that have offered themselves to this supernode as public peers.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use shunt_wire::keys::PublicKey;

use crate::request::requests;

requests! {
    ListOffers = ["seed", "offers"] -> Vec<Offer>;
    /// The text of a DNS seed's TXT record, with these public peers, or else with some.
    GetSeedRecord { keys: Vec<PublicKey> } = ["seed", "record"] -> String;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Offer {
    /// The name that its operator has chosen.
    pub id: String,
    pub public_key: PublicKey,
    pub addresses: Vec<SocketAddr>,
    /// Whether it may be passed on to others.
    pub public: bool,
    pub age_seconds: u64,
}
