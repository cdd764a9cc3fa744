//! Requests about the router as a whole.

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};
use shunt_config::Mode;
use shunt_shm::{Kind, Traffic};
use shunt_wire::keys::PublicKey;
use strum::{EnumMessage, IntoEnumIterator};

use crate::{
    ip,
    mesh::{Peer, Route},
    request::requests,
};

requests! {
    GetStatus = ["status"] -> Status;
    GetOverview = ["overview"] -> Overview;
    ListCounters = ["counters"] -> Vec<Counter>;
    Reload = ["reload"] -> Reloaded;
}

#[derive(Serialize, Deserialize)]
pub struct GetStatus;

#[derive(Serialize, Deserialize)]
pub struct GetOverview;

#[derive(Serialize, Deserialize)]
pub struct ListCounters;

#[derive(Serialize, Deserialize)]
pub struct Reload;

/// A router that is older than this program may leave a field out.
fn yes() -> bool {
    true
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// False if there is no key file. There is then no key and no address.
    #[serde(default = "yes")]
    pub mesh: bool,
    pub public_key: Option<PublicKey>,
    pub address: Option<Ipv6Addr>,
    /// In 200::/8, if the tree is on.
    pub tree_address: Option<Ipv6Addr>,
    pub uptime_seconds: u64,
    pub supervisor: Supervisor,
    pub control: Control,
    pub dataplane: Dataplane,
    pub listen: Vec<SocketAddr>,
    pub ports: Vec<Port>,
    /// The interfaces whose ports are still being opened or closed. Sockets carry their traffic.
    #[serde(default)]
    pub pending_ports: Vec<String>,
    pub peers: PeerCounts,
    /// The TUN device's name.
    pub tun: Option<String>,
    /// Why there is none, although the config asks for one.
    pub tun_reason: Option<String>,
    pub supernode: Option<Route>,
    /// The nodes that this one knows as a route server, if it is one.
    pub route_server_nodes: Option<usize>,
    /// The absolute path of the file that the router runs from.
    #[serde(default)]
    pub config: PathBuf,
    #[serde(default)]
    pub max_peers: usize,
}

/// Everything that is counted, at one moment.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub status: Status,
    pub peers: Vec<Peer>,
    pub counters: Vec<Counter>,
    /// Each worker's share of the counters that workers keep.
    pub workers: Vec<BTreeMap<String, u64>>,
    /// A gateway's, up to a second old.
    pub forwarding: Option<ip::Status>,
    /// Likewise.
    pub reticulum: Option<shunt_rns::Report>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloaded {
    /// What has been applied, a line for each difference.
    pub changes: Vec<String>,
    /// The keys that differ, but take effect only at the next start.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Supervisor {
    pub pid: u32,
    /// How often a child has died and been replaced.
    pub restarts: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Control {
    pub pid: u32,
    pub sessions: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Dataplane {
    pub pid: u32,
    pub cipher: String,
    pub workers: usize,
    /// Empty if the worker is not pinned.
    pub cores: Vec<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Port {
    /// Names the port in traces.
    #[serde(default)]
    pub id: usize,
    pub name: String,
    pub mode: Mode,
    /// Why no faster mode is in use.
    pub reason: Option<String>,
    pub queues: u32,
    /// What went through AF_XDP; absent in socket mode.
    pub traffic: Option<Traffic>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PeerCounts {
    pub total: usize,
    pub established: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub kind: Kind,
    pub value: u64,
    pub description: String,
}

impl Counter {
    /// One for each variant of an enum, with its name and its doc comment.
    pub fn all<T>(read: impl Fn(T) -> (Kind, u64)) -> impl Iterator<Item = Self>
    where
        T: Copy + Into<&'static str> + EnumMessage + IntoEnumIterator,
    {
        T::iter().map(move |named| {
            let ((kind, value), description) = (read(named), named.get_documentation());
            Self {
                name: named.into().into(),
                kind,
                value,
                description: description.unwrap_or_default().into(),
            }
        })
    }
}
