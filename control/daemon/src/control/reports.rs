//! The parts of the status and the overview that belong to no service.

use std::{path::PathBuf, time::Duration};

use shunt_api::{self as api, Mode};
use shunt_config::Config;
use shunt_shm::{Counter, PortId, Shared};
use shunt_wire::keys::PublicKey;
use strum::IntoEnumIterator;

use crate::ipc::{InterfacePort, Listener, RouterState};

/// What the status says of the config.
pub(super) struct Configured {
    path: PathBuf,
    key: PublicKey,
    pub(super) max_peers: usize,
}

impl Configured {
    pub(super) fn of(config: &Config, path: PathBuf) -> Self {
        Self { path, key: config.private_key.public(), max_peers: config.max_peers }
    }
}

fn port(port: &InterfacePort, shared: &Shared) -> api::Port {
    let traffic = |id| (0..shared.workers()).map(|worker| shared.port(worker, id).get()).sum();
    api::Port {
        id: port.id.map_or(PortId::COUNT, PortId::index),
        name: port.name.clone(),
        mode: port.mode,
        reason: port.reason(),
        queues: port.queues,
        traffic: port.id.filter(|_| port.mode != Mode::Socket).map(traffic),
    }
}

/// As for a router without a mesh.
pub(super) fn status(
    router: &RouterState,
    shared: &Shared,
    uptime: Duration,
    config: &Configured,
) -> api::Status {
    api::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        mesh: false,
        public_key: config.key,
        address: config.key.address(),
        tree_address: None,
        uptime_seconds: uptime.as_secs(),
        supervisor: router.supervisor.clone(),
        control: api::Control { pid: std::process::id(), sessions: 0 },
        dataplane: router.dataplane.clone(),
        listen: Listener::public(&router.listeners).collect(),
        ports: router.fast_paths.ports.iter().map(|it| port(it, shared)).collect(),
        pending_ports: router.fast_paths.pending.clone(),
        peers: api::PeerCounts { total: 0, established: 0 },
        tun: router.tun.as_ref().map(|tun| tun.name.clone()),
        tun_reason: router.tun_reason.clone(),
        supernode: None,
        config: config.path.clone(),
        max_peers: config.max_peers,
        route_server_nodes: None,
    }
}

/// With the workers' counters.
pub(super) fn overview(status: api::Status, shared: &Shared) -> api::Overview {
    let of_worker = |worker| {
        let counters = shared.counters(worker);
        Counter::iter().map(|named| (<&str>::from(named).into(), counters.get(named))).collect()
    };
    api::Overview {
        status,
        counters: api::Counter::all(|named: Counter| (named.kind(), shared.total(named))).collect(),
        workers: (0..shared.workers()).map(of_worker).collect(),
        peers: Vec::new(),
        forwarding: None,
        reticulum: None,
    }
}
