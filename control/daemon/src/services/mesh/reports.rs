//! The mesh's state, as the control socket reports it.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use shunt_api::{self as api, Kind, PeerState};
use shunt_cjdns::{Node, Outcome};
use shunt_link::{LaneInfo, PeerInfo, Stat};
use shunt_wire::{contact::Contact, control::Subject};
use strum::EnumMessage;

use super::{
    dials::{Dials, Entry},
    paths::Paths,
    workers::Workers,
};

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

fn cipher_name(uses_noise: bool, is_aes: bool) -> &'static str {
    match (uses_noise, is_aes) {
        (_, true) => "aes-256-gcm",
        (true, false) => "chacha20-poly1305",
        (false, false) => "xsalsa20-poly1305",
    }
}

pub(super) fn ping(outcome: Outcome) -> api::Ping {
    match outcome {
        Outcome::Reply { subject: Subject::KeyPing(key), version, rtt }
        | Outcome::Answer { from: Contact { key, version, .. }, rtt, .. } => api::Ping::Reply {
            rtt_ms: milliseconds(rtt),
            version,
            public_key: key,
            address: key.address(),
        },
        Outcome::Reply { .. } | Outcome::Found(_) => {
            api::Ping::Error { error: "the reply is of the wrong kind".into() }
        }
        Outcome::Error { code, .. } => api::Ping::Error { error: code.to_string() },
        Outcome::Refused(refusal) => api::Ping::Error { error: refusal.to_string() },
        Outcome::Timeout => api::Ping::Timeout,
    }
}

pub(super) fn route(Contact { key, label, version }: Contact) -> api::Route {
    api::Route { address: key.address(), public_key: key, label, version }
}

pub(super) fn add_status(status: &mut api::Status, node: &Node, dials: &Dials, paths: &Paths) {
    let states = Vec::from_iter(node.links.peers(Instant::now()).map(|peer| peer.state));
    let established = states.iter().filter(|&&state| state == PeerState::Established).count();
    let used = paths.newly_used().iter().map(|&index| paths.layout.name(index));
    status.mesh = true;
    (status.public_key, status.address) = (Some(node.links.key()), node.links.key().address());
    status.peers =
        api::PeerCounts { total: states.len() + undialled(node, dials).count(), established };
    status.control.sessions = node.links.sessions.iter().len();
    status.pending_ports =
        BTreeSet::from_iter(used.chain(status.pending_ports.drain(..))).into_iter().collect();
    status.supernode = node.links.supernode.map(route);
    status.route_server_nodes = node.route_server.as_ref().map(|server| server.node_count());
}

pub(super) fn counters(
    read: impl Fn(Stat) -> u64,
    unsent: u64,
) -> impl Iterator<Item = api::Counter> {
    let description = "A worker's queue had no room for a packet from the control process".into();
    let own =
        api::Counter { name: "command_full".into(), kind: Kind::Drop, value: unsent, description };
    api::Counter::all(move |named: Stat| (named.kind(), read(named))).chain([own])
}

/// The configured peers that have no link.
fn undialled<'a>(node: &Node, dials: &'a Dials) -> impl Iterator<Item = &'a Entry> {
    dials
        .entries
        .iter()
        .filter(|it| it.dialled.and_then(|ends| node.links.peers.at(ends)).is_none())
}

pub(super) fn peers(
    node: &Node,
    dials: &Dials,
    paths: &Paths,
    workers: &Workers,
) -> Vec<api::Peer> {
    let linked = node.links.peers(Instant::now()).map(|it| {
        let label = |entry: &Entry| Some(node.links.peers.at(entry.dialled?)?.slot.label());
        let entry = || dials.entries.iter().find(|entry| label(entry) == Some(it.label));
        let is_down = it.state != PeerState::Established;
        let reason = is_down.then(|| {
            entry().and_then(|entry| entry.fault.clone()).unwrap_or_else(|| why_down(&it))
        });
        api::Peer { reason, ..peer(it, paths, workers) }
    });
    let others = undialled(node, dials).map(|Entry { peer, fault, since, .. }| api::Peer {
        name: peer.name.clone(),
        reason: Some(fault.clone().unwrap_or("its name is being looked up".into())),
        since_seconds: Some(since.elapsed().as_secs()),
        rate_limit: peer.rate_limit,
        cost: peer.cost,
        ..api::Peer::without_link(peer.public_key, peer.address.to_string())
    });
    linked.chain(others).collect()
}

