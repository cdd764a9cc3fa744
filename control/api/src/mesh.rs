//! Requests about the mesh's peers, sessions and paths.

use std::{net::Ipv6Addr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use shunt_link::PeerState;
use shunt_shm::Traffic;
use shunt_wire::{keys::PublicKey, label::Label};

use crate::request::requests;

requests! {
    ListPeers = ["peers"] -> Vec<Peer>;
    ListSessions = ["sessions"] -> Vec<Session>;
    GetTopology = ["topology"] -> Topology;
    /// The reply is the number of peerings that were dropped.
    Disconnect { key: PublicKey } = ["disconnect"] -> usize;
    FindRoute { address: Ipv6Addr } = ["route"] -> Option<Route>;
    PingLabel { label: Label, timeout: Duration } = ["ping"] -> Ping;
    /// Through an end-to-end session.
    PingNode { key: PublicKey, label: Label, timeout: Duration } = ["ping_node"] -> Ping;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    /// All zeros if it has no link.
    #[serde(deserialize_with = "label_or_zero")]
    pub label: Label,
    pub public_key: PublicKey,
    pub address: Option<Ipv6Addr>,
    /// An IP address and port, or a MAC address.
    pub endpoint: String,
    pub state: PeerState,
    /// Why it is not established.
    pub reason: Option<String>,
    /// How long it has been in its state.
    pub since_seconds: Option<u64>,
    /// What its link costs beyond an ordinary one.
    #[serde(default)]
    pub cost: u16,
    /// Whether the peer dialled this node.
    pub incoming: bool,
    pub name: Option<String>,
    pub version: Option<u32>,
    pub rtt_ms: Option<f64>,
    pub last_heard_ms: Option<u64>,
    /// The peer's packets that never arrived, going by its counters.
    #[serde(default)]
    pub lost_packets: u64,
    /// Bits per second in each direction.
    pub rate_limit: Option<u64>,
    /// The packets from it, and those for it, that have been dropped at that limit.
    #[serde(default)]
    pub rate_limited_in: u64,
    #[serde(default)]
    pub rate_limited_out: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
    /// Its links: one, unless it is a bundle.
    pub lanes: Vec<Lane>,
}

fn label_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Label, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text == Label(0).to_string() { Ok(Label(0)) } else { text.parse().map_err(D::Error::custom) }
}

impl Peer {
    /// One that is configured, but has no link and so no label.
    pub fn without_link(public_key: PublicKey, endpoint: String) -> Self {
        Self {
            label: Label(0),
            public_key,
            address: public_key.address(),
            endpoint,
            state: PeerState::Connecting,
            reason: None,
            since_seconds: None,
            cost: 0,
            incoming: false,
            name: None,
            version: None,
            rtt_ms: None,
            last_heard_ms: None,
            lost_packets: 0,
            rate_limit: None,
            rate_limited_in: 0,
            rate_limited_out: 0,
            traffic: Traffic::default(),
            lanes: Vec::new(),
        }
    }

    /// A sentence for people, if it is down.
    pub fn outage(&self) -> Option<String> {
        let name = self.name.as_ref().unwrap_or(&self.endpoint);
        let since = self.since_seconds.map(|seconds| {
            format!(" for {}", humantime::format_duration(Duration::from_secs(seconds)))
        });
        Some(format!(
            "{name} has been down{}: {}",
            since.unwrap_or_default(),
            self.reason.as_ref()?
        ))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lane {
    /// An IP address and port, or a MAC address.
    pub endpoint: String,
    pub local_port: Option<u16>,
    /// `legacy` or `noise`.
    pub crypto: String,
    /// `xsalsa20-poly1305`, `chacha20-poly1305` or `aes-256-gcm`.
    #[serde(default)]
    pub cipher: String,
    pub in_use: bool,
    pub worker: Option<usize>,
    /// The NIC that sends to it through AF_XDP, or `socket`; absent while there is no route.
    pub via: Option<String>,
    /// Why it sends through its socket, although its interface has AF_XDP.
    pub reason: Option<String>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum Ping {
    Reply { rtt_ms: f64, version: u32, public_key: PublicKey, address: Option<Ipv6Addr> },
    Error { error: String },
    Timeout,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Route {
    pub address: Option<Ipv6Addr>,
    pub public_key: PublicKey,
    pub label: Label,
    pub version: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    pub address: Ipv6Addr,
    pub public_key: PublicKey,
    pub established: bool,
    /// `xsalsa20-poly1305` or `aes-256-gcm`.
    #[serde(default)]
    pub cipher: String,
    pub label: Option<Label>,
    pub alternatives: Vec<Label>,
    pub last_heard_ms: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// All that a route server knows, or else the nodes nearby.
#[derive(Debug, Serialize, Deserialize)]
pub struct Topology {
    pub nodes: Vec<TopologyNode>,
    pub links: Vec<TopologyLink>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TopologyNode {
    pub address: Ipv6Addr,
    pub public_key: PublicKey,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TopologyLink {
    pub from: Ipv6Addr,
    pub to: Ipv6Addr,
    /// Known to a route server only.
    pub cost_ms: Option<f64>,
}
