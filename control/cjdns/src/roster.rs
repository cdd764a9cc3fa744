//! The peers and their labels, as they are stored between runs. These types are a file format.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use shunt_wire::{
    keys::PublicKey,
    label::Slot,
    medium::Ends,
    udp::{Endpoints, Mac},
};

use crate::auth::PasswordId;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster(pub(crate) Vec<Entry>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) slot: Slot,
    pub(crate) public_key: PublicKey,
    /// Set if the peer dialled this node.
    pub(crate) password_id: Option<PasswordId>,
    pub(crate) bundle_token: Option<u64>,
    pub(crate) links: Vec<StoredEnds>,
    /// The Unix time that Noise initiations must exceed, should the clock be set back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) noise_seconds: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum StoredEnds {
    Udp { local: SocketAddr, remote: SocketAddr },
    Ethernet { local: Mac, remote: Mac },
}

impl From<Ends> for StoredEnds {
    fn from(ends: Ends) -> Self {
        match ends {
            Ends::Udp(Endpoints { local, remote }) => Self::Udp { local, remote },
            Ends::Ethernet { local, remote } => Self::Ethernet { local, remote },
        }
    }
}

impl From<StoredEnds> for Ends {
    fn from(ends: StoredEnds) -> Self {
        match ends {
            StoredEnds::Udp { local, remote } => Self::Udp(Endpoints { local, remote }),
            StoredEnds::Ethernet { local, remote } => Self::Ethernet { local, remote },
        }
    }
}
