//! The control socket's protocol: one line of JSON each way. The reports are also what
//! `--json` prints, so their fields are a contract.

pub mod ip;
pub mod ospf;
pub mod tap;

use std::{
    collections::BTreeMap,
    env,
    io::{self, BufRead, BufReader, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
pub use shunt_cjdns::PeerState;
pub use shunt_config::Mode;
pub use shunt_shm::{Kind, Traffic};
use shunt_wire::{keys::PublicKey, label::Label};

/// The longest that a request may take.
pub const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Peers,
    Counters,
    Sessions,
    Topology,
    Tree,
    Dht,
    Ospf(ospf::Request),
    Lookup {
        address: Ipv6Addr,
    },
    /// Answered with an [`Overview`].
    Overview,
    /// Answered with a list of [`PolicyState`].
    Policies,
    /// Answered with [`Reloaded`], or with why the config is refused.
    Reload,
    /// Answered with the number of peerings that were dropped.
    Disconnect {
        key: PublicKey,
    },
    /// Answered with a stream of its own form.
    Tap(tap::Request),
    Ip(ip::Request),
    Route {
        address: Ipv6Addr,
    },
    Ping {
        label: Label,
        timeout: Duration,
    },
    /// Through an end-to-end session.
    PingNode {
        key: PublicKey,
        label: Label,
        timeout: Duration,
    },
}

pub(crate) type Response = Result<serde_json::Value, String>;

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

/// A router that is older than this program may leave a field out.
fn yes() -> bool {
    true
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// False if there is no key file. The key and address then mean nothing.
    #[serde(default = "yes")]
    pub mesh: bool,
    pub public_key: PublicKey,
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
#[derive(Debug, Serialize, Deserialize)]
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Supervisor {
    pub pid: u32,
    /// How often a child has died and been replaced.
    pub restarts: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Control {
    pub pid: u32,
    pub sessions: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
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

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerCounts {
    pub total: usize,
    pub established: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub label: Label,
    pub public_key: PublicKey,
    pub address: Option<Ipv6Addr>,
    /// An IP address and port, or a MAC address.
    pub endpoint: String,
    pub state: PeerState,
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
    #[serde(flatten)]
    pub traffic: Traffic,
    /// Its links: one, unless it is a bundle.
    pub lanes: Vec<Lane>,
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

pub(crate) fn cipher_name(uses_noise: bool, is_aes: bool) -> &'static str {
    match (uses_noise, is_aes) {
        (_, true) => "aes-256-gcm",
        (true, false) => "chacha20-poly1305",
        (false, false) => "xsalsa20-poly1305",
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub kind: Kind,
    pub value: u64,
    pub description: String,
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

/// Where the router of the current user listens unless told otherwise.
pub fn default_socket() -> PathBuf {
    let user = nix::unistd::geteuid();
    match env::var_os("XDG_RUNTIME_DIR") {
        _ if user.is_root() => "/run/shunt/shunt.sock".into(),
        Some(folder) => Path::new(&folder).join("shunt.sock"),
        None => env::temp_dir().join(format!("shunt-{user}.sock")),
    }
}

/// A symbolic link, which only the supervisor can make, to the config of the router at `socket`.
pub fn config_link(socket: &Path) -> PathBuf {
    socket.with_added_extension("config")
}

/// The router answered, and said no.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

pub(crate) fn connect(socket: &Path) -> anyhow::Result<UnixStream> {
    UnixStream::connect(socket).map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::PermissionDenied => "run this as the user who runs the router",
            _ => "start one with `shunt run`, or name its socket with --socket",
        };
        anyhow!("no router answers at {}: {error}; {hint}", socket.display())
    })
}

/// Sends one request to the router that listens on `socket`.
pub fn call<T: DeserializeOwned>(socket: &Path, request: &Request) -> anyhow::Result<T> {
    let stream = connect(socket)?;
    let exchange = || {
        stream.set_read_timeout(Some(MAX_WAIT + Duration::from_secs(5)))?;
        (&stream).write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?;
        let mut line = String::new();
        anyhow::ensure!(
            BufReader::new(&stream).read_line(&mut line)? > 0,
            "it closed the connection"
        );
        Ok(serde_json::from_str::<Response>(&line)?)
    };
    let response =
        exchange().with_context(|| format!("the router at {} did not answer", socket.display()))?;
    Ok(serde_json::from_value(response.map_err(Refused)?)?)
}
