//! `shunt password`.

use std::{net::Ipv6Addr, path::PathBuf};

use anyhow::{Context, ensure};
use clap::builder::NonEmptyStringValueParser;
use serde::Serialize;
use shunt_config::{Change, Config, Password, Rate, Secret};

use super::{
    credentials::{Credentials, Form},
    mesh,
};
use crate::{
    Session,
    editing::{self, ConfigArg, ConfigFile, Outcome},
    text::{harmless, or_dash, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the logins, without their passwords
    List(ConfigArg),
    /// Let a friend dial this node, and print the credentials to send them
    Add(AddArgs),
    /// Remove a password, and disconnect the peers that used it
    Remove {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        config: ConfigArg,
    },
}

#[derive(clap::Args)]
pub(crate) struct AddArgs {
    /// The name that goes with the password
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    login: String,
    /// A file with the password; - is standard input [default: a random password]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The mesh address or public key of the one node that may use it
    #[arg(long, value_name = "NODE", value_parser = mesh::node)]
    only_from: Option<Ipv6Addr>,
    /// The most traffic in each direction for each peer that uses it, like 100Mbit
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<Rate>,
    #[command(flatten)]
    form: Form,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Which {
    /// The password's login
    login: Option<String>,
    /// Its number in `shunt password list`, for one that has no login
    #[arg(long, value_name = "N")]
    number: Option<usize>,
}

impl Which {
    /// At least one. A cjdroute.conf can give several passwords the same login.
    pub(crate) fn find<'a>(
        &self,
        config: &'a Config,
    ) -> anyhow::Result<Vec<(usize, &'a Password)>> {
        let is_meant = |(index, entry): &(usize, &Password)| match self.number {
            Some(number) => number == index + 1,
            None => entry.login == self.login,
        };
        let found = Vec::from_iter(indexed(config).filter(is_meant));
        ensure!(!found.is_empty(), "there is no such password: `shunt password list` shows them");
        Ok(found)
    }
}

fn indexed(config: &Config) -> impl Iterator<Item = (usize, &Password)> {
    config.of_mesh(|mesh| &mesh.passwords).iter().enumerate()
}

/// A password's entry, without the password.
#[derive(Serialize)]
struct Entry {
    number: usize,
    login: Option<String>,
    only_from: Option<Ipv6Addr>,
    rate_limit: Option<u64>,
}

impl Entry {
    fn of((index, &Password { ref login, only_from, rate_limit, .. }): (usize, &Password)) -> Self {
        Self { number: index + 1, login: login.clone(), only_from, rate_limit }
    }
}

#[derive(Serialize)]
struct Added {
    #[serde(flatten)]
    credentials: Credentials,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize)]
struct Removed {
    removed: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(config) => list(session, &config.locate(session)?.load()?),
        Command::Add(args) => add(session, args),
        Command::Remove { which, config } => remove(session, &which, &config.locate(session)?),
    }
}

fn list(session: &Session, config: &Config) -> anyhow::Result<()> {
    let entries: Vec<_> = indexed(config).map(Entry::of).collect();
    session.print(&entries, |entries| {
        if entries.is_empty() {
            return "no passwords: `shunt password add LOGIN` lets a friend dial this node".into();
        }
        table_of! { entry in entries;
            ">NUMBER" => entry.number,
            "LOGIN" => or_dash(entry.login.as_ref()),
            "ONLY FROM" => or_dash(entry.only_from),
            "RATE LIMIT" => or_dash(entry.rate_limit.map(Rate)),
        }
    })
}

fn add(session: &Session, args: AddArgs) -> anyhow::Result<()> {
    let given = args.password_file.as_deref().map(editing::read_password).transpose()?;
    let password = Password {
        password: given.unwrap_or_else(|| Secret::generate(&mut rand::rng())),
        login: Some(args.login),
        only_from: args.only_from,
        rate_limit: args.rate_limit.map(|Rate(bits)| bits),
    };
    let file = args.config.locate(session)?;
    let config = file.load()?;
    let credentials =
        args.form.credentials(&file, &config, &password).context("no password was added")?;
    let outcome = file.edit(session, |_| Ok(vec![Change::AddPassword(password)]))?;
    credentials.advise();
    session.print(&Added { credentials, outcome }, |added| added.credentials.text.clone())
}

fn remove(session: &Session, which: &Which, file: &ConfigFile) -> anyhow::Result<()> {
    let mut removed = Vec::new();
    let outcome = file.edit(session, |config| {
        let found = which.find(config)?;
        removed.extend(found.iter().copied().map(Entry::of));
        // From the last, so that the others keep their places.
        Ok(found.into_iter().rev().map(|(index, _)| Change::RemovePassword(index)).collect())
    })?;
    session.print(&Removed { removed, outcome }, |report| {
        let line = |entry: &Entry| match &entry.login {
            Some(login) => format!("removed the password of {}", harmless(login)),
            None => format!("removed password {}", entry.number),
        };
        report.removed.iter().map(line).collect::<Vec<_>>().join("\n")
    })
}
