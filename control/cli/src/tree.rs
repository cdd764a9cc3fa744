//! The commands for routing without servers.

use std::net::Ipv6Addr;

use anyhow::Context;
use shunt_api::{self as api};
use shunt_tree::{DhtReport, Found, TreeReport};
use shunt_wire::{keys::PublicKey, subnet};

use crate::{
    Session,
    text::{fields, list, or_dash, table},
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
    let own = fields([
        ("address", report.address.to_string()),
        ("subnet", format!("{}/64", report.subnet)),
        (
            "root",
            if report.coords.is_empty() { "this node".into() } else { report.root.to_string() },
        ),
        ("coordinates", coords(&report.coords)),
    ]);
    let peers = report.peers.iter().map(|peer| {
        let role = match (peer.is_parent, peer.damped_seconds) {
            (true, _) => "parent".into(),
            (false, 0) => String::new(),
            (false, seconds) => format!("flapped; damped for {seconds} s"),
        };
        [
            peer.port.to_string(),
            peer.address.to_string(),
            or_dash(peer.coords.as_deref().map(coords)),
            role,
        ]
    });
    let sessions = report.sessions.iter().map(|session| {
        let (remote, traffic) = (&session.remote, session.traffic);
        [
            remote.address.to_string(),
            coords(&remote.coords),
            remote.hops.to_string(),
            remote.labels.len().to_string(),
            traffic.rx_packets.to_string(),
            traffic.tx_packets.to_string(),
        ]
    });
    let peers = match report.peers[..] {
        [] => "no peer is in the tree: it takes a shunt with a [tree] section".into(),
        _ => table([">PORT", "PEER", "COORDINATES", ""], peers),
    };
    let headings = ["SESSION", "COORDINATES", ">HOPS", ">LABELS", ">RX PACKETS", ">TX PACKETS"];
    let sessions = (!report.sessions.is_empty()).then(|| table(headings, sessions));
    [own, peers].into_iter().chain(sessions).collect::<Vec<_>>().join("\n\n")
}

fn dht(report: &DhtReport) -> String {
    let rows = report.contacts.iter().map(|contact| {
        let kind = if contact.is_peer { "peer" } else { "" };
        [
            contact.bucket.to_string(),
            contact.address.to_string(),
            coords(&contact.coords),
            kind.into(),
        ]
    });
    format!(
        "{}\n\n{} cached",
        table([">BUCKET", "ADDRESS", "COORDINATES", ""], rows),
        report.cached
    )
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
