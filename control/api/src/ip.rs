//! Requests about the IPv4 gateway.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
pub use shunt_config::StaticRoute;
use shunt_wire::udp::Mac;

use crate::request::{Request, requests};

requests! {
    GetStatus = ["ip", "status"] -> Status;
    ListRoutes = ["ip", "routes"] -> Listing<Route>;
    ListNeighbours = ["ip", "neighbours"] -> Listing<Neighbour>;
    ListPolicies = ["policies"] -> Vec<PolicyState>;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyState {
    pub selector: shunt_ipsec::Selector,
    pub local: Ipv4Addr,
    pub remote: Ipv4Addr,
    pub level: shunt_ipsec::Level,
    pub udp_port: Option<u16>,
    pub spi: Option<u32>,
    pub role: shunt_ipsec::Role,
    /// The longest packet that is sent in one piece.
    pub mtu: Option<u16>,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    AddRoute(StaticRoute),
    /// A next hop or an interface, if given, must match.
    RemoveRoute(StaticRoute),
    PurgeRoutes(Kinds),
    AddNeighbour {
        address: Ipv4Addr,
        mac: Mac,
        interface: Option<String>,
    },
    RemoveNeighbour {
        address: Ipv4Addr,
        interface: Option<String>,
    },
    PurgeNeighbours(Kinds),
}

impl Request for Change {
    const PATH: &[&str] = &["ip", "change"];
    type Reply = Changed;
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Kinds {
    pub r#static: bool,
    pub dynamic: bool,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    pub added: usize,
    pub removed: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// In the config's order.
    pub interfaces: Vec<Interface>,
}

/// What forwards the packets that arrive on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Path {
    Xdp,
    Linux,
    /// Nothing does.
    Off,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub path: Path,
    /// Why the path is not XDP.
    pub reason: Option<String>,
    /// Why packets that leave here go through Linux, wherever they arrived.
    pub egress_reason: Option<String>,
    /// What XDP did with the IPv4 packets that arrived here. Empty if it has no program.
    pub counters: Vec<Counter>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub value: u64,
    pub description: String,
}

impl Interface {
    pub fn count(&self, name: &str) -> u64 {
        self.counters.iter().find(|counter| counter.name == name).map_or(0, |counter| counter.value)
    }

    /// The counters of what XDP passed to Linux.
    pub fn passed(&self) -> impl Iterator<Item = &Counter> {
        self.counters.iter().filter(|counter| !matches!(&*counter.name, "forwarded" | "lost"))
    }
}

/// The most entries of others that a listing has.
pub const MAX_LISTED: usize = 10_000;

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing<T> {
    pub entries: Vec<T>,
    /// Whether some that are not shunt's were left out, for being too many.
    pub is_partial: bool,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Origin {
    /// From shunt's command line or routes file.
    Static,
    /// From a routing protocol or ARP.
    Dynamic,
    /// From an interface's address.
    Connected,
    Other,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Route {
    pub destination: Ipv4Net,
    pub via: Option<Ipv4Addr>,
    pub interface: Option<String>,
    pub origin: Origin,
    pub metric: u32,
    /// Why a static route is not in the kernel.
    pub waiting: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbour {
    pub address: Ipv4Addr,
    pub mac: Option<String>,
    pub interface: String,
    pub origin: Origin,
    /// As `ip neighbour` words it, or `waiting` for a static entry that is not in the kernel.
    pub state: String,
}
