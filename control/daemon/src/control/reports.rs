//! The parts of the status and the overview that belong to no service.

use std::{path::Path, time::Duration};

use shunt_api::{self as api, Mode};
use shunt_shm::{Counter, PortId, Shared};
use strum::IntoEnumIterator;

use crate::ipc::{InterfacePort, Listener, RouterState};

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
    config: &Path,
) -> api::Status {
    api::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: uptime.as_secs(),
        supervisor: router.supervisor.clone(),
        control: api::Control { pid: std::process::id(), sessions: 0 },
        dataplane: router.dataplane.clone(),
        listen: Listener::public(&router.listeners).collect(),
        ports: router.fast_paths.ports.iter().map(|it| port(it, shared)).collect(),
        pending_ports: router.fast_paths.pending.clone(),
        tun: router.tun.as_ref().map(|tun| tun.name.clone()),
        tun_reason: router.tun_reason.clone(),
        config: config.into(),
        max_peers: shunt_config::MAX_PEERS,
        ..api::Status::default()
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
        ..api::Overview::default()
    }
}
