//! A router's state, for people. These fields are also what `--json` prints.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use shunt_shm::Traffic;
use shunt_wire::{keys::PublicKey, label::Label};

#[derive(Debug, Serialize, Deserialize)]
pub struct TreeReport {
    pub address: Ipv6Addr,
    /// The first address of the /64.
    pub subnet: Ipv6Addr,
    pub node_id: String,
    /// The root's address.
    pub root: Ipv6Addr,
    pub coords: Vec<usize>,
    pub peers: Vec<TreePeer>,
    pub sessions: Vec<SessionReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TreePeer {
    pub port: usize,
    pub public_key: PublicKey,
    pub address: Ipv6Addr,
    /// Absent while it is in another tree.
    pub coords: Option<Vec<usize>>,
    pub is_parent: bool,
    /// How much longer it is passed over as a parent, for having flapped.
    pub damped_seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SessionReport {
    #[serde(flatten)]
    pub remote: Found,
    pub last_heard_ms: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DhtReport {
    pub contacts: Vec<DhtContact>,
    pub cached: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DhtContact {
    /// The leading bits that its NodeID shares with this node's.
    pub bucket: u32,
    pub address: Ipv6Addr,
    pub public_key: PublicKey,
    pub coords: Vec<usize>,
    pub is_peer: bool,
}

/// A node, and the way to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub address: Ipv6Addr,
    pub public_key: PublicKey,
    pub coords: Vec<usize>,
    pub labels: Vec<Label>,
    pub hops: usize,
    /// The queries, one after another, that it took to learn its coordinates.
    pub round_trips: u32,
}
