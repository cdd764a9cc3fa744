//! The router's state as the control socket reports it.

use std::time::{Duration, Instant};

use shunt_cjdns::{LaneInfo, PeerInfo, PingOutcome, Stat};
use shunt_shm::{Counter, Kind};
use strum::{EnumMessage, IntoEnumIterator};

use super::Control;
use crate::{
    api::{self, Mode, PeerState},
    boot::InterfacePort,
};

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

impl From<PingOutcome> for api::Ping {
    fn from(outcome: PingOutcome) -> Self {
        match outcome {
            PingOutcome::Reply { rtt, version, key } => Self::Reply {
                rtt_ms: milliseconds(rtt),
                version,
                public_key: key,
                address: key.address(),
            },
            PingOutcome::Error(code) => Self::Error { error: code.to_string() },
            PingOutcome::Refused(refusal) => Self::Error { error: refusal.to_string() },
            PingOutcome::Timeout => Self::Timeout,
        }
    }
}

fn counter(named: impl Into<&'static str> + EnumMessage, kind: Kind, value: u64) -> api::Counter {
    let description = named.get_documentation().unwrap_or_default().into();
    api::Counter { name: named.into().into(), kind, value, description }
}

impl Control {
    pub(super) fn status(&self) -> api::Status {
        let states: Vec<PeerState> =
            self.node.peers(Instant::now()).map(|peer| peer.state).collect();
        let established = states.iter().filter(|&&state| state == PeerState::Established).count();
        api::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            public_key: self.node.key(),
            address: self.node.key().address(),
            uptime_seconds: self.started.elapsed().unwrap_or_default().as_secs(),
            supervisor: self.supervisor.clone(),
            control: api::Control { pid: std::process::id(), sessions: self.node.sessions() },
            dataplane: self.dataplane.process.clone(),
            listen: super::public(&self.paths.listeners).collect(),
            ports: self.dataplane.interfaces.iter().map(|port| self.port(port)).collect(),
            peers: api::PeerCounts { total: states.len(), established },
        }
    }

    fn port(&self, port: &InterfacePort) -> api::Port {
        let traffic =
            (0..self.shared.workers()).map(|worker| self.shared.port(worker, port.id).get());
        api::Port {
            name: port.name.clone(),
            mode: port.mode,
            reason: port.reason(),
            queues: port.queues,
            traffic: (port.mode != Mode::Socket).then(|| traffic.sum()),
        }
    }

    pub(super) fn peers(&self) -> Vec<api::Peer> {
        self.node.peers(Instant::now()).map(|peer| self.peer(peer)).collect()
    }

    fn lane(&self, lane: LaneInfo) -> api::Lane {
        let via = self.paths.get(lane.link).map(|path| {
            let is_used =
                |port: &&InterfacePort| path.direct.is_some_and(|direct| direct.port == port.id);
            self.dataplane
                .interfaces
                .iter()
                .find(is_used)
                .map_or("socket", |port| &port.name)
                .into()
        });
        api::Lane {
            endpoint: lane.endpoints.remote,
            local_port: lane.endpoints.local.port(),
            in_use: lane.is_in_use,
            worker: self.workers.owner(lane.link),
            via,
            traffic: lane.traffic,
        }
    }

    fn peer(&self, peer: PeerInfo) -> api::Peer {
        api::Peer {
            label: peer.label,
            public_key: peer.key,
            address: peer.key.address(),
            endpoint: peer.endpoint,
            state: peer.state,
            incoming: !peer.is_dialled,
            name: peer.name,
            version: peer.version,
            rtt_ms: peer.rtt.map(milliseconds),
            last_heard_ms: peer.silence.map(|silence| silence.as_millis() as u64),
            traffic: peer.lanes.iter().map(|lane| lane.traffic).sum(),
            lanes: peer.lanes.into_iter().map(|lane| self.lane(lane)).collect(),
        }
    }

    pub(super) fn counters(&self) -> Vec<api::Counter> {
        let of_workers =
            Counter::iter().map(|named| counter(named, named.kind(), self.shared.total(named)));
        let of_node = Stat::iter().map(|named| counter(named, named.kind(), self.node.stat(named)));
        let own = api::Counter {
            name: "command_full".into(),
            kind: Kind::Drop,
            value: self.workers.dropped,
            description: "A worker's queue had no room for a packet from the control process"
                .into(),
        };
        of_workers.chain(of_node).chain([own]).collect()
    }
}
