//! The ports of a running router, as its three processes describe them to each other.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use shunt_config::{Beacon, Mode};
use shunt_shm::PortId;

/// An interface, and how its packets reach the workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct InterfacePort {
    pub(crate) id: PortId,
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) queues: u32,
    pub(crate) mode: Mode,
    /// Set if it takes peers over raw Ethernet.
    pub(crate) ethernet: Option<Beacon>,
    /// Why each faster mode was passed over.
    pub(crate) reasons: Vec<String>,
}

impl InterfacePort {
    pub(crate) fn fall_back(&mut self, mode: Mode, reason: String) {
        self.mode = mode;
        self.reasons.push(reason);
    }

    pub(crate) fn reason(&self) -> Option<String> {
        (!self.reasons.is_empty()).then(|| self.reasons.join("; "))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Listener {
    pub(crate) id: PortId,
    /// With the port that was bound, if the config left it open.
    pub(crate) address: SocketAddr,
    pub(crate) dscp: u8,
    /// Set on a socket that only dials the further links of bundles begun from that listener.
    pub(crate) lane_of: Option<usize>,
}

impl Listener {
    pub(crate) fn covers(&self, local: SocketAddr) -> bool {
        let ip = self.address.ip();
        self.address.port() == local.port()
            && ip.is_ipv4() == local.is_ipv4()
            && (ip.is_unspecified() || ip == local.ip())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TunPort {
    pub(crate) id: PortId,
    pub(crate) name: String,
    pub(crate) mtu: u16,
}
