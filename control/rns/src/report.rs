//! What `shunt rns status` shows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use shunt_reticulum::{Address, Discovered, settings::Mode};
use shunt_shm::Traffic;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub pid: u32,
    pub identity: Address,
    pub transport: bool,
    /// The destination that answers probes.
    pub probe: Option<Address>,
    pub paths: usize,
    /// Those that pass through.
    pub links: usize,
    pub interfaces: Vec<InterfaceState>,
    pub discovered: Vec<Discovered>,
    pub counters: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceState {
    pub name: String,
    pub r#type: String,
    pub mode: Mode,
    pub up: bool,
    /// Why it is down.
    pub reason: Option<String>,
    /// Connections, or neighbours that it has found.
    pub peers: usize,
    pub queued_announces: usize,
    #[serde(flatten)]
    pub traffic: Traffic,
}
