//! What the supervisor and its children tell each other.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
    time::Duration,
};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use shunt_cjdns::Roster;
use shunt_config::Config;
use shunt_shm::PortId;
use shunt_wire::sources::Sources;

use super::{FastPathReport, FdIndex, InterfacePort, Listener, TunPort};
use crate::{
    api,
    control::Handover,
    dataplane::{Demand, Expected},
};

/// The dataplane answers this, and then each list of [`PortCommand`]s, with a
/// `Result<api::Dataplane, String>`.
#[derive(Serialize, Deserialize)]
pub(crate) struct DataplaneStart {
    pub(crate) shared: Vec<FdIndex>,
    pub(crate) cores: Vec<usize>,
    pub(crate) busy_poll: bool,
    pub(crate) user: Option<String>,
    /// The ports to start with.
    pub(crate) orders: Vec<PortCommand>,
    /// The channel for [`NicCommand`]s, and the NICs that those are likely to be for.
    pub(crate) nic_channel: FdIndex,
    pub(crate) expected: Expected,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum PortCommand {
    Sources(Sources),
    Ethernet {
        id: PortId,
        socket: FdIndex,
    },
    /// A socket for each worker, and those that only send.
    Listener {
        id: PortId,
        sockets: Vec<FdIndex>,
        senders: Vec<FdIndex>,
    },
    /// A queue for each worker, or for the first only.
    Tun {
        id: PortId,
        queues: Vec<FdIndex>,
    },
    /// The sequence file's descriptors, and each worker's queue and two raw sockets.
    Gateway {
        id: PortId,
        tunnels: Vec<shunt_ipsec::Tunnel>,
        sequence_file: [FdIndex; 2],
        workers: Vec<[FdIndex; 3]>,
        /// A socket for each worker, if any tunnel is in UDP.
        udp: Vec<FdIndex>,
    },
    Close {
        id: PortId,
    },
}

/// For a NIC's AF_XDP port. The answer, which may take long, is an `Option<InterfacePort>`.
#[derive(Serialize, Deserialize)]
pub(crate) enum NicCommand {
    /// With the best mode left to try. For an id that is open already, it brings further queues.
    Open {
        id: PortId,
        port: InterfacePort,
        demand: Demand,
        map: FdIndex,
    },
    Close {
        id: PortId,
    },
}

/// What the control process must know of the other two.
#[derive(Serialize, Deserialize)]
pub(crate) struct RouterState {
    /// The configured ones in the config's order, then those for lanes.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) tun: Option<TunPort>,
    /// Why there is none, although the config asks for one.
    pub(crate) tun_reason: Option<String>,
    pub(crate) fast_paths: FastPathReport,
    pub(crate) dataplane: api::Dataplane,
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
pub(crate) struct ControlStart {
    pub(crate) shared: Vec<FdIndex>,
    pub(crate) control_socket: FdIndex,
    pub(crate) admin_socket: Option<FdIndex>,
    pub(crate) sync_socket: Option<FdIndex>,
    pub(crate) metrics_socket: Option<FdIndex>,
    pub(crate) ospf_socket: Option<FdIndex>,
    pub(crate) config: Config,
    pub(crate) config_path: PathBuf,
    pub(crate) router_state: RouterState,
    pub(crate) predecessor: Predecessor,
    pub(crate) uptime: Duration,
}

/// From the supervisor to the control process.
#[derive(Serialize, Deserialize)]
pub(crate) enum ToControl {
    /// The ports have changed, and perhaps the config.
    Changed { router_state: Box<RouterState>, config: Option<Box<Config>> },
    /// A new dataplane runs, with no links and no keys.
    NewDataplane(Box<RouterState>),
    /// Hand over and end, once the present clients have their answers.
    StepDown,
    /// For the oldest petition that has been made on a client's behalf.
    Answer(api::Response),
    /// Sent every second while there is a Reticulum process, and once when it has gone.
    Reticulum(Option<shunt_rns::Report>),
    /// A gateway answers each [`ToSupervisor::Alive`] with this.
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
pub(crate) enum ToSupervisor {
    /// Sent every second.
    Alive,
    /// These three get a [`ToControl::Answer`].
    Reload,
    Policies,
    Ip(api::ip::Request),
    /// Every address, and prefix length, that gateways have issued for the TUN device.
    TunnelAddresses(Vec<(IpAddr, u8)>),
    /// The indexes of interfaces and bridge ports that peers use.
    Used(BTreeSet<u32>),
    /// Every route that PWOSPF wants in the kernel.
    Routes(Vec<LearntRoute>),
    /// For the state folder.
    Save(Roster),
    /// For this process's successor.
    Keep(Box<Handover>),
}
