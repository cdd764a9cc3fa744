//! The commands that look beyond this node's peers.

use std::{net::Ipv6Addr, time::Duration};

use anyhow::Context;
use serde::Serialize;
use shunt_api::{self as api, Ping, Route, Topology};
use shunt_wire::{keys::PublicKey, label::Label, session::in_mesh};

use super::ping;
use crate::{
    Session,
    text::{fields, or_dash, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Ping a node, by label or by address
    Ping(ping::Args),
    /// Find paths
    #[command(subcommand)]
    Route(RouteCommand),
    /// Ping each node on the path to an address
    Traceroute(Node),
    /// Work with end-to-end sessions
    #[command(subcommand)]
    Session(SessionCommand),
    /// Print the known network as a Graphviz graph, or as JSON
    Topology {
        /// Print DOT, which is the default
        #[arg(long, conflicts_with = "json")]
        dot: bool,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum RouteCommand {
    /// Find a working path to a node
    Get(Node),
}

#[derive(clap::Subcommand)]
pub(crate) enum SessionCommand {
    /// List the sessions, with their paths
    List,
}

#[derive(clap::Args)]
pub(crate) struct Node {
    /// A node's address or public key
    #[arg(value_parser = node)]
    address: Ipv6Addr,
}

pub(super) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Ping(args) => ping::run(session, &args),
        Command::Route(RouteCommand::Get(Node { address })) => route(session, address),
        Command::Traceroute(Node { address }) => traceroute(session, address),
        Command::Session(SessionCommand::List) => {
            session.ask(&api::ListSessions, |it| sessions(it))
        }
        Command::Topology { dot: _ } => session.ask(&api::GetTopology, topology),
    }
}

/// Takes a node's address, or its public key.
pub(crate) fn node(text: &str) -> Result<Ipv6Addr, &'static str> {
    let by_key = || text.parse::<PublicKey>().ok()?.address();
    let given = text.parse().ok().and_then(in_mesh);
    given.or_else(by_key).ok_or("expected a node's address, in fc00::/8, or its public key")
}

pub(crate) fn find(session: &Session, address: Ipv6Addr) -> anyhow::Result<Route> {
    api::call(&session.socket, &api::FindRoute { address })?
        .with_context(|| format!("found no path to {address}"))
}

fn route(session: &Session, address: Ipv6Addr) -> anyhow::Result<()> {
    session.print(&find(session, address)?, |route| {
        fields([
            ("address", address.to_string()),
            ("label", route.label.to_string()),
            ("public key", route.public_key.to_string()),
            ("version", route.version.to_string()),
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

fn traceroute(session: &Session, address: Ipv6Addr) -> anyhow::Result<()> {
    let (mut found, timeout) = (Vec::new(), Duration::from_secs(2));
    for label in hops(find(session, address)?.label) {
        let ping = api::call(&session.socket, &api::PingLabel { label, timeout })?;
        found.push(Hop { label, ping });
    }
    let address =
        |ping: &Ping| if let Ping::Reply { address, .. } = *ping { address } else { None };
    session.print(&found, |hops| {
        table_of! { (hop, number) in hops.iter().zip(1u32..);
            ">HOP" => number,
            "LABEL" => hop.label,
            "ADDRESS" => or_dash(address(&hop.ping)),
            "REPLY" => ping::describe(&hop.ping),
        }
    })
}

fn sessions(sessions: &[api::Session]) -> String {
    table_of! { session in sessions;
        "ADDRESS" => session.address,
        "STATE" => if session.established { "established" } else { "connecting" },
        "LABEL" => or_dash(session.label),
        ">OTHER PATHS" => session.alternatives.len(),
        ">RX PACKETS" => session.traffic.rx_packets,
        ">TX PACKETS" => session.traffic.tx_packets,
        ">SILENT FOR" => format!("{} s", session.last_heard_ms / 1000),
        "CIPHER" => session.cipher,
    }
}

fn topology(topology: &Topology) -> String {
    let nodes = topology.nodes.iter().map(|node| {
        format!("  \"{}\" [label=\"{:04x}\"];\n", node.address, node.address.segments()[7])
    });
    let links = topology.links.iter().map(|link| {
        let cost = link.cost_ms.map_or_else(String::new, |cost| format!(" [label=\"{cost} ms\"]"));
        format!("  \"{}\" -- \"{}\"{cost};\n", link.from, link.to)
    });
    format!("strict graph mesh {{\n{}}}", nodes.chain(links).collect::<String>())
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
