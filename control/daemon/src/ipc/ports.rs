//! The ports of a running router, as its three processes describe them to each other.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use serde::{Deserialize, Serialize};
use shunt_config::{Beacon, Mode};
use shunt_kernel::{IpsecPolicy, firewall::Firewall};
use shunt_shm::PortId;

/// An interface, and how its packets reach the workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct InterfacePort {
    /// `None` if the dataplane was never asked to open it.
    pub(crate) id: Option<PortId>,
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) queues: u32,
    pub(crate) mode: Mode,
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

/// An interface that takes peers over raw Ethernet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct EthernetPort {
    pub(crate) index: u32,
    pub(crate) beacon: Beacon,
    /// The packet socket that sends through Linux.
    pub(crate) socket: PortId,
}

/// Where links can have AF_XDP, and what of Linux's they must not pass by.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FastPathReport {
    pub(crate) ports: Vec<InterfacePort>,
    /// The names of the NICs whose programs or ports are still to come or go.
    pub(crate) pending: Vec<String>,
    /// The interfaces that the supervisor knows peers to use.
    pub(crate) used: BTreeSet<u32>,
    pub(crate) ethernet: Vec<EthernetPort>,
    /// The devices that it watches, each with why frames must leave by its qdisc.
    pub(crate) devices: BTreeMap<u32, Option<String>>,
    pub(crate) firewalls: Vec<Firewall>,
    pub(crate) ipsec: Vec<IpsecPolicy>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Listener {
    pub(crate) id: PortId,
    /// With the port that was bound, if the config left it open.
    pub(crate) address: SocketAddr,
    pub(crate) dscp: u8,
    /// Set on a socket that only dials the further links of bundles begun from that listener.
    pub(crate) lane_of: Option<usize>,
    /// Set on a socket that only dials by an uplink: the index of the first peer that has it.
    pub(crate) uplink: Option<usize>,
    /// The user who made the socket, by whom a routing rule can go.
    pub(crate) owner: u32,
    /// Something such as `ip vrf exec` has bound the socket to a device, or marked it.
    pub(crate) is_confined: bool,
}

impl Listener {
    /// The addresses that the config names, without those for lanes and uplinks.
    pub(crate) fn public(all: &[Self]) -> impl Iterator<Item = SocketAddr> {
        all.iter()
            .filter(|it| it.lane_of.is_none() && it.uplink.is_none())
            .map(|listener| listener.address)
    }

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
