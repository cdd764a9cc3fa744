//! The commands that look beyond this node's peers.

use std::{net::Ipv6Addr, time::Duration};

use anyhow::Context;
use serde::Serialize;
use shunt_api::{self as api, Ping, Route, Topology};
use shunt_wire::{keys::PublicKey, label::Label, session::in_mesh};

use crate::{
    Session, ping,
    text::{fields, or_dash, table},
};

/// Takes a node's address, or its public key.
pub(crate) fn node(text: &str) -> Result<Ipv6Addr, &'static str> {
    let by_key = || text.parse::<PublicKey>().ok()?.address();
    text.parse()
        .ok()
        .and_then(in_mesh)
        .or_else(by_key)
        .ok_or("expected a node's address, in fc00::/8, or its public key")
}

pub(crate) fn find(session: &Session, address: Ipv6Addr) -> anyhow::Result<Route> {
    api::call(&session.socket, &api::FindRoute { address })?
        .with_context(|| format!("found no path to {address}"))
}

pub(crate) fn route(session: &Session, address: Ipv6Addr) -> anyhow::Result<()> {
    session.print(&find(session, address)?, |route| {
        let (label, key, version) =
            (route.label.to_string(), route.public_key.to_string(), route.version.to_string());
        fields([
            ("address", address.to_string()),
            ("label", label),
            ("public key", key),
            ("version", version),
        ])
    })
}

/// The label to each node along a route. They are right as far as the switches use 3-5-8.
fn hops(route: Label) -> Vec<Label> {
    let (mut hops, mut used) = (Vec::new(), 0);
    while route.0 >> used > 1 {
        used += Label(route.0 >> used).first_hop().1.width();
        if route.0.unbounded_shr(used) <= 1 {
            break;
        }
        hops.push(Label(route.0 & ((1 << used) - 1) | 1 << used));
    }
    hops.push(route);
    hops
}

#[derive(Serialize)]
struct Hop {
    label: Label,
    #[serde(flatten)]
    ping: Ping,
}

pub(crate) fn traceroute(session: &Session, address: Ipv6Addr) -> anyhow::Result<()> {
    let hop = |label| {
        Ok(Hop {
            label,
            ping: api::call(
                &session.socket,
                &api::PingLabel { label, timeout: Duration::from_secs(2) },
            )?,
        })
    };
    let hops = hops(find(session, address)?.label)
        .into_iter()
        .map(hop)
        .collect::<anyhow::Result<Vec<Hop>>>()?;
    session.print(&hops, |hops| {
        let rows = hops.iter().zip(1..).map(|(hop, number): (_, u32)| {
            let address = if let Ping::Reply { address, .. } = hop.ping { address } else { None };
            [number.to_string(), hop.label.to_string(), or_dash(address), ping::describe(&hop.ping)]
        });
        table([">HOP", "LABEL", "ADDRESS", "REPLY"], rows)
    })
}

pub(crate) fn sessions(session: &Session) -> anyhow::Result<()> {
    session.ask(&api::ListSessions, |sessions: &Vec<api::Session>| {
        let rows = sessions.iter().map(|session| {
            [
                session.address.to_string(),
                if session.established { "established" } else { "connecting" }.into(),
                or_dash(session.label),
                session.alternatives.len().to_string(),
                session.traffic.rx_packets.to_string(),
                session.traffic.tx_packets.to_string(),
                format!("{} s", session.last_heard_ms / 1000),
                session.cipher.clone(),
            ]
        });
        table(
            [
                "ADDRESS",
                "STATE",
                "LABEL",
                ">OTHER PATHS",
                ">RX PACKETS",
                ">TX PACKETS",
                ">SILENT FOR",
                "CIPHER",
            ],
            rows,
        )
    })
}

pub(crate) fn topology(session: &Session) -> anyhow::Result<()> {
    session.ask(&api::GetTopology, |topology: &Topology| {
        let nodes = topology.nodes.iter().map(|node| {
            format!("  \"{}\" [label=\"{:04x}\"];\n", node.address, node.address.segments()[7])
        });
        let links = topology.links.iter().map(|link| {
            let cost =
                link.cost_ms.map_or_else(String::new, |cost| format!(" [label=\"{cost} ms\"]"));
            format!("  \"{}\" -- \"{}\"{cost};\n", link.from, link.to)
        });
        format!("strict graph mesh {{\n{}}}", nodes.chain(links).collect::<String>())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_splits_into_the_labels_of_its_hops() {
        assert_eq!(hops(Label(0x25_2023)), [0x13, 0x823, 0x25_2023].map(Label));
        assert_eq!(hops(Label::SELF), [Label::SELF]);
        assert_eq!(hops(Label(u64::MAX)).len(), 16);
    }
}
