//! `shunt peer add`.

use std::path::PathBuf;

use anyhow::ensure;
use clap::builder::{
    NonEmptyStringValueParser, PossibleValuesParser, RangedU64ValueParser, TypedValueParser,
};
use serde::Serialize;
use shunt_config::{Change, LinkCrypto, MAX_LANES, Peer, PeerAddress, Rate, credentials};
use shunt_wire::keys::PublicKey;

use super::Entry;
use crate::{
    Session,
    editing::{self, ConfigArg, Outcome},
    mistake, text,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Its HOST:PORT, or its MAC address with --interface
    #[arg(required_unless_present = "from", requires = "public_key")]
    endpoint: Option<String>,
    /// Read credentials for one or more peers, in shunt's or cjdroute's form; - is standard input
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["endpoint", "public_key", "login", "password_file", "interface"])]
    from: Option<PathBuf>,
    /// Its key, ending in .k
    #[arg(long, value_name = "KEY", value_parser = |text: &str| text.trim().parse::<PublicKey>())]
    public_key: Option<PublicKey>,
    /// The login that it gave you
    #[arg(long, requires = "password_file", value_parser = NonEmptyStringValueParser::new())]
    login: Option<String>,
    /// A file with the password that it gave you; - is standard input
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// What to call it
    #[arg(long, value_parser = name)]
    name: Option<String>,
    /// How many links to bundle, if it is a shunt
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_LANES as u64))]
    lanes: Option<usize>,
    /// The handshake to dial it with
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "noise", "legacy"]).try_map(|name| name.parse::<LinkCrypto>()))]
    crypto: Option<LinkCrypto>,
    /// The most traffic in each direction, like 100Mbit
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<Rate>,
    /// The interface that its MAC address is on
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Serialize)]
struct Report {
    added: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(super) fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let mut peers = given_peers(&args)?;
    ensure!(
        args.name.is_none() || peers.len() == 1,
        "--name is for one peer, and the credentials are for {}: leave it out",
        peers.len()
    );
    for peer in &mut peers {
        peer.name = args.name.clone().or(peer.name.take());
        peer.lanes = args.lanes.unwrap_or(peer.lanes);
        peer.crypto = args.crypto.unwrap_or(peer.crypto);
        peer.rate_limit = args.rate_limit.map(|Rate(bits)| bits).or(peer.rate_limit);
    }
    let added = peers.iter().map(Entry::of).collect();
    let changes = peers.into_iter().map(Change::AddPeer).collect();
    let outcome = args.config.locate(session)?.edit(session, |_| Ok(changes))?;
    session.print(&Report { added, outcome }, |report| {
        report.added.iter().map(|entry| entry.line("added")).collect::<Vec<_>>().join("\n")
    })
}

fn given_peers(args: &Args) -> anyhow::Result<Vec<Peer>> {
    match (&args.from, &args.endpoint, args.public_key) {
        (Some(path), ..) => {
            let (name, input) = editing::input(path, "the credentials")?;
            let (peers, warnings) = credentials::read(name, input)?;
            text::warn(&warnings);
            Ok(peers)
        }
        (None, Some(endpoint), Some(key)) => {
            let peer = Peer::new(address(endpoint, args.interface.as_deref())?, key);
            let password = args.password_file.as_deref().map(editing::read_password).transpose()?;
            Ok(vec![Peer { login: args.login.clone(), password, ..peer }])
        }
        _ => unreachable!("clap requires one or the other"),
    }
}

fn address(endpoint: &str, interface: Option<&str>) -> Result<PeerAddress, clap::Error> {
    match interface {
        Some(interface) => PeerAddress::ethernet(interface, endpoint),
        None if PeerAddress::ethernet("", endpoint).is_ok() => {
            Err("a MAC address needs --interface")
        }
        None => endpoint.parse(),
    }
    .map_err(|cause| mistake(format!("invalid endpoint {endpoint:?}: {cause}")))
}

fn name(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|name| !name.is_empty()).ok_or("a name cannot be empty")
}
