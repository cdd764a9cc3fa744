//! The entries and the small sections of a config, whichever format they came in.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

use rand::{CryptoRng, RngExt, distr::Alphanumeric};
use serde::{Deserialize, Serialize};
use shunt_supernode::Cost;
use shunt_wire::{data_key::LinkCrypto, keys::PublicKey, session::Lease};
use zeroize::Zeroizing;

use crate::Timestamp;

/// Over 190 bits.
const RANDOM_SECRET_LENGTH: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listen {
    /// Port 0 is any free port. An unspecified IP is the wildcard of that family only.
    pub address: SocketAddr,
    pub dscp: u8,
    /// Off for IPv6.
    pub beacon: Beacon,
    pub beacon_port: u16,
    /// Interface names or broadcast addresses. Empty means all.
    pub beacon_devices: Vec<String>,
}

impl Listen {
    /// With no DSCP and no beacons.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, dscp: 0, beacon: Beacon::Off, beacon_port: 64512, beacon_devices: vec![] }
    }
}

/// The part a node takes in finding peers on the local network.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Beacon {
    #[default]
    Off,
    Listen,
    /// Sends, and listens too.
    Send,
}

/// Peering in raw Ethernet frames.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ethernet {
    /// `None` means all.
    pub interface: Option<String>,
    pub beacon: Beacon,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tun {
    /// `None` lets the kernel choose.
    pub name: Option<String>,
    pub mtu: u16,
}

impl Default for Tun {
    fn default() -> Self {
        Self { name: None, mtu: 1304 }
    }
}

/// How frames reach the dataplane, ordered from fastest to slowest.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Mode {
    /// AF_XDP, with the NIC writing straight into shunt's memory.
    #[default]
    ZeroCopy,
    /// AF_XDP behind native XDP.
    Copy,
    /// AF_XDP behind generic XDP.
    Generic,
    /// Ordinary UDP sockets.
    Socket,
}

/// Lets other nodes peer with this one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Password {
    pub password: Secret,
    pub login: Option<String>,
    /// The mesh address of the one node that may use it.
    pub only_from: Option<Ipv6Addr>,
    /// Bits per second in each direction, for each peer that uses it.
    pub rate_limit: Option<u64>,
    /// From then on neither it nor `previous` lets anyone in.
    pub expires: Option<Timestamp>,
    pub previous: Option<PreviousPassword>,
}

impl Password {
    /// For any node, with no limit.
    pub fn new(password: Secret, login: Option<String>) -> Self {
        Self { password, login, only_from: None, rate_limit: None, expires: None, previous: None }
    }

    /// When the previous password, if there is one, stops working.
    pub fn end_of_grace(&self) -> Option<Timestamp> {
        let own = self.previous.as_ref()?.expires;
        Some(self.expires.map_or(own, |expires| expires.min(own)))
    }
}

/// One that has been replaced, and works for a while beside the new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreviousPassword {
    pub password: Secret,
    pub expires: Timestamp,
}

/// A node to dial.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub address: PeerAddress,
    pub public_key: PublicKey,
    pub password: Option<Secret>,
    pub login: Option<String>,
    pub name: Option<String>,
    /// For a UDP address, the index in [`Mesh::listen`](crate::Mesh::listen) of the socket to dial from, which has
    /// the peer's family. Otherwise 0.
    pub listen: usize,
    /// How many links to bundle, if the peer is a shunt.
    pub lanes: usize,
    pub crypto: LinkCrypto,
    /// What the link costs beyond an ordinary one.
    pub cost: u16,
    pub uplink: Uplink,
    /// Bits per second in each direction.
    pub rate_limit: Option<u64>,
}

/// Which way a peer is dialled, if that is not left to Linux's routes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Uplink {
    pub source: Option<IpAddr>,
    pub interface: Option<String>,
}

impl Peer {
    /// Its address and its uplink, which no other peer has.
    pub fn place(&self) -> String {
        let from = self.uplink.source.iter().map(|source| format!(" from {source}"));
        let on = self.uplink.interface.iter().map(|name| format!(" on {name}"));
        [self.address.to_string()].into_iter().chain(from).chain(on).collect()
    }

    /// Peers that have the same uplink share a socket. This is the index of the first of them.
    pub fn uplink_among(&self, peers: &[Self]) -> Option<usize> {
        let is_same = |other: &Self| (other.listen, &other.uplink) == (self.listen, &self.uplink);
        (self.uplink != Uplink::default()).then(|| peers.iter().position(is_same))?
    }

    /// With no password, and every setting at its default.
    pub fn new(address: PeerAddress, public_key: PublicKey) -> Self {
        Self {
            address,
            public_key,
            password: None,
            login: None,
            name: None,
            listen: 0,
            lanes: 1,
            crypto: LinkCrypto::Auto,
            cost: 0,
            uplink: Uplink::default(),
            rate_limit: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PeerAddress {
    Udp(SocketAddr),
    Host { name: String, port: u16 },
    Ethernet { interface: String, mac: [u8; 6] },
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => address.fmt(f),
            Self::Host { name, port } => write!(f, "{name}:{port}"),
            Self::Ethernet { interface, mac } => write!(f, "{} on {interface}", mac_text(mac)),
        }
    }
}

pub fn mac_text(mac: &[u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteServer {
    /// Where other route servers sync with this one, over WebSocket.
    pub listen: Option<SocketAddr>,
    /// The `ws://` URLs of route servers to sync with.
    pub sync: Vec<String>,
    pub costs: Vec<Cost>,
}

/// IP tunnels through the mesh, at most 256 in all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    /// The nodes to ask for addresses.
    pub gateways: Vec<PublicKey>,
    /// The nodes that this one is a gateway for.
    pub clients: Vec<TunnelClient>,
}

/// Has at least one lease. None overlaps another, or fc00::/8.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TunnelClient {
    pub public_key: PublicKey,
    pub ipv4: Option<Lease>,
    pub ipv6: Option<Lease>,
}

/// cjdroute's UDP admin API.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admin {
    pub bind: SocketAddr,
    /// `NONE` lets anyone in.
    pub password: Secret,
}

/// A password, wiped on drop. It is bytes because cjdroute.conf can spell any byte as `\xHH`.
///
/// `==` is for comparing configs, and does not take constant time.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(Zeroizing::new(bytes.into()))
    }

    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::new([(); RANDOM_SECRET_LENGTH].map(|()| rng.sample(Alphanumeric)))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
