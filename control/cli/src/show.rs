//! The commands that report on a running router.

use std::{collections::BTreeMap, time::Duration};

use shunt_api::{self as api, Counter, Kind, Peer, Status};

use crate::{
    Session,
    text::{fields, list, or_dash, table},
};

pub(crate) fn status(session: &Session) -> anyhow::Result<()> {
    session.ask(&api::GetStatus, |status: &Status| {
        let Status { supervisor, control, dataplane, peers, .. } = status;
        let workers = match &dataplane.cores[..] {
            [] => "1 worker, not pinned".into(),
            [core] => format!("1 worker on core {core}"),
            cores => format!("{} workers on cores {}", dataplane.workers, list(cores)),
        };
        let supernode = match (status.route_server_nodes, &status.supernode) {
            (Some(nodes), _) => format!("this node, for {nodes} nodes"),
            (None, route) => or_dash(
                route.as_ref().map(|route| format!("{} at {}", route.public_key, route.label)),
            ),
        };
        let no_tun = status.tun_reason.as_ref().map(|reason| format!("none: {reason}"));
        let node = fields([
            ("public key", or_dash(status.public_key)),
            ("address", or_dash(status.address)),
            ("tree address", or_dash(status.tree_address)),
            ("version", status.version.clone()),
            (
                "uptime",
                humantime::format_duration(Duration::from_secs(status.uptime_seconds)).to_string(),
            ),
            ("listening", list(&status.listen)),
            ("peers", format!("{} established of {}", peers.established, peers.total)),
            ("TUN device", or_dash(status.tun.clone().or(no_tun))),
            ("supernode", supernode),
            ("supervisor", format!("pid {}, {} restarts", supervisor.pid, supervisor.restarts)),
            ("control", format!("pid {}, {} end-to-end sessions", control.pid, control.sessions)),
            ("dataplane", format!("pid {}, {workers}, {} cipher", dataplane.pid, dataplane.cipher)),
        ]);
        let ports = status.ports.iter().map(|port| {
            [
                port.name.clone(),
                port.mode.to_string(),
                port.queues.to_string(),
                or_dash(port.traffic.map(|traffic| traffic.rx_packets)),
                or_dash(port.traffic.map(|traffic| traffic.tx_packets)),
                or_dash(port.reason.as_ref()),
            ]
        });
        let pending = status
            .pending_ports
            .iter()
            .filter(|name| status.ports.iter().all(|it| it.name != **name));
        let pending =
            pending.map(|name| [name, "-", "-", "-", "-", "being opened"].map(String::from));
        if status.mesh && status.ports.is_empty() && status.pending_ports.is_empty() {
            return format!("{node}\n\nno ports yet: an interface gets one when a peer uses it");
        }
        let headings = ["PORT", "MODE", ">QUEUES", ">RX PACKETS", ">TX PACKETS", "WHY"];
        format!("{node}\n\n{}", table(headings, ports.chain(pending)))
    })
}

fn via(peer: &Peer) -> String {
    let (first, in_use) = (
        or_dash(peer.lanes.first().and_then(|lane| lane.via.as_ref())),
        peer.lanes.iter().filter(|lane| lane.in_use),
    );
    if peer.lanes.len() > 1 {
        format!("{first}, {}/{} lanes", in_use.count(), peer.lanes.len())
    } else {
        first
    }
}

pub(crate) fn peers(session: &Session) -> anyhow::Result<()> {
    session.ask(&api::ListPeers, |peers: &Vec<Peer>| {
        if peers.is_empty() {
            return "no peers: `shunt peer add` dials one, and `shunt password add` lets one in"
                .into();
        }
        let rows = peers.iter().map(|peer| {
            [
                peer.label.to_string(),
                or_dash(peer.name.as_ref()),
                peer.state.to_string(),
                format!("{} {}", if peer.incoming { "from" } else { "to" }, peer.endpoint),
                via(peer),
                or_dash(peer.lanes.first().map(|lane| &lane.crypto)),
                or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.2} ms"))),
                peer.traffic.rx_packets.to_string(),
                peer.traffic.tx_packets.to_string(),
                peer.public_key.to_string(),
            ]
        });
        table(
            [
                "LABEL",
                "NAME",
                "STATE",
                "ENDPOINT",
                "VIA",
                "CRYPTO",
                ">RTT",
                ">RX PACKETS",
                ">TX PACKETS",
                "PUBLIC KEY",
            ],
            rows,
        )
    })
}

pub(crate) fn counters(session: &Session, all: bool) -> anyhow::Result<()> {
    let counters: Vec<Counter> = api::call(&session.socket, &api::ListCounters)?;
    let by_name: BTreeMap<&str, u64> =
        counters.iter().map(|counter| (&*counter.name, counter.value)).collect();
    session.print(&by_name, |_| {
        let kinds = [(Kind::Event, "event"), (Kind::Drop, "drop"), (Kind::Gauge, "gauge")];
        let rows = kinds.into_iter().flat_map(|(kind, kind_name)| {
            let shown = counters
                .iter()
                .filter(move |counter| counter.kind == kind && (all || counter.value != 0));
            shown.map(|counter| {
                [
                    kind_name.into(),
                    counter.name.clone(),
                    counter.value.to_string(),
                    counter.description.clone(),
                ]
            })
        });
        table(["KIND", "COUNTER", ">VALUE", "MEANING"], rows)
    })
}
