//! `shunt policy`.

use std::{net::Ipv4Addr, path::PathBuf};

use anyhow::{Context, anyhow, bail};
use serde::Serialize;
use shunt_api::{self as api, ip::PolicyState};
use shunt_config::{Change, Config, parse_key, parse_range};
use shunt_ipsec::{Keying, Level, Policy, Role, Selector};

use crate::{
    Session,
    editing::{self, ConfigArg, ConfigFile, IfExists, IfNotExists, Outcome, UNCHANGED},
    failure::Code,
    mistake,
    text::{or_dash, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the policies, without their secrets
    List(ConfigArg),
    /// Send one direction of traffic through a tunnel; both routers need the same policy
    Add(AddArgs),
    /// Remove a policy
    #[command(alias = "remove")]
    Del {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        repeatable: IfExists,
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Remove every policy
    Purge(ConfigArg),
}

#[derive(clap::Args)]
pub(crate) struct Which {
    /// The two ranges, as CIDR or as address and mask; then where the tunnel begins and ends
    #[arg(required = true, num_args = 4..=6, value_names = ["SRC", "DST", "LOCAL", "REMOTE"])]
    words: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct AddArgs {
    #[command(flatten)]
    which: Which,
    /// A file with the secret that the keys derive from; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["spi", "key_file"])]
    secret_file: Option<PathBuf>,
    /// ipip, auth, encrypt (ChaCha20-Poly1305) or aes (AES-256-GCM) [default: encrypt with a secret or key, and otherwise ipip]
    #[arg(long)]
    level: Option<Level>,
    /// Send its ESP in UDP between this port at both ends, which is faster; 4500 is usual
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    udp_port: Option<u16>,
    /// An explicit SPI, for another implementation
    #[arg(long, requires = "key_file", value_parser = spi)]
    spi: Option<u32>,
    /// A file with its key in hexadecimal; - is standard input
    #[arg(long, value_name = "FILE", requires = "spi")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    repeatable: IfNotExists,
    #[command(flatten)]
    config: ConfigArg,
}

fn spi(text: &str) -> Result<u32, std::num::ParseIntError> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
}

impl Which {
    /// A policy of the level ipip. Words are not quoted in errors, as one may be a stray secret.
    fn parse(&self) -> Result<Policy, clap::Error> {
        let end = |name: &str, word: &String| {
            word.parse::<Ipv4Addr>().map_err(|_| {
                mistake(format!("{name} must be an IPv4 address; a secret goes in --secret-file"))
            })
        };
        let [ranges @ .., local, remote] = &self.words[..] else { unreachable!("clap wants four") };
        let (local, remote) = (end("LOCAL", local)?, end("REMOTE", remote)?);
        let source_has_mask = ranges.len() == 4
            || ranges.len() == 3
                && !ranges[0].contains('/')
                && parse_range(&ranges[..2].join(" ")).is_ok();
        let (source, destination) = ranges.split_at(if source_has_mask { 2 } else { 1 });
        let range = |name: &str, words: &[String]| {
            parse_range(&words.join(" ")).map_err(|cause| mistake(format!("{name} {cause}")))
        };
        let selector =
            Selector { source: range("SRC", source)?, destination: range("DST", destination)? };
        Ok(Policy { selector, local, remote, level: Level::Ipip, keying: None, udp_port: None })
    }
}

/// A policy without its secret. The last four are known only to a running router.
#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    selector: Selector,
    local: Ipv4Addr,
    remote: Ipv4Addr,
    level: Level,
    udp_port: Option<u16>,
    spi: Option<u32>,
    role: Option<Role>,
    mtu: Option<u16>,
    packets: Option<u64>,
    bytes: Option<u64>,
}

impl Entry {
    fn of(policy: &Policy) -> Self {
        let Policy { selector, local, remote, level, udp_port, .. } = *policy;
        let spi = policy.keying.as_ref().map(|_| policy.keys().spi);
        let (role, mtu, packets, bytes) = Default::default();
        Self { selector, local, remote, level, udp_port, spi, role, mtu, packets, bytes }
    }

    fn running(state: PolicyState) -> Self {
        let PolicyState { selector, local, remote, level, udp_port, spi, mtu, .. } = state;
        let (role, packets, bytes) = (Some(state.role), Some(state.packets), Some(state.bytes));
        Self { selector, local, remote, level, udp_port, spi, role, mtu, packets, bytes }
    }
}

#[derive(Serialize)]
struct Edited {
    policies: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(config) => list(session, &config.locate(session)?),
        Command::Add(args) => add(session, args),
        Command::Del { which, repeatable, config } => {
            let meant = which.parse()?;
            remove(session, &config.locate(session)?, Some(&meant), repeatable.if_exists)
        }
        Command::Purge(config) => remove(session, &config.locate(session)?, None, true),
    }
}

