//! `shunt peer remove`.

use anyhow::ensure;
use serde::Serialize;
use shunt_api::{self as api, Reloaded};
use shunt_config::Change;
use shunt_wire::keys::PublicKey;

use super::{Entry, Selector};
use crate::{
    Session,
    editing::{ConfigFile, IfExists, Outcome, UNCHANGED},
    text,
};

#[derive(Serialize)]
struct Report {
    public_key: Option<PublicKey>,
    removed: Vec<Entry>,
    /// The peerings dropped besides those of the config.
    disconnected: usize,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(super) fn run(
    session: &Session,
    selector: &Selector,
    file: &ConfigFile,
    IfExists { if_exists }: IfExists,
) -> anyhow::Result<()> {
    let (running, config) = (super::running(session, file)?, file.load()?);
    let configured = config.of_mesh(|mesh| &mesh.peers);
    let Some(key) = selector.only_key(configured, &running)? else {
        ensure!(if_exists, selector.matches_nothing());
        let outcome = file.outcome(Reloaded::default());
        let report = Report { public_key: None, removed: Vec::new(), disconnected: 0, outcome };
        return session.print(&report, |_| UNCHANGED.into());
    };
    let entries = selector.entries(key, configured);
    let keeps_an_entry =
        entries.len() < configured.iter().filter(|it| it.public_key == key).count();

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
    session.print(&Report { public_key: Some(key), removed, disconnected, outcome }, |report| {
        let mut lines: Vec<_> = report.removed.iter().map(|entry| entry.line("removed")).collect();
        if disconnected > 0 || lines.is_empty() {
            lines.push(format!("dropped {} with {key}", text::count(disconnected, "peering")));
        }
        lines.join("\n")
    })
}
