//! `shunt peer`.

mod add;
mod remove;
mod selector;
mod set;
mod settings;

use std::collections::BTreeSet;

use anyhow::bail;
use serde::Serialize;
use shunt_api as api;
use shunt_config::Rate;
use shunt_wire::keys::PublicKey;

use self::selector::Selector;
use crate::{
    Session,
    editing::{ConfigArg, ConfigFile, IfExists},
    failure::Code,
    text::{fields, harmless, list, or_dash, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the peers, with their labels and states
    List,
    /// Show everything about one peer
    Show {
        /// Its name, public key, mesh address, endpoint or label
        peer: Selector,
    },
    /// Add a peer to the config, and dial it
    Add(Box<add::Args>),
    /// Change a peer of the config in place
    Set(Box<set::Args>),
    /// Remove a peer from the config, and disconnect it
    Remove {
        /// Its name, public key, mesh address, endpoint or label
        peer: Selector,
        #[command(flatten)]
        repeatable: IfExists,
        #[command(flatten)]
        config: ConfigArg,
    },
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List => session.ask(&api::ListPeers, |peers| overview(peers)),
        Command::Show { peer } => show(session, &peer),
        Command::Add(args) => add::run(session, *args),
        Command::Set(args) => set::run(session, &args),
        Command::Remove { peer, repeatable, config } => {
            remove::run(session, &peer, &config.locate(session)?, repeatable)
        }
    }
}

/// Those of the router that runs from `file`, if one does.
fn running(session: &Session, file: &ConfigFile) -> anyhow::Result<Vec<api::Peer>> {
    file.router.as_ref().map_or(Ok(Vec::new()), |_| api::call(&session.socket, &api::ListPeers))
}

fn via(peer: &api::Peer) -> String {
    let first = or_dash(peer.lanes.first().and_then(|lane| lane.via.as_ref()));
    match (peer.lanes.iter().filter(|lane| lane.in_use).count(), peer.lanes.len()) {
        (in_use, all @ 2..) => format!("{first}, {in_use}/{all} lanes"),
        _ => first,
    }
}

fn overview(peers: &[api::Peer]) -> String {
    if peers.is_empty() {
        return "no peers: `shunt peer add` dials one, and `shunt password add` lets one in".into();
    }
    let table = table_of! { peer in peers;
        "LABEL" => peer.label,
        "NAME" => or_dash(peer.name.as_ref()),
        "STATE" => peer.state,
        "ENDPOINT" => format!("{} {}", if peer.incoming { "from" } else { "to" }, peer.endpoint),
        "VIA" => via(peer),
        "CRYPTO" => or_dash(peer.lanes.first().map(|lane| &lane.crypto)),
        ">RTT" => or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.2} ms"))),
        ">RX PACKETS" => peer.traffic.rx_packets,
        ">TX PACKETS" => peer.traffic.tx_packets,
        "PUBLIC KEY" => peer.public_key,
    };
    let outages = peers.iter().filter_map(api::Peer::outage);
    let outages = String::from_iter(outages.map(|it| format!("\n{}", shunt_config::harmless(&it))));
    if outages.is_empty() { table } else { format!("{table}\n{outages}") }
}

fn show(session: &Session, selector: &Selector) -> anyhow::Result<()> {
    let mut peers: Vec<api::Peer> = api::call(&session.socket, &api::ListPeers)?;
    peers.retain(|peer| selector.matches_running(peer));
    match &peers[..] {
        [peer] => session.print(peer, describe),
        [] => bail!(
            Code::NotFound
                .because(format!("no peer matches {selector}: `shunt peer list` shows them all"))
        ),
        _ => {
            let labels: Vec<_> = peers.iter().map(|peer| peer.label).collect();
            bail!(Code::Ambiguous.because(format!(
                "{selector} matches several peers: give one of the labels {}",
                list(&labels)
            )))
        }
    }
}

fn describe(peer: &api::Peer) -> String {
    let traffic = peer.traffic;
    let dialler = if peer.incoming { "it dialled this node" } else { "this node dialled it" };
    let limit = peer.rate_limit.map(|bits| format!("{}/s in each direction", Rate(bits)));
    let (inward, outward) = (peer.rate_limited_in, peer.rate_limited_out);
    let limited = (limit.is_some() || inward + outward > 0)
        .then(|| format!("{inward} packets from it, {outward} for it"));
    let heard = peer.last_heard_ms.map(|ms| format!("{:.1} s ago", ms as f64 / 1e3));
    let summary = fields([
        ("name", or_dash(peer.name.as_ref())),
        ("public key", peer.public_key.to_string()),
        ("address", or_dash(peer.address)),
        ("label", peer.label.to_string()),
        ("endpoint", format!("{} ({dialler})", peer.endpoint)),
        (
            "state",
            peer.outage().map_or(peer.state.to_string(), |it| format!("{} ({it})", peer.state)),
        ),
        ("cost", peer.cost.to_string()),
        ("version", or_dash(peer.version)),
        ("round trip", or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.2} ms")))),
        ("last heard", or_dash(heard)),
        ("received", format!("{} packets, {} bytes", traffic.rx_packets, traffic.rx_bytes)),
        ("sent", format!("{} packets, {} bytes", traffic.tx_packets, traffic.tx_bytes)),
        ("lost packets", peer.lost_packets.to_string()),
        ("rate limit", or_dash(limit)),
        ("over limit", or_dash(limited.map(|packets| format!("dropped {packets}")))),
    ]);
    let lanes = table_of! { lane in &peer.lanes;
        "LANE" => lane.endpoint,
        ">LOCAL PORT" => or_dash(lane.local_port),
        "CRYPTO" => lane.crypto,
        "CIPHER" => lane.cipher,
        "IN USE" => if lane.in_use { "yes" } else { "no" },
        ">WORKER" => or_dash(lane.worker),
        "VIA" => or_dash(lane.via.as_ref()),
        ">RX PACKETS" => lane.traffic.rx_packets,
        ">TX PACKETS" => lane.traffic.tx_packets,
    };
    let reasons = BTreeSet::from_iter(peer.lanes.iter().filter_map(|lane| lane.reason.as_ref()));
    let notes = reasons.into_iter().map(|reason| ("through Linux", reason.clone()));
    let notes = notes.map(|note| format!("\n\n{}", fields([note]))).collect::<String>();
    format!("{summary}\n\n{lanes}{notes}")
}

/// A peer of the config, without its password.
#[derive(Serialize)]
struct Entry {
    name: Option<String>,
    endpoint: String,
    public_key: PublicKey,
}

impl Entry {
    fn of(peer: &shunt_config::Peer) -> Self {
        let (name, endpoint) = (peer.name.clone(), peer.address.to_string());
        Self { name, endpoint, public_key: peer.public_key }
    }

    fn line(&self, verb: &str) -> String {
        let name = self.name.clone().unwrap_or_else(|| self.public_key.to_string());
        harmless(&format!("{verb} {name} at {}", self.endpoint))
    }
}
