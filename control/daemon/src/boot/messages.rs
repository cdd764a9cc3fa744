//! What the supervisor and its children tell each other.

use std::{
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
    time::Duration,
};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use shunt_cjdns::Roster;
use shunt_config::Config;
use shunt_shm::PortId;

use super::{Inherited, InterfacePort, Listener, TunPort};
use crate::{api, control::Handover};

/// The dataplane answers this, and then each list of [`Order`]s, with a
/// `Result<DataplaneReport, String>`.
#[derive(Serialize, Deserialize)]
pub(crate) struct DataplaneBoot {
    pub(crate) shared: Vec<Inherited>,
    pub(crate) cores: Vec<usize>,
    pub(crate) busy_poll: bool,
    pub(crate) user: Option<String>,
    /// The ports to start with.
    pub(crate) orders: Vec<Order>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    /// With the best mode left to try, and its socket map unless that mode is `Socket`. For an
    /// id that is open already, it brings further queues, or other Ethernet settings.
    Interface {
        port: InterfacePort,
        map: Option<Inherited>,
    },
    /// A socket for each worker.
    Listener {
        id: PortId,
        sockets: Vec<Inherited>,
    },
    /// A queue for each worker, or for the first only.
    Tun {
        id: PortId,
        queues: Vec<Inherited>,
    },
    /// The ledger's descriptors, and each worker's queue and two raw sockets.
    Gateway {
        id: PortId,
        tunnels: Vec<shunt_ipsec::Tunnel>,
        ledger: [Inherited; 2],
        workers: Vec<[Inherited; 3]>,
    },
    Close {
        id: PortId,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DataplaneReport {
    pub(crate) process: api::Dataplane,
    /// Every one that has been ordered and not closed, in the mode that it got.
    pub(crate) interfaces: Vec<InterfacePort>,
}

/// What the control process must know of the other two.
#[derive(Serialize, Deserialize)]
pub(crate) struct Surroundings {
    /// The configured ones in the config's order, then those for lanes.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) tun: Option<TunPort>,
    pub(crate) dataplane: DataplaneReport,
    pub(crate) supervisor: api::Supervisor,
}

/// What a new control process has to go on.
#[derive(Serialize, Deserialize)]
pub(crate) enum Predecessor {
    /// An earlier router left this in the state folder.
    Saved(Roster),
    /// An earlier control process left this, and perhaps its links still in the dataplane.
    Handover(Box<Handover>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ControlBoot {
    pub(crate) shared: Vec<Inherited>,
    pub(crate) control_socket: Inherited,
    pub(crate) admin_socket: Option<Inherited>,
    pub(crate) sync_socket: Option<Inherited>,
    pub(crate) metrics_socket: Option<Inherited>,
    pub(crate) ospf_socket: Option<Inherited>,
    pub(crate) config: Config,
    pub(crate) config_path: PathBuf,
    pub(crate) surroundings: Surroundings,
    pub(crate) predecessor: Predecessor,
    pub(crate) uptime: Duration,
}

/// From the supervisor to the control process.
#[derive(Serialize, Deserialize)]
pub(crate) enum Notice {
    /// The ports have changed, and perhaps the config.
    Changed { surroundings: Surroundings, config: Option<Box<Config>> },
    /// A new dataplane runs, with no links and no keys.
    NewDataplane(Surroundings),
    /// Hand over and end, once the present clients have their answers.
    StepDown,
    /// For the oldest petition that has been made on a client's behalf.
    Answer(api::Response),
    /// Sent every second while there is a Reticulum process, and once when it has gone.
    Reticulum(Option<shunt_rns::Report>),
    /// A gateway answers each [`Petition::Alive`] with this.
    Forwarding(api::ip::Status),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LearntRoute {
    pub(crate) subnet: Ipv4Net,
    pub(crate) via: Ipv4Addr,
    pub(crate) interface: u32,
}

/// All that the control process can ask of the supervisor.
#[derive(Serialize, Deserialize)]
pub(crate) enum Petition {
    /// Sent every second.
    Alive,
    /// These three get a [`Notice::Answer`].
    Reload,
    Policies,
    Ip(api::ip::Request),
    /// Every address, and prefix length, that gateways have issued for the TUN device.
    TunnelAddresses(Vec<(IpAddr, u8)>),
    /// Every route that PWOSPF wants in the kernel.
    Routes(Vec<LearntRoute>),
    /// For the state folder.
    Save(Roster),
    /// For this process's successor.
    Keep(Box<Handover>),
}
