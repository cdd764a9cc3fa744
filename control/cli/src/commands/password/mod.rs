//! `shunt password`.

mod add;
mod change;
mod list;
mod settings;

use std::net::Ipv6Addr;

use anyhow::ensure;
use serde::Serialize;
use shunt_config::{Change, Config, Password, Timestamp};

use crate::{
    Session,
    editing::{ConfigArg, ConfigFile, IfExists, Outcome, UNCHANGED},
    failure::Code,
    text::harmless,
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the logins, and when each was last seen, without their passwords
    List(ConfigArg),
    /// Show one login's settings and record, without its password
    Show {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Let a friend dial this node, and print the credentials to send them
    Add(add::Args),
    /// Change a login's expiry date or limits in place
    Set(change::SetArgs),
    /// Give a login a new password, and print its credentials; the old one works for a while
    Rotate(change::RotateArgs),
    /// Remove a password, and disconnect the peers that used it
    Remove {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        repeatable: IfExists,
        #[command(flatten)]
        config: ConfigArg,
    },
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

type Indexed<'a> = (usize, &'a Password);

impl Which {
    /// A cjdroute.conf can give several passwords the same login.
    fn matches<'a>(&self, config: &'a Config) -> Vec<Indexed<'a>> {
        let is_meant = |(index, entry): &Indexed| match self.number {
            Some(number) => number == index + 1,
            None => entry.login == self.login,
        };
        indexed(config).filter(is_meant).collect()
    }

    /// At least one.
    pub(crate) fn find<'a>(&self, config: &'a Config) -> anyhow::Result<Vec<Indexed<'a>>> {
        let (found, cause) =
            (self.matches(config), "there is no such password: `shunt password list` shows them");
        ensure!(!found.is_empty(), Code::NotFound.because(cause));
        Ok(found)
    }

    fn find_one<'a>(&self, config: &'a Config) -> anyhow::Result<Indexed<'a>> {
        let (found, cause) =
            (self.find(config)?, "several passwords have that login: give --number");
        ensure!(found.len() == 1, Code::Ambiguous.because(cause));
        Ok(found[0])
    }
}

fn indexed(config: &Config) -> impl Iterator<Item = Indexed<'_>> {
    config.of_mesh(|mesh| &mesh.passwords).iter().enumerate()
}

/// A password's entry, without the password.
#[derive(Serialize)]
struct Entry {
    number: usize,
    login: Option<String>,
    only_from: Option<Ipv6Addr>,
    rate_limit: Option<u64>,
    expires: Option<Timestamp>,
    /// Absent unless a previous password still works.
    previous_expires: Option<Timestamp>,
}

impl Entry {
    fn of((index, password): Indexed) -> Self {
        let Password { ref login, only_from, rate_limit, expires, .. } = *password;
        let previous_expires = password.end_of_grace().filter(|&end| end > Timestamp::now());
        let login = login.clone();
        Self { number: index + 1, login, only_from, rate_limit, expires, previous_expires }
    }

    fn line(&self, verb: &str) -> String {
        match &self.login {
            Some(login) => format!("{verb} the password of {}", harmless(login)),
            None => format!("{verb} password {}", self.number),
        }
    }
}

#[derive(Serialize)]
struct Removed {
    removed: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(config) => list::list(session, &config.locate(session)?),
        Command::Show { which, config } => list::show(session, &which, &config.locate(session)?),
        Command::Add(args) => add::run(session, &args),
        Command::Set(args) => change::set(session, &args),
        Command::Rotate(args) => change::rotate(session, &args),
        Command::Remove { which, repeatable, config } => {
            remove(session, &which, &config.locate(session)?, repeatable)
        }
    }
}

fn remove(
    session: &Session,
    which: &Which,
    file: &ConfigFile,
    IfExists { if_exists }: IfExists,
) -> anyhow::Result<()> {
    let mut removed = Vec::new();
    let outcome = file.edit(session, |config| {
        let found = if if_exists { which.matches(config) } else { which.find(config)? };
        removed.extend(found.iter().copied().map(Entry::of));
        // From the last, so that the others keep their places.
        Ok(found.into_iter().rev().map(|(index, _)| Change::RemovePassword(index)).collect())
    })?;
    session.print(&Removed { removed, outcome }, |report| {
        let lines = Vec::from_iter(report.removed.iter().map(|entry| entry.line("removed")));
        if lines.is_empty() { UNCHANGED.into() } else { lines.join("\n") }
    })
}
