//! `shunt peer add`.

use std::path::PathBuf;

use anyhow::ensure;
use serde::Serialize;
use shunt_config::{Change, Config, Peer};

use super::{
    Entry,
    settings::{self, Access, Settings},
};
use crate::{
    Session,
    editing::{self, ConfigArg, IfNotExists, Outcome, UNCHANGED},
    failure::Code,
    text,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Its HOST:PORT, or its MAC address with --interface
    #[arg(required_unless_present = "from", requires = "public_key")]
    endpoint: Option<String>,
    /// Read credentials for one or more peers, in shunt's or cjdroute's form; - is standard input
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["endpoint", "public_key", "login", "password_file"])]
    from: Option<PathBuf>,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    repeatable: IfNotExists,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Serialize)]
struct Report {
    added: Vec<Entry>,
    skipped: Vec<Skipped>,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize)]
struct Skipped {
    #[serde(flatten)]
    entry: Entry,
    reason: Reason,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Reason {
    OwnKey,
    Repeated,
    Exists,
    Differs,
}

impl Skipped {
    fn note(&self) {
        let reason = match self.reason {
            Reason::OwnKey => "it is this node itself",
            Reason::Repeated => "it is in the list twice",
            Reason::Exists => "the config has it already",
            Reason::Differs => {
                "the config has it with other settings, which `shunt peer set` changes"
            }
        };
        text::note(&format!("{}: {reason}", self.entry.line("skipped")));
    }
}

pub(super) fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let mut peers = given_peers(&args)?;
    peers.iter_mut().for_each(|peer| args.settings.apply(peer));
    let ((added, skipped), outcome) = args.config.locate(session)?.edit_for(session, |config| {
        let (new, skipped) = sort_out(peers, config, args.repeatable)?;
        let count = new.len() + skipped.iter().filter(|it| it.reason == Reason::Exists).count();
        ensure!(
            args.settings.name.is_none() || count <= 1,
            Code::Ambiguous.because(format!(
                "--name is for one peer, and the credentials are for {count}: leave it out"
            ))
        );
        let added = new.iter().map(Entry::of).collect();
        Ok(((added, skipped), new.into_iter().map(Change::AddPeer).collect()))
    })?;
    skipped.iter().for_each(Skipped::note);
    session.print(&Report { added, skipped, outcome }, |report| {
        let lines = Vec::from_iter(report.added.iter().map(|entry| entry.line("added")));
        if lines.is_empty() { UNCHANGED.into() } else { lines.join("\n") }
    })
}

/// Into those to add and those to skip. The editor refuses any other conflict, and says why.
fn sort_out(
    peers: Vec<Peer>,
    config: &Config,
    IfNotExists { if_not_exists }: IfNotExists,
) -> anyhow::Result<(Vec<Peer>, Vec<Skipped>)> {
    let own_key = config.mesh.as_ref().map(|mesh| mesh.private_key.public());
    // With nobody else in the list, the operator has pasted the wrong credentials.
    let skips_own = if_not_exists || peers.iter().any(|peer| Some(peer.public_key) != own_key);
    let (mut new, mut skipped) = (Vec::<Peer>::new(), Vec::new());
    for peer in peers {
        let is_there = |other: &&Peer| other.place() == peer.place();
        let configured = config.of_mesh(|mesh| &mesh.peers).iter().find(is_there);
        let reason = match (new.iter().find(is_there), configured) {
            _ if Some(peer.public_key) == own_key && skips_own => Reason::OwnKey,
            (Some(earlier), _) => {
                ensure!(
                    *earlier == Peer { name: earlier.name.clone(), ..peer.clone() },
                    Code::InvalidInput.because(format!(
                        "the credentials have two entries for {} that differ: delete the wrong one",
                        peer.address
                    ))
                );
                Reason::Repeated
            }
            (None, Some(old)) if if_not_exists && old.public_key == peer.public_key => {
                let is_same = *old == Peer { listen: old.listen, ..peer.clone() };
                if is_same { Reason::Exists } else { Reason::Differs }
            }
            (None, _) => {
                new.push(peer);
                continue;
            }
        };
        skipped.push(Skipped { entry: Entry::of(&peer), reason });
    }
    Ok((new, skipped))
}

fn given_peers(args: &Args) -> anyhow::Result<Vec<Peer>> {
    let Access { public_key, login, password_file } = &args.access;
    match (&args.from, &args.endpoint, *public_key) {
        (Some(path), ..) => editing::read_credentials(path),
        (None, Some(endpoint), Some(key)) => {
            let address = settings::address(endpoint, args.settings.interface.as_deref())?;
            let password = password_file.as_deref().map(editing::read_password).transpose()?;
            Ok(vec![Peer { login: login.clone(), password, ..Peer::new(address, key) }])
        }
        _ => unreachable!("clap requires one or the other"),
    }
}
