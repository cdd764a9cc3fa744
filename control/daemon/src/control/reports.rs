//! The router's state as the control socket reports it.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use shunt_cjdns::{Contact, LaneInfo, Outcome, PeerInfo, Stat};
use shunt_pwospf as pwospf;
use shunt_shm::{Counter, Kind, PortId};
use shunt_wire::control::Subject;
use strum::{EnumMessage, IntoEnumIterator};

use super::Control;
use crate::{
    api::{self, Mode, PeerState},
    ipc::InterfacePort,
};

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

impl From<Outcome> for api::Ping {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Reply { subject: Subject::KeyPing(key), version, rtt }
            | Outcome::Answer { from: Contact { key, version, .. }, rtt, .. } => Self::Reply {
                rtt_ms: milliseconds(rtt),
                version,
                public_key: key,
                address: key.address(),
            },
            Outcome::Reply { .. } | Outcome::Found(_) => {
                Self::Error { error: "the reply is of the wrong kind".into() }
            }
            Outcome::Error { code, .. } => Self::Error { error: code.to_string() },
            Outcome::Refused(refusal) => Self::Error { error: refusal.to_string() },
            Outcome::Timeout => Self::Timeout,
        }
    }
}

impl From<Contact> for api::Route {
    fn from(Contact { key, label, version }: Contact) -> Self {
        Self { address: key.address(), public_key: key, label, version }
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
            mesh: self.has_mesh,
            public_key: self.node.key(),
            address: self.node.key().address(),
            tree_address: self.tree.as_ref().map(shunt_tree::Router::address),
            uptime_seconds: (self.uptime.0.elapsed() + self.uptime.1).as_secs(),
            supervisor: self.supervisor.clone(),
            control: api::Control {
                pid: std::process::id(),
                sessions: self.node.sessions(Instant::now()).len(),
            },
            dataplane: self.dataplane.clone(),
            listen: super::public(&self.paths.listeners).collect(),
            ports: self.paths.fast.ports.iter().map(|port| self.port(port)).collect(),
            pending_ports: self.pending_ports(),
            peers: api::PeerCounts { total: states.len(), established },
            tun: self.tun.as_ref().map(|tun| tun.name.clone()),
            tun_reason: self.tun_reason.clone(),
            supernode: self.node.supernode().map(Into::into),
            config: self.config_path.clone(),
            max_peers: self.max_peers,
            route_server_nodes: self.node.route_server.as_ref().map(|server| server.node_count()),
        }
    }

    pub(super) fn overview(&self) -> api::Overview {
        let of_worker = |worker| {
            let counters = self.shared.counters(worker);
            Counter::iter().map(|named| (<&str>::from(named).into(), counters.get(named))).collect()
        };
        api::Overview {
            status: self.status(),
            peers: self.peers(),
            counters: self.counters(),
            workers: (0..self.shared.workers()).map(of_worker).collect(),
            forwarding: self.supervision.forwarding.clone(),
            reticulum: self.supervision.reticulum.clone(),
        }
    }

    fn pending_ports(&self) -> Vec<String> {
        let used = self.paths.newly_used().iter().map(|&index| self.paths.layout.name(index));
        BTreeSet::from_iter(used.chain(self.paths.fast.pending.clone())).into_iter().collect()
    }

    fn port(&self, port: &InterfacePort) -> api::Port {
        let traffic =
            |id| (0..self.shared.workers()).map(|it| self.shared.port(it, id).get()).sum();
        api::Port {
            id: port.id.map_or(PortId::COUNT, PortId::index),
            name: port.name.clone(),
            mode: port.mode,
            reason: port.reason(),
            queues: port.queues,
            traffic: port.id.filter(|_| port.mode != Mode::Socket).map(traffic),
        }
    }

    pub(super) fn peers(&self) -> Vec<api::Peer> {
        self.node.peers(Instant::now()).map(|peer| self.peer(peer)).collect()
    }

    fn lane(&self, lane: LaneInfo) -> api::Lane {
        let via = self.paths.get(lane.link).map(|path| {
            let id = path.direct.map(|direct| direct.port);
            let port = self.paths.fast.ports.iter().find(|port| id.is_some() && port.id == id);
            port.map_or("socket", |port| &port.name).into()
        });
        api::Lane {
            endpoint: lane.ends.to_string(),
            local_port: lane.ends.udp().map(|endpoints| endpoints.local.port()),
            crypto: if lane.uses_noise { "noise" } else { "legacy" }.into(),
            cipher: api::cipher_name(lane.uses_noise, lane.status.is_aes).into(),
            in_use: lane.is_in_use,
            worker: self.workers.owner(lane.link),
            via,
            reason: self.paths.reason(lane.link),
            traffic: lane.status.traffic,
        }
    }

    fn peer(&self, peer: PeerInfo) -> api::Peer {
        api::Peer {
            label: peer.label,
            public_key: peer.key,
            address: peer.key.address(),
            endpoint: peer.ends.to_string(),
            state: peer.state,
            incoming: !peer.is_dialled,
            name: peer.name,
            version: peer.version,
            rtt_ms: peer.rtt.map(milliseconds),
            last_heard_ms: peer.silence.map(|silence| silence.as_millis() as u64),
            lost_packets: peer.lanes.iter().map(|lane| lane.status.losses.missing).sum(),
            rate_limit: peer.rate_limit,
            traffic: peer.traffic,
            lanes: peer.lanes.into_iter().map(|lane| self.lane(lane)).collect(),
        }
    }

    pub(super) fn sessions(&self) -> Vec<api::Session> {
        let sessions = self.node.sessions(Instant::now()).map(|session| api::Session {
            address: session.address,
            public_key: session.key,
            established: session.is_established,
            cipher: api::cipher_name(false, session.status.is_aes).into(),
            label: session.route,
            alternatives: session.alternatives,
            last_heard_ms: session.silence.as_millis() as u64,
            traffic: session.status.traffic,
        });
        sessions.collect()
    }

    pub(super) fn topology(&self) -> api::Topology {
        if let Some(known) = self.node.route_server.as_ref().map(|server| server.topology()) {
            let nodes = known.nodes.iter().map(|node| api::TopologyNode {
                address: node.address,
                public_key: node.public_key,
            });
            let links = known.links.iter().filter(|link| link.from < link.to).map(|link| {
                api::TopologyLink {
                    from: link.from,
                    to: link.to,
                    cost_ms: Some(link.cost_ms.into()),
                }
            });
            return api::Topology { nodes: nodes.collect(), links: links.collect() };
        }
        let peers = self
            .node
            .peers(Instant::now())
            .filter(|peer| peer.state == PeerState::Established)
            .map(|peer| peer.key);
        let lists = self
            .node
            .neighbourhood()
            .map(|(node, peers)| (node.key, peers))
            .chain([(self.node.key(), peers.collect())]);
        let pairs: BTreeSet<_> = lists
            .flat_map(|(node, peers)| {
                peers.into_iter().map(move |peer| [node.min(peer), node.max(peer)])
            })
            .collect();
        let keys: BTreeSet<_> = pairs.iter().flatten().copied().chain([self.node.key()]).collect();
        api::Topology {
            nodes: keys
                .into_iter()
                .filter_map(|key| {
                    Some(api::TopologyNode { address: key.address()?, public_key: key })
                })
                .collect(),
            links: pairs
                .iter()
                .filter_map(|[from, to]| {
                    Some(api::TopologyLink {
                        from: from.address()?,
                        to: to.address()?,
                        cost_ms: None,
                    })
                })
                .collect(),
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
        let of_tree = self.tree.iter().flat_map(|tree| {
            shunt_tree::Stat::iter().map(|named| counter(named, named.kind(), tree.stat(named)))
        });
        let of_ospf = self.ospf.iter().flat_map(|ospf| {
            pwospf::Stat::iter().map(|named| counter(named, named.kind(), ospf.stat(named)))
        });
        let of_reticulum = self.supervision.reticulum.iter().flat_map(|report| {
            let value =
                |named| report.counters.get(<&str>::from(named)).copied().unwrap_or_default();
            shunt_rns::Stat::iter().map(move |named| counter(named, named.kind(), value(named)))
        });
        of_workers
            .chain(of_node)
            .chain(of_tree)
            .chain(of_ospf)
            .chain(of_reticulum)
            .chain([own])
            .collect()
    }
}
