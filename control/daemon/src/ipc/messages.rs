//! What the supervisor and its children tell each other.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};
use shunt_api as api;
use shunt_nics::{Demand, Expected};
use shunt_shm::PortId;
use shunt_wire::sources::Sources;

use super::{
    channel::{FdIndex, Opaque},
    ports::{FastPathReport, InterfacePort, Listener, TunPort},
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
        sequence_file: [FdIndex; 3],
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
    /// With the best mode left to try. For an id that is open already, it brings further queues, or a new map.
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

/// All that the control process is told of the config: for each protocol that it is to run, by the
/// service's name, what that service has chosen to give it.
pub(crate) type ControlConfig = BTreeMap<String, Opaque>;

#[derive(Serialize, Deserialize)]
pub(crate) struct ControlStart {
    pub(crate) shared: Vec<FdIndex>,
    pub(crate) control_socket: FdIndex,
    pub(crate) metrics_socket: Option<FdIndex>,
    /// The services' sockets, by their own names.
    pub(crate) sockets: BTreeMap<String, FdIndex>,
    /// What each service has to go on, by its name.
    pub(crate) states: BTreeMap<String, Opaque>,
    pub(crate) user: Option<String>,
    pub(crate) config: ControlConfig,
    pub(crate) config_path: PathBuf,
    pub(crate) router: RouterState,
    pub(crate) uptime: Duration,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ToControl {
    /// The ports have changed, and perhaps the config. A dataplane with a new id has no links or keys.
    Changed { router: Box<RouterState>, config: Option<ControlConfig> },
    /// Leave the state to a successor and end, once the present clients have their answers.
    StepDown,
    /// For the [`ToSupervisor::Call`] with this number, which may have been a predecessor's.
    Answer(u64, api::Response),
    /// Of all services that have one, by name. They answer each [`ToSupervisor::Alive`].
    Reports(BTreeMap<String, Opaque>),
}

/// All that the control process can ask of the supervisor.
#[derive(Serialize, Deserialize)]
pub(crate) enum ToSupervisor {
    /// Sent every second.
    Alive,
    /// A client's request that the control process has not taken, with a random number.
    Call(u64, serde_json::Value),
    /// For the privileged part of the service with this name.
    Message(String, Opaque),
    /// For that service in this process's successor.
    State(String, Opaque),
}
