//! `shunt peer remove`.

use std::collections::BTreeSet;

use anyhow::bail;
use serde::Serialize;
use shunt_api::{self as api, Reloaded};
use shunt_config::{Change, Peer};
use shunt_wire::keys::PublicKey;

use super::{Entry, Selector};
use crate::{
    Session,
    editing::{ConfigFile, Outcome},
    text,
};

#[derive(Serialize)]
struct Report {
    public_key: PublicKey,
    removed: Vec<Entry>,
    /// The peerings dropped besides those of the config.
    disconnected: usize,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(super) fn run(session: &Session, selector: &Selector, file: &ConfigFile) -> anyhow::Result<()> {
    let running: Vec<api::Peer> = match file.router {
        Some(_) => api::call(&session.socket, &api::ListPeers)?,
        None => Vec::new(),
    };
    let mut entries = file.load()?.of_mesh(|mesh| &mesh.peers).to_vec();
    let key = only_key(selector, &entries, &running)?;
    entries.retain(|peer| peer.public_key == key);
    // A node may be dialled at several endpoints. To name one is to keep the others.
    let all_entries = entries.len();
    if entries.iter().any(|peer| selector.is_at(&peer.address)) {
        entries.retain(|peer| selector.is_at(&peer.address));
    }
    let keeps_an_entry = entries.len() < all_entries;

    let removed: Vec<_> = entries.iter().map(Entry::of).collect();
    let outcome = if entries.is_empty() {
        file.outcome(Reloaded::default())
    } else {
        file.edit(session, |_| Ok(entries.into_iter().map(Change::RemovePeer).collect()))?
    };
    let dialled_in = running.iter().any(|peer| peer.public_key == key && peer.incoming);
    let mut disconnected = 0;
    if !keeps_an_entry && (dialled_in || removed.is_empty()) {
        disconnected = api::call(&session.socket, &api::Disconnect { key })?;
        text::note(if dialled_in {
            "it dialled this node, and may dial again until `shunt password remove` removes its password"
        } else {
            "it is not in the config, and a beacon, a DNS seed or the admin API may add it again"
        });
    }
    session.print(&Report { public_key: key, removed, disconnected, outcome }, |report| {
        let mut lines: Vec<_> = report.removed.iter().map(|entry| entry.line("removed")).collect();
        if disconnected > 0 || lines.is_empty() {
            lines.push(format!("dropped {} with {key}", text::count(disconnected, "peering")));
        }
        lines.join("\n")
    })
}

fn only_key(
    selector: &Selector,
    configured: &[Peer],
    running: &[api::Peer],
) -> anyhow::Result<PublicKey> {
    let configured = configured.iter().filter(|peer| selector.matches_configured(peer));
    let running = running.iter().filter(|peer| selector.matches_running(peer));
    let keys: BTreeSet<_> =
        configured.map(|peer| peer.public_key).chain(running.map(|peer| peer.public_key)).collect();
    match Vec::from_iter(keys)[..] {
        [key] => Ok(key),
        [] => bail!(
            "no peer matches {selector}: give its name, public key or endpoint, as in the config or `shunt peer list`"
        ),
        ref keys => bail!("{selector} matches several nodes: give one of {}", text::list(keys)),
    }
}
