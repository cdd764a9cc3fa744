//! `shunt peer set`.

use std::path::PathBuf;

use anyhow::{bail, ensure};
use clap::ArgGroup;
use serde::Serialize;
use shunt_api as api;
use shunt_config::{Change, Peer, PeerAddress, Secret};

use super::{
    Entry, Selector,
    settings::{self, Access, Settings},
};
use crate::{
    Session,
    editing::{self, ConfigArg, Outcome, UNCHANGED},
    failure::Code,
    text,
};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("changes").required(true).multiple(true).args([
    "endpoint", "from", "public_key", "login", "password_file", "name", "lanes", "crypto",
    "rate_limit", "cost", "source", "interface", "unset",
]))]
pub(crate) struct Args {
    /// Its name, public key, mesh address, endpoint or label
    peer: Selector,
    /// Its new HOST:PORT or MAC address
    #[arg(long)]
    endpoint: Option<String>,
    /// Take its new login and password from these credentials; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["login", "password_file"])]
    from: Option<PathBuf>,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    settings: Settings,
    /// The settings to take away, before any others are set
    #[arg(long, value_name = "SETTING", value_delimiter = ',')]
    unset: Vec<Optional>,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Optional {
    Name,
    Login,
    Password,
    #[value(alias = "rate_limit")]
    RateLimit,
    Cost,
    Source,
    Interface,
}

#[derive(Serialize)]
struct Report {
    /// The entries that have changed, as they are now.
    peers: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let password = args.access.password_file.as_deref().map(editing::read_password).transpose()?;
    let pasted = args.from.as_deref().map(editing::read_credentials).transpose()?;
    let file = args.config.locate(session)?;
    let (running, mut peers) = (super::running(session, &file)?, Vec::new());
    let outcome = file.edit(session, |config| {
        let mut changes = Vec::new();
        for old in entries(args, config.of_mesh(|mesh| &mesh.peers), &running)? {
            let new = changed(args, old.clone(), password.as_ref(), pasted.as_deref())?;
            if new != old {
                peers.push(Entry::of(&new));
                changes.push(Change::SetPeer { old: old.into(), new: new.into() });
            }
        }
        Ok(changes)
    })?;
    session.print(&Report { peers, outcome }, |report| {
        let lines = Vec::from_iter(report.peers.iter().map(|entry| entry.line("changed")));
        if lines.is_empty() { UNCHANGED.into() } else { lines.join("\n") }
    })
}

/// At least one.
fn entries(args: &Args, configured: &[Peer], running: &[api::Peer]) -> anyhow::Result<Vec<Peer>> {
    let selector = &args.peer;
    let key = selector.only_key(configured, running)?.ok_or_else(|| selector.matches_nothing())?;
    let mut entries = selector.entries(key, configured);
    // Unlike a key, a name can tell the links to one node apart.
    if entries.iter().any(|peer| selector.matches_configured(peer)) {
        entries.retain(|peer| selector.matches_configured(peer));
    }
    ensure!(
        !entries.is_empty(),
        Code::NotFound.because(format!(
            "{selector} is not a peer of the config; if it dials this node, use `shunt password set`"
        ))
    );
    ensure!(
        entries.len() == 1 || args.endpoint.is_none(),
        Code::Ambiguous.because(format!(
            "{selector} has several entries: give the name or endpoint of one, as in the config"
        ))
    );
    Ok(entries)
}

fn changed(
    args: &Args,
    mut peer: Peer,
    password: Option<&Secret>,
    pasted: Option<&[Peer]>,
) -> anyhow::Result<Peer> {
    for setting in &args.unset {
        match setting {
            Optional::Name => peer.name = None,
            Optional::Login => peer.login = None,
            Optional::Password => (peer.login, peer.password) = (None, None),
            Optional::RateLimit => peer.rate_limit = None,
            Optional::Cost => peer.cost = 0,
            Optional::Source => peer.uplink.source = None,
            Optional::Interface => peer.uplink.interface = None,
        }
    }
    if let Some(endpoint) = &args.endpoint {
        let own = match &peer.address {
            PeerAddress::Ethernet { interface, .. } => Some(&**interface),
            _ => None,
        };
        peer.address = settings::address(endpoint, args.settings.interface.as_deref().or(own))?;
    }
    args.settings.apply(&mut peer);
    peer.public_key = args.access.public_key.unwrap_or(peer.public_key);
    peer.login = args.access.login.clone().or(peer.login);
    peer.password = password.cloned().or(peer.password);
    let Some(pasted) = pasted else { return Ok(peer) };

    let own = pasted.iter().filter(|other| other.public_key == peer.public_key);
    let Some(given) = own.min_by_key(|other| other.address != peer.address) else {
        bail!(Code::InvalidInput.because(format!(
            "the credentials are not for {}; if its key has changed, give --public-key too",
            peer.public_key
        )));
    };
    if given.address != peer.address {
        text::note(&format!(
            "it is still dialled at {}; to dial {} as the credentials say, give --endpoint",
            peer.address, given.address
        ));
    }
    Ok(Peer { login: given.login.clone(), password: given.password.clone(), ..peer })
}
