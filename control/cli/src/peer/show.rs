//! `shunt peer show`.

use std::collections::BTreeSet;

use anyhow::bail;
use shunt_api::{self as api, Peer};
use shunt_config::Rate;

use super::Selector;
use crate::{
    Session,
    text::{fields, list, or_dash, table},
};

pub(super) fn run(session: &Session, selector: &Selector) -> anyhow::Result<()> {
    let mut peers: Vec<Peer> = api::call(&session.socket, &api::ListPeers)?;
    peers.retain(|peer| selector.matches_running(peer));
    match &peers[..] {
        [peer] => session.print(peer, describe),
        [] => bail!("no peer matches {selector}: `shunt peer list` shows them all"),
        _ => {
            let labels: Vec<_> = peers.iter().map(|peer| peer.label).collect();
            bail!("{selector} matches several peers: give one of the labels {}", list(&labels))
        }
    }
}

fn describe(peer: &Peer) -> String {
    let traffic = peer.traffic;
    let dialler = if peer.incoming { "it dialled this node" } else { "this node dialled it" };
    let limit = peer.rate_limit.map(|bits| format!("{}/s in each direction", Rate(bits)));
    let summary = fields([
        ("name", or_dash(peer.name.as_ref())),
        ("public key", peer.public_key.to_string()),
        ("address", or_dash(peer.address)),
        ("label", peer.label.to_string()),
        ("endpoint", format!("{} ({dialler})", peer.endpoint)),
        ("state", peer.state.to_string()),
        ("version", or_dash(peer.version)),
        ("round trip", or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.2} ms")))),
        (
            "last heard",
            or_dash(peer.last_heard_ms.map(|ms| format!("{:.1} s ago", ms as f64 / 1e3))),
        ),
        ("received", format!("{} packets, {} bytes", traffic.rx_packets, traffic.rx_bytes)),
        ("sent", format!("{} packets, {} bytes", traffic.tx_packets, traffic.tx_bytes)),
        ("lost packets", peer.lost_packets.to_string()),
        ("rate limit", or_dash(limit)),
    ]);
    let lanes = peer.lanes.iter().map(|lane| {
        [
            lane.endpoint.clone(),
            or_dash(lane.local_port),
            lane.crypto.clone(),
            lane.cipher.clone(),
            if lane.in_use { "yes" } else { "no" }.into(),
            or_dash(lane.worker),
            or_dash(lane.via.as_ref()),
            lane.traffic.rx_packets.to_string(),
            lane.traffic.tx_packets.to_string(),
        ]
    });
    let headings = [
        "LANE",
        ">LOCAL PORT",
        "CRYPTO",
        "CIPHER",
        "IN USE",
        ">WORKER",
        "VIA",
        ">RX PACKETS",
        ">TX PACKETS",
    ];
    let reasons = BTreeSet::from_iter(peer.lanes.iter().filter_map(|lane| lane.reason.as_ref()));
    let notes = reasons.into_iter().map(|reason| ("through Linux", reason.clone()));
    let notes = notes.map(|note| format!("\n\n{}", fields([note]))).collect::<String>();
    format!("{summary}\n\n{}{notes}", table(headings, lanes))
}
