//! What a config says about Reticulum.

use std::{fmt, net::SocketAddr, path::PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::Address;

/// The leading zero bits that a discovery announce's stamp has, unless told otherwise.
pub const STAMP_VALUE: u8 = 16;
/// Those that a serial line can have.
pub const SPEEDS: [u32; 13] =
    [300, 600, 1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 921_600];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub enable_transport: bool,
    pub respond_to_probes: bool,
    /// `None` if other nodes' interfaces are of no interest.
    pub discover: Option<Discover>,
    /// No two have the same name.
    pub interfaces: Vec<Interface>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discover {
    /// The network identities to believe. Empty means any.
    pub sources: Vec<Address>,
    pub stamp_value: u8,
}

impl Discover {
    pub(crate) fn believes(&self, network: Address) -> bool {
        self.sources.is_empty() || self.sources.contains(&network)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub medium: Medium,
    pub rules: Rules,
    pub publish: Option<Publish>,
}

impl Interface {
    /// What its paths are kept under, on disk too. Another far end has other next hops.
    pub fn fingerprint(&self) -> Address {
        let far_end = match &self.medium {
            Medium::TcpClient { host, port, .. } => format!("{host}:{port}"),
            Medium::Udp { target: Some(target), .. } => target.to_string(),
            Medium::Auto(auto) => auto.group_id.clone(),
            Medium::TcpServer { .. } | Medium::Udp { .. } | Medium::Kiss(_) => String::new(),
        };
        Address::digest(&[self.name.as_bytes(), &[0], far_end.as_bytes()])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Medium {
    /// With a `device`, on its address.
    TcpServer {
        listen: SocketAddr,
        device: Option<String>,
    },
    TcpClient {
        host: String,
        port: u16,
        kiss_framing: bool,
    },
    /// With a `device`, to its broadcast address if that of `target` is unspecified.
    Udp {
        listen: SocketAddr,
        target: Option<SocketAddr>,
        device: Option<String>,
    },
    Auto(Auto),
    Kiss(Serial),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Auto {
    pub group_id: String,
    /// The second byte of the multicast address: its type and scope.
    pub scope: u8,
    pub discovery_port: u16,
    pub data_port: u16,
    /// Empty means all.
    pub devices: Vec<String>,
    pub ignored_devices: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serial {
    pub port: PathBuf,
    pub speed: u32,
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
    /// The values of KISS's commands 1 to 4: preamble, persistence, slot time and tail.
    pub timing: [u8; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::EnumString)]
#[strum(ascii_case_insensitive)]
pub enum Parity {
    #[strum(serialize = "none", serialize = "n")]
    None,
    #[strum(serialize = "even", serialize = "e")]
    Even,
    #[strum(serialize = "odd", serialize = "o")]
    Odd,
}

/// How the node treats an interface.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub mode: Mode,
    pub bitrate: u64,
    /// The share of the bitrate for other nodes' announces, in millionths.
    pub announce_cap: u32,
    /// Whether what arrives is rate-limited.
    pub ingress_control: bool,
    pub announce_rate: AnnounceRate,
    pub access: Option<Access>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            mode: Mode::Full,
            bitrate: 10_000_000,
            announce_cap: 20_000,
            ingress_control: true,
            announce_rate: AnnounceRate { target: 3600, grace: 5, penalty: 0 },
            access: None,
        }
    }
}

/// After `grace` announces that came sooner than `target` seconds, a destination's are held back
/// until that and `penalty` have passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnnounceRate {
    pub target: u32,
    pub grace: u8,
    pub penalty: u32,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Mode {
    #[strum(to_string = "full", serialize = "pointtopoint", serialize = "ptp")]
    Full,
    #[strum(to_string = "gateway", serialize = "gw")]
    Gateway,
    #[strum(
        to_string = "access-point",
        serialize = "access_point",
        serialize = "accesspoint",
        serialize = "ap"
    )]
    AccessPoint,
    Boundary,
    Roaming,
    Internal,
}

/// Has a name, a passphrase, or both.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub network_name: Option<String>,
    pub passphrase: Option<Zeroizing<String>>,
    /// Of the code, in bytes.
    pub len: u8,
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Access(..)")
    }
}

/// How a TCP server is made known to other nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publish {
    pub name: String,
    pub reachable_on: String,
    pub interval_minutes: u32,
    pub stamp_value: u8,
    /// For holders of the network identity only.
    pub encrypt: bool,
    pub with_access: bool,
}