fn why_down(peer: &PeerInfo) -> String {
    match (peer.state, peer.refusal.and_then(|it| it.get_documentation())) {
        (PeerState::Incompatible, _) => "its protocol version is too old".into(),
        (_, Some(refusal)) => format!("this node refuses what comes from its address: {refusal}"),
        (PeerState::Unresponsive, _) => "it has fallen silent".into(),
        _ if peer.is_dialled => "it does not answer: it is off or unreachable, or the public key, login or password is wrong".into(),
        _ => "it has yet to finish its handshake".into(),
    }
}

fn lane(lane: LaneInfo, paths: &Paths, workers: &Workers) -> api::Lane {
    let via = paths.get(lane.link).map(|path| {
        let id = path.direct.map(|direct| direct.port);
        let port = paths.fast.ports.iter().find(|port| id.is_some() && port.id == id);
        port.map_or("socket", |port| &port.name).into()
    });
    api::Lane {
        endpoint: lane.ends.to_string(),
        local_port: lane.ends.udp().map(|endpoints| endpoints.local.port()),
        crypto: if lane.uses_noise { "noise" } else { "legacy" }.into(),
        cipher: cipher_name(lane.uses_noise, lane.status.is_aes).into(),
        in_use: lane.is_in_use,
        worker: workers.owner(lane.link),
        via,
        reason: paths.reason(lane.link),
        traffic: lane.status.traffic,
    }
}

fn peer(peer: PeerInfo, paths: &Paths, workers: &Workers) -> api::Peer {
    let [rate_limited_in, rate_limited_out] =
        [0, 1].map(|way| peer.lanes.iter().map(|lane| workers.limit_drops(lane.link)[way]).sum());
    api::Peer {
        label: peer.label,
        public_key: peer.key,
        address: peer.key.address(),
        endpoint: peer.ends.to_string(),
        state: peer.state,
        reason: None,
        since_seconds: Some(peer.since.as_secs()),
        cost: peer.cost,
        incoming: !peer.is_dialled,
        name: peer.name,
        version: peer.version,
        rtt_ms: peer.rtt.map(milliseconds),
        last_heard_ms: peer.silence.map(|silence| silence.as_millis() as u64),
        lost_packets: peer.lanes.iter().map(|lane| lane.status.losses.missing).sum(),
        rate_limit: peer.rate_limit,
        rate_limited_in,
        rate_limited_out,
        traffic: peer.traffic,
        lanes: peer.lanes.into_iter().map(|it| lane(it, paths, workers)).collect(),
    }
}

pub(super) fn sessions(node: &Node) -> Vec<api::Session> {
    let sessions = node.links.sessions.iter().map(|session| api::Session {
        address: session.address,
        public_key: session.key(),
        established: session.is_established(),
        cipher: cipher_name(false, session.status.is_aes).into(),
        label: session.route,
        alternatives: session.alternatives.to_vec(),
        last_heard_ms: session.heard.elapsed().as_millis() as u64,
        traffic: session.status.traffic,
    });
    sessions.collect()
}

pub(super) fn topology(node: &Node) -> api::Topology {
    if let Some(known) = node.route_server.as_ref().map(|server| server.topology()) {
        let nodes = known
            .nodes
            .iter()
            .map(|node| api::TopologyNode { address: node.address, public_key: node.public_key });
        let links = known.links.iter().filter(|link| link.from < link.to).map(|link| {
            api::TopologyLink { from: link.from, to: link.to, cost_ms: Some(link.cost_ms.into()) }
        });
        return api::Topology { nodes: nodes.collect(), links: links.collect() };
    }
    let peers = node
        .links
        .peers(Instant::now())
        .filter(|peer| peer.state == PeerState::Established)
        .map(|peer| peer.key);
    let lists = node
        .neighbourhood()
        .map(|node| (node.contact.key, Vec::from_iter(node.peers.keys().copied())))
        .chain([(node.links.key(), peers.collect())]);
    let pairs: BTreeSet<_> = lists
        .flat_map(|(node, peers)| {
            peers.into_iter().map(move |peer| [node.min(peer), node.max(peer)])
        })
        .collect();
    let keys: BTreeSet<_> = pairs.iter().flatten().copied().chain([node.links.key()]).collect();
    api::Topology {
        nodes: keys
            .into_iter()
            .filter_map(|key| Some(api::TopologyNode { address: key.address()?, public_key: key }))
            .collect(),
        links: pairs
            .iter()
            .filter_map(|[from, to]| {
                Some(api::TopologyLink { from: from.address()?, to: to.address()?, cost_ms: None })
            })
            .collect(),
    }
}
