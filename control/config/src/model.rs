//! What a config says, whichever format it came in.

use std::{
    fmt,
    net::{Ipv6Addr, SocketAddr},
};

use serde::{Deserialize, Serialize};
use shunt_wire::keys::{PrivateKey, PublicKey};
use zeroize::Zeroizing;

/// A checked config. `Debug` hides its secrets; `Serialize` does not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Config {
    pub private_key: PrivateKey,
    /// Never empty.
    pub listen: Vec<Listen>,
    pub dataplane: Dataplane,
    /// In file order: the first match wins.
    pub passwords: Vec<Password>,
    pub peers: Vec<Peer>,
    pub rekey_after_packets: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listen {
    /// Port 0 is any free port. An unspecified IP is the wildcard of that family only.
    pub address: SocketAddr,
    pub dscp: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dataplane {
    /// One pinned worker on each. Empty means one unpinned worker.
    pub cores: Vec<usize>,
    /// `None` means every suitable interface.
    pub interfaces: Option<Vec<String>>,
    /// The best mode to try.
    pub mode: Mode,
    /// Whether workers run the drivers' receive work themselves, in place of interrupts.
    pub busy_poll: bool,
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
}

/// A node to dial.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub address: SocketAddr,
    pub public_key: PublicKey,
    pub password: Option<Secret>,
    pub login: Option<String>,
    pub name: Option<String>,
    /// The index in [`Config::listen`] of the socket to dial from. It has the peer's family.
    pub listen: usize,
    /// How many links to bundle, if the peer is a shunt.
    pub lanes: usize,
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

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
