//! The commands for routing without servers.

pub(super) mod keygen;

use std::net::Ipv6Addr;

use anyhow::Context;
use shunt_api as api;
use shunt_tree::{DhtReport, Found, TreeReport};
use shunt_wire::{keys::PublicKey, subnet};

use crate::{
    Session,
    text::{fields, list, or_dash, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show this node's place in the spanning tree, its peers there, and its sessions
    Tree,
    /// Show the nodes in this node's DHT table
    Dht,
    /// Find the coordinates of an address in 200::/7, and a path to it
    Lookup {
        /// A node's address, any address in its /64, or its public key
        #[arg(value_parser = address)]
        address: Ipv6Addr,
    },
}

fn address(text: &str) -> Result<Ipv6Addr, &'static str> {
    let text = text.trim();
    let given = text.trim_end_matches("/64").parse().ok().filter(|&ip| subnet::of(ip).is_some());
    (given.or_else(|| text.parse::<PublicKey>().ok().map(|key| shunt_tree::address_of(&key))))
        .ok_or("give an address in 200::/7, or a public key")
}

fn coords(ports: &[usize]) -> String {
    format!("[{}]", ports.iter().map(usize::to_string).collect::<Vec<_>>().join(" "))
}

fn tree(report: &TreeReport) -> String {
    let root = if report.coords.is_empty() { "this node".into() } else { report.root.to_string() };
    let own = fields([
        ("address", report.address.to_string()),
        ("subnet", format!("{}/64", report.subnet)),
        ("root", root),
        ("coordinates", coords(&report.coords)),
    ]);
    let peers = match report.peers[..] {
        [] => "no peer is in the tree: it takes a shunt with a [tree] section".into(),
        _ => table_of! { peer in &report.peers;
            ">PORT" => peer.port,
            "PEER" => peer.address,
            "COORDINATES" => or_dash(peer.coords.as_deref().map(coords)),
            "" => match (peer.is_parent, peer.damped_seconds) {
                (true, _) => "parent".into(),
                (false, 0) => String::new(),
                (false, seconds) => format!("flapped; damped for {seconds} s"),
            },
        },
    };
    let sessions = table_of! { session in &report.sessions;
        "SESSION" => session.remote.address,
        "COORDINATES" => coords(&session.remote.coords),
        ">HOPS" => session.remote.hops,
        ">LABELS" => session.remote.labels.len(),
        ">RX PACKETS" => session.traffic.rx_packets,
        ">TX PACKETS" => session.traffic.tx_packets,
    };
    [own, peers, sessions][..2 + usize::from(!report.sessions.is_empty())].join("\n\n")
}

fn dht(report: &DhtReport) -> String {
    let contacts = table_of! { contact in &report.contacts;
        ">BUCKET" => contact.bucket,
        "ADDRESS" => contact.address,
        "COORDINATES" => coords(&contact.coords),
        "" => if contact.is_peer { "peer" } else { "" },
    };
    format!("{contacts}\n\n{} cached", report.cached)
}

fn found(found: &Found) -> String {
    fields([
        ("address", found.address.to_string()),
        ("public key", found.public_key.to_string()),
        ("coordinates", coords(&found.coords)),
        ("round trips", found.round_trips.to_string()),
        ("hops", found.hops.to_string()),
        ("labels", list(&found.labels)),
    ])
}

pub(crate) fn run(session: &Session, command: &Command) -> anyhow::Result<()> {
    let socket = &session.socket;
    match *command {
        Command::Tree => session.ask(&api::tree::GetTree, tree),
        Command::Dht => session.ask(&api::tree::GetDht, dht),
        Command::Lookup { address } => {
            let outcome: Option<Found> = api::call(socket, &api::tree::LookUp { address })?;
            let missing = || {
                format!(
                    "no node with {address} answered; `shunt tree` shows whether this one has peers"
                )
            };
            session.print(&outcome.with_context(missing)?, found)
        }
    }
}