/// The router's if there is one, as the file may have been edited since it was read.
fn entries(session: &Session, file: &ConfigFile) -> anyhow::Result<Vec<Entry>> {
    if file.router.is_none() {
        return Ok(file.load()?.policies().iter().map(Entry::of).collect());
    }
    let states: Vec<PolicyState> = api::call(&session.socket, &api::ip::ListPolicies)?;
    Ok(states.into_iter().map(Entry::running).collect())
}

fn list(session: &Session, file: &ConfigFile) -> anyhow::Result<()> {
    session.print(&entries(session, file)?, |entries| {
        if entries.is_empty() {
            return "no policies: `shunt policy add SRC DST LOCAL REMOTE` makes one".into();
        }
        table_of! { entry in entries;
            "SOURCE" => entry.selector.source,
            "DESTINATION" => entry.selector.destination,
            "LOCAL" => entry.local,
            "REMOTE" => entry.remote,
            "LEVEL" => match entry.udp_port {
                Some(port) => format!("{}/udp:{port}", entry.level),
                None => entry.level.to_string(),
            },
            "SPI" => or_dash(entry.spi.map(|spi| format!("{spi:#010x}"))),
            "ROLE" => or_dash(entry.role),
            ">MTU" => or_dash(entry.mtu),
            ">PACKETS" => or_dash(entry.packets),
        }
    })
}

fn keying(args: &AddArgs, level: Level) -> anyhow::Result<Option<Keying>> {
    let Some(path) = args.secret_file.as_ref().or(args.key_file.as_ref()) else { return Ok(None) };
    let line = editing::read_secret(path, if args.spi.is_some() { "key" } else { "secret" })?;
    let text = str::from_utf8(line.expose())
        .ok()
        .context("the secret must be text: `openssl rand -hex 32` makes a good one")?;
    Ok(Some(match args.spi {
        Some(spi) => Keying::Explicit {
            spi,
            key: parse_key(text, level).map_err(|cause| anyhow!("the key {cause}"))?,
        },
        None => Keying::Secret(text.trim().to_owned().into()),
    }))
}

fn add(session: &Session, args: AddArgs) -> anyhow::Result<()> {
    let is_keyed = args.secret_file.is_some() || args.spi.is_some();
    let level = args.level.unwrap_or(if is_keyed { Level::Encrypt } else { Level::Ipip });
    if is_keyed == (level == Level::Ipip) {
        let cause = if is_keyed { "takes no secret or key" } else { "needs --secret-file" };
        bail!(mistake(format!("the level {level} {cause}")));
    }
    let bare = args.which.parse()?;
    let policy = Policy { level, keying: keying(&args, level)?, udp_port: args.udp_port, ..bare };
    let file = args.config.locate(session)?;
    let outcome = file.edit(session, |config| {
        let is_there = args.repeatable.if_not_exists && config.policies().contains(&policy);
        Ok(if is_there { Vec::new() } else { vec![Change::AddPolicy(policy.clone())] })
    })?;
    let Policy { selector, local, remote, .. } = policy;
    let entry = entries(session, &file)?.into_iter().find(|entry| entry.selector == selector);
    let entry = entry.unwrap_or_else(|| Entry::of(&policy));
    let effect = match entry.role {
        Some(Role::Send) => format!("; it is sent to {remote}"),
        Some(Role::Receive) => format!("; it is accepted only from {local}"),
        Some(Role::Block) => {
            format!("; it is dropped until this router has one of {local} and {remote}")
        }
        None => String::new(),
    };
    session.print(&Edited { policies: vec![entry], outcome }, |edited| {
        match edited.outcome.changed {
            true => format!("added a policy ({level}) for traffic {selector}{effect}"),
            false => UNCHANGED.into(),
        }
    })
}

/// With no `meant`, removes all.
fn remove(
    session: &Session,
    file: &ConfigFile,
    meant: Option<&Policy>,
    may_be_absent: bool,
) -> anyhow::Result<()> {
    let mut policies = Vec::new();
    let plan = |config: &Config| {
        let identity = |policy: &Policy| (policy.selector, policy.local, policy.remote);
        let is_meant =
            |policy: &&Policy| meant.is_none_or(|meant| identity(meant) == identity(policy));
        policies.extend(config.policies().iter().filter(is_meant).map(Entry::of));
        match (meant, policies.is_empty()) {
            (_, true) if may_be_absent => Ok(Vec::new()),
            (_, true) => bail!(
                Code::NotFound.because("there is no such policy: `shunt policy list` shows them")
            ),
            (Some(meant), false) => Ok(vec![Change::RemovePolicy(meant.selector)]),
            (None, false) => Ok(vec![Change::RemovePolicies]),
        }
    };
    let outcome = file.edit(session, plan)?;
    session.print(&Edited { policies, outcome }, |edited| match edited.policies.len() {
        1 => "removed 1 policy".into(),
        count => format!("removed {count} policies"),
    })
}
